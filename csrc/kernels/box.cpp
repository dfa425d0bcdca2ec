// Box probabilities and their gradients for a batch: sends each row to its method.
//
// The first pass takes the rows in order, and settles those that the fast rule can. The rest are
// gathered, so that the slow rules fill their vectors too, and GHK's rows go last.
#include "ghk/estimator.h"
#include "quadrature/choice.h"
#include "quadrature/queue.h"

namespace tmn::TMN_TARGET {

class BoxBatch {
 public:
  BoxBatch(const BoxJob& job, bool gradients, const Runtime& runtime)
      : job_(job),
        boxes_(job.boxes),
        runtime_(runtime),
        context_{runtime, job.precise},
        gradients_(gradients),
        // The derivative of P itself at a flat box is that of a very thin one.
        least_width_(gradients && !job.log ? 1e-100 : 0),
        outputs_{job.d_lower, job.d_upper, job.d_mean, job.d_sigma},
        verdicts_(boxes_.sigma, boxes_.m, boxes_.tolerance, runtime) {}

  void run() {
    start_sums(outputs_);
    routes_.zeros(round_up(boxes_.rows, 8));
    constexpr int64_t kGrains[] = {0, 4096, 2048, 512, 64, 16, 16};
    const int64_t grain = boxes_.m <= kMaxQuadrature ? kGrains[boxes_.m] : ceil_div(2048, boxes_.m);
    reduce_ranges(runtime_, boxes_.rows, {grain}, outputs_,
                  [&](int64_t begin, int64_t end, Sink* sinks) { first_pass(begin, end, sinks); });
    Buffer<int64_t> rows;
    for (int size = 2; size <= kMaxQuadrature; ++size) {
      const int64_t count = rows_on(size, rows);
      parallel_ranges(
          runtime_, count, size == 2 ? 16 * kLanes : kLanes,
          [&](int64_t begin, int64_t end) { second_pass(size, rows + begin, end - begin); });
    }
    const int64_t count = rows_on(kToGhk, rows);
    if (count) ghk_pass(rows, count);
  }

 private:
  enum { kLower, kUpper, kMean, kSigma };
  static constexpr int kToGhk = kMaxQuadrature + 1;

  void defer(int64_t row, int route) {
    routes_[row] = uint8_t(route);
    if (!__atomic_load_n(in_use_ + route, __ATOMIC_RELAXED))
      __atomic_store_n(in_use_ + route, true, __ATOMIC_RELAXED);
  }

  int64_t rows_on(int route, Buffer<int64_t>& rows) const {
    int64_t count = 0;
    if (!in_use_[route]) return 0;
    const auto scan = [&](auto visit) {
      for (int64_t first = 0; first < boxes_.rows; first += 8) {
        uint64_t eight;
        __builtin_memcpy(&eight, routes_ + first, 8);
        for (int64_t row = first; eight && row < first + 8; ++row) {
          if (routes_[row] == route) visit(row);
        }
      }
    };
    scan([&](int64_t) { ++count; });
    int64_t* next = rows.reserve(count);
    scan([&](int64_t row) { *next++ = row; });
    return count;
  }

  void first_pass(int64_t begin, int64_t end, Sink* sinks) {
    Box box;
    V inverse_sd[kMaxQuadrature];
    bool correlated = false;
    PairNodes pair_nodes;
    Queue queues[kMaxQuadrature + 1];
    Reduced reduced;
    for (int64_t first = begin; first < end; first += kLanes) {
      const Lanes<V> lanes(first, end);
      if (boxes_.m <= job_.quadrature_limit && verdicts_.sound(lanes)) {
        box.m = int(boxes_.m);
        if (!correlated)
          correlate(box, inverse_sd,
                    [&](int i, int j) { return lanes.element(boxes_.sigma, i, j); });
        correlated = is_shared(boxes_.sigma);
        if (load_whole(lanes, inverse_sd, box)) {
          gradients_ ? give_gradients(box, inverse_sd, lanes, nullptr, sinks)
                     : try_values(box, lanes, correlated ? &pair_nodes : nullptr);
          continue;
        }
      }
      for (int64_t row = first; row < first + lanes.count; ++row) {
        if (!sort_row(row, reduced, sinks)) continue;
        Queue& queue = queues[reduced.count];
        queue.push(row, reduced);
        if (queue.count == kLanes) flush(queue, int(reduced.count), sinks);
      }
    }
    for (int size = 1; size <= kMaxQuadrature; ++size) {
      if (queues[size].count) flush(queues[size], size, sinks);
    }
  }

  // Gives false unless every row is valid and has every component to integrate.
  TMN_INLINE bool load_whole(const Lanes<V>& lanes, const V* inverse_sd, Box& box) const {
    M plain = V::first_lanes(kLanes);
    V lower[kMaxQuadrature], upper[kMaxQuadrature], mean[kMaxQuadrature];
    lanes.columns(boxes_.lower, box.m, lower), lanes.columns(boxes_.upper, box.m, upper);
    lanes.columns(boxes_.mean, box.m, mean);
    for (int i = 0; i < box.m; ++i) {
      plain = plain & (lower[i] < upper[i]) & is_finite(mean[i]) &
              ((lower[i] > -kInf) | (upper[i] < kInf));
      box.x[i] = standardise(lower[i], upper[i], mean[i], inverse_sd[i], least_width_);
    }
    return all(plain);
  }

  // Settles a row that is bad or trivial, or defers it to GHK. Gives true if it is for quadrature.
  bool sort_row(int64_t row, Reduced& reduced, Sink* sinks) {
    const Fault verdict = verdicts_.of_row(row);
    reduced.read(boxes_, row, verdict, least_width_ > 0);
    const bool large = reduced.count > job_.quadrature_limit;
    Fault fault = reduced.fault;
    if (!fault && large && job_.quadrature_only) fault = kTooManyComponents;
    bool weightless = false;
    if (gradients_) {
      for (int k = kLower; k <= kSigma; ++k) sinks[k].clear(row);
      weightless = entry(job_.weight, row) == 0;
      if (!fault && verdict == kSingular && !reduced.empty && !weightless)
        fault = missing_gradient(row, reduced);
    }
    if (fault) {
      report_fault(runtime_, row, fault);
      for (int k = kLower; k <= kSigma && !weightless; ++k) sinks[k].poison(row);
      put_value(row, kNaN, kNaN);
    } else if (reduced.empty || reduced.count == 0) {
      put_value(row, reduced.empty ? -kInf : 0, 0);
    } else if (large) {
      defer(row, kToGhk);
    } else {
      return true;
    }
    return false;
  }

  Fault missing_gradient(int64_t row, const Reduced& reduced) const {
    if (reduced.on_limit) return kNoLimitGradient;
    ProblemReader reader;
    reader.read(boxes_, row, reduced.components, reduced.count, kSingular, 0, runtime_);
    if (!reader.problem.singular) return kSound;
    return job_.d_sigma.data ? kNoSigmaGradient : reader.has_tie() ? kNoLimitGradient : kSound;
  }

  void flush(Queue& queue, int size, Sink* sinks) {
    Box box;
    V inverse_sd[kMaxQuadrature];
    queue.load(boxes_, size, least_width_, box, inverse_sd);
    const Lanes<V> lanes(0, queue.count, queue.rows);
    gradients_ ? give_gradients(box, inverse_sd, lanes, &queue, sinks)
               : try_values(box, lanes, nullptr);
    queue.count = 0;
  }

  TMN_OUTLINE void try_values(const Box& box, const Lanes<V>& lanes, PairNodes* kept) {
    const Attempt attempt = first_attempt(box, lanes.used(), -kInf, context_, kept);
    put_values(lanes, attempt.result);
    for_lanes(attempt.pending, [&](int lane) { defer(lanes.row(lane), box.m); });
  }

  void second_pass(int size, const int64_t* rows, int64_t count) {
    Reduced reduced;
    for (int64_t first = 0; first < count; first += kLanes) {
      const Lanes<V> lanes(first, count, rows);
      Queue queue;
      for (int lane = 0; lane < lanes.count; ++lane) {
        reduced.read(boxes_, lanes.row(lane), verdicts_.of_row(lanes.row(lane)), false);
        queue.push(lanes.row(lane), reduced);
      }
      Box box;
      V inverse_sd[kMaxQuadrature];
      queue.load(boxes_, size, 0, box, inverse_sd);
      put_values(lanes, log_prob(box, lanes.used(), -kInf, context_));
    }
  }

  // `result.error` is relative to P; the outputs are on the scale that was asked for.
  TMN_INLINE void put_values(const Lanes<V>& lanes, const LogProb& result) const {
    const V value = job_.log ? result.value : exp_full(result.value);
    if (job_.value) lanes.put(job_.value, value);
    if (!job_.error) return;
    const V error = result.error + select(result.value > -kInf, -1e-15 * result.value, 0);
    const V linear = select(error < 1e-6, error, exp(error) - 1.0) * value;
    lanes.put(job_.error, job_.log ? error : select(value == 0.0, 0, linear));
  }
  TMN_OUTLINE void put_value(int64_t row, double log_p, double error) const {
    put_values(Lanes<V>(row, row + 1), {log_p, error});
  }

  // The forward pass's log P where it is at hand, computed here where it is not.
  V log_p_for_gradient(const Box& box, const Lanes<V>& lanes) const {
    V log_p = kNaN;
    if (job_.known) {
      log_p = lanes.column({job_.known, false, boxes_.rows, 1, 0, 0});
      if (!job_.log) log_p = select(log_p > 1e-300, log(log_p), kNaN);
    }
    const M missing = lanes.used() & is_nan(log_p);
    if (any(missing)) log_p = select(missing, log_prob(box, missing, -kInf, context_).value, log_p);
    return log_p;
  }

  // With a queue, the box holds only some components of its rows.
  TMN_OUTLINE void give_gradients(const Box& box, const V* inverse_sd, const Lanes<V>& lanes,
                                  const Queue* queue, Sink* sinks) const {
    const V log_p = log_p_for_gradient(box, lanes);
    put_values(lanes, {log_p, 0});
    V weight = lanes.column(job_.weight);
    if (!job_.log) weight *= exp_full(log_p);
    const M active = lanes.used() & (log_p > -kInf) & ~(weight == 0.0);
    Derivatives d;
    differentiate(box, log_p, active, bool(sinks[kSigma]), context_, d);
    const int m = box.m;
    V first[kSigma][kMaxQuadrature], second[kMaxQuadrature * kMaxQuadrature];
    for (int i = 0; i < m; ++i) {
      const V scale = weight * inverse_sd[i];
      first[kLower][i] = select(active, 0.0 - d.at_low[i] * scale, 0);
      first[kUpper][i] = select(active, d.at_high[i] * scale, 0);
      first[kMean][i] = select(active, d.shift[i] * scale, 0);
      for (int j = 0; j <= i && sinks[kSigma]; ++j) {
        second[i * m + j] = second[j * m + i] =
            select(active, d.second[entry_of(i, j)] * scale * (0.5 * inverse_sd[j]), 0);
      }
    }
    if (!queue) {
      for (int k = kLower; k < kSigma; ++k)
        sinks[k].give(lanes, [&](int64_t i) { return first[k][i]; });
      return sinks[kSigma].give(lanes, [&](int64_t i) { return second[i]; });
    }
    for_lanes(active, [&](int lane) {
      scatter(
          lanes.row(lane), queue->components[lane], m, sinks,
          [&](int k, int64_t i) { return first[k][i][lane]; },
          [&](int64_t i, int64_t j) { return second[i * m + j][lane]; });
    });
  }

  template <class First, class Second>
  void scatter(int64_t row, const int64_t* components, int64_t count, Sink* sinks, First first,
               Second second) const {
    for (int k = kLower; k < kSigma; ++k) {
      double* to = sinks[k] ? sinks[k].block(row) : nullptr;
      for (int64_t i = 0; i < count && to; ++i) to[components[i]] += first(k, i);
    }
    double* to = sinks[kSigma] ? sinks[kSigma].block(row) : nullptr;
    for (int64_t i = 0; i < count && to; ++i) {
      for (int64_t j = 0; j < count; ++j)
        to[components[i] * boxes_.m + components[j]] += second(i, j);
    }
  }

  void ghk_pass(const int64_t* rows, int64_t count) {
    const GhkOptions& options = job_.ghk;
    const int64_t m = boxes_.m, draws = options.draws ? options.draws : default_draws(m);
    const int64_t cost = draws * m * (1 + m / 200),
                  grain = max<int64_t>(1, min<int64_t>(8, 80000 / cost));
    // With few or long rows the threads share each row's draws, and the caller's thread, which
    // alone can notice an interrupt, is never left waiting.
    const bool threaded = count < 4 * grain * runtime_.threads || cost > 20000000 || m > 1000 ||
                          (options.rtol > 0 && m > 50);
    const Points points(options, m + 1);
    const Request request{options.draws,
                          options.max_draws,
                          options.rtol,
                          options.ordering,
                          options.tilt,
                          job_.error != nullptr,
                          job_.d_sigma.data != nullptr,
                          threaded};
    reduce_ranges(runtime_, count, {grain, threaded}, outputs_,
                  [&](int64_t begin, int64_t end, Sink* sinks) {
                    GhkWorker worker{{}, {}, Ghk(points, request, runtime_), {}};
                    for (int64_t k = begin; k < end; ++k) ghk_row(rows[k], worker, sinks);
                  });
  }

  struct GhkWorker {
    Reduced reduced;
    ProblemReader reader;
    Ghk ghk;
    Gradient gradient;
  };

  void ghk_row(int64_t row, GhkWorker& worker, Sink* sinks) {
    auto& [reduced, reader, ghk, gradient] = worker;
    double weight = gradients_ ? entry(job_.weight, row) : 1;
    if (weight == 0 && !job_.value) return;
    reduced.read(boxes_, row, verdicts_.of_row(row), least_width_ > 0);
    if (!reader.read(boxes_, row, reduced.components, reduced.count, verdicts_.of_row(row),
                     least_width_, runtime_)) {
      return put_value(row, -kInf, 0);
    }
    const Estimate estimate = ghk.run(reader.problem, gradients_ ? &gradient : nullptr);
    if (estimate.capped) __atomic_fetch_add(&runtime_.report->capped_rows, 1, __ATOMIC_RELAXED);
    put_value(row, estimate.log_p, estimate.error + 1e-12);
    if (!job_.log) weight *= exp_full(Slim(estimate.log_p))[0];
    if (!gradients_ || weight == 0 || estimate.log_p == -kInf) return;
    if (job_.noisy && ghk.is_noisy(estimate)) {
      job_.noisy[row] = 1;
      if (job_.skip_noisy) return;
    }
    const double *inverse_sd = reader.inverse_sd,
                 *firsts[] = {gradient.at_low, gradient.at_high, gradient.shift};
    const Square& second = gradient.second;
    scatter(
        row, reduced.components, reduced.count, sinks,
        [&](int k, int64_t i) {
          return (k == kLower ? -weight : weight) * inverse_sd[i] * firsts[k][i];
        },
        [&](int64_t i, int64_t j) {
          return 0.5 * weight * second[i][j] * (inverse_sd[i] * inverse_sd[j]);
        });
  }

  const BoxJob& job_;
  const Boxes& boxes_;
  const Runtime& runtime_;
  const Context context_;
  const bool gradients_;
  const double least_width_;
  const Output outputs_[4];
  const Verdicts verdicts_;
  Buffer<uint8_t> routes_;  // per row: 0 if settled, its size for the slow rules, or kToGhk
  bool in_use_[kToGhk + 1] = {};
};

void box_values(const BoxJob& job, const Runtime& runtime) { BoxBatch(job, false, runtime).run(); }
void box_gradients(const BoxJob& job, const Runtime& runtime) {
  BoxBatch(job, true, runtime).run();
}

}  // namespace tmn::TMN_TARGET
