// Box probabilities, their gradients and queries for a batch: reads each row, and writes what its
// solver finds.
#include "lowrank/batch.h"

#include "lowrank/solver.h"

namespace tmn::TMN_TARGET::lowrank {
namespace {

// A task takes about half a millisecond. Each has its own sum of a shared gradient, so long rows
// also go several at a time while that leaves enough tasks.
int64_t rows_per_task(const Boxes& boxes) {
  return max(ceil_div(1600, boxes.m + 20), min<int64_t>(8, boxes.rows / 16));
}

class BoxTask {
 public:
  BoxTask(const LowRankBoxJob& job, const FactorVerdicts& verdicts, const Points& points,
          Sink* sinks, const Runtime& runtime)
      : job_(job),
        boxes_(job.boxes),
        verdicts_(verdicts),
        sinks_(sinks),
        runtime_(runtime),
        solver_(job.solver, job.ghk, points, job.error != nullptr, runtime) {}

  void run(int64_t index) {
    const bool gradients = job_.weight.data;
    const double weight = gradients ? entry(job_.weight, index) : 1;
    job_.handed_over[index] = 0;
    for (int k = 0; k < kOutputs; ++k) sinks_[k].clear(index);
    if (const Fault fault = choose_components(index)) {
      report_fault(runtime_, index, fault);
      for (int k = 0; k < kOutputs && weight != 0; ++k) sinks_[k].poison(index);
      return put(index, {kNaN, kNaN});
    }
    if (weight == 0) return;
    if (row_.count == 0) return put(index, {job_.complement ? -kInf : 0, 0});
    if (row_.count <= job_.dense_limit) return hand_over(index);

    // The derivative of P itself at a flat box is that of a very thin one.
    const bool thin = gradients && (!job_.log || job_.complement);
    row_.read(boxes_, index, job_.rank, thin ? 1e-100 : 0);
    if (row_.empty) return put(index, {job_.complement ? 0 : -kInf, 0});
    Estimate estimate =
        job_.complement ? solver_.outside(row_) : solver_.inside(row_, gradients && job_.log);
    if (solver_.is_handed_over()) return hand_over(index);
    put(index, estimate);
    if (gradients && estimate.log_p > -kInf) {
      estimate.doubts = solver_.differentiate(row_, scores_);
      const double value = job_.log ? 1 : exp_full(Slim(estimate.log_p))[0];
      scatter(index, weight * value * solver_.scale());
    }
    report_doubts(runtime_, estimate.doubts);
  }

 private:
  enum { kLower, kUpper, kMean, kSigma, kOutputs };

  Fault choose_components(int64_t index) {
    if (const Fault fault = verdicts_.of_row(index)) return fault;
    if (const Fault fault = check_row(boxes_, index)) return fault;
    row_.choose(boxes_.m, [&](int64_t i) { return is_bounded(boxes_, index, i); });
    return job_.solver == kNoSolver && row_.count > job_.dense_limit ? kTooManyComponents : kSound;
  }

  void hand_over(int64_t index) { job_.handed_over[index] = row_.count; }

  void put(int64_t index, const Estimate& estimate) const {
    const double value = job_.log ? estimate.log_p : exp_full(Slim(estimate.log_p))[0];
    if (job_.value) job_.value[index] = value;
    if (!job_.error) return;
    const double relative = estimate.error < 1e-6 ? estimate.error : exp(estimate.error) - 1;
    job_.error[index] = job_.log ? estimate.error : value == 0 ? 0 : min(1.0, relative * value);
  }

  void scatter(int64_t index, double weight) {
    double* to[kOutputs];
    for (int k = 0; k < kOutputs; ++k) to[k] = sinks_[k] ? sinks_[k].block(index) : nullptr;
    const int64_t rank = job_.rank;
    for (int64_t k = 0; k < row_.count; ++k) {
      const int64_t i = row_.components[k], block = k / kLanes;
      const int lane = int(k % kLanes);
      const double inverse_sd = row_.inverse_sd[block][lane], scale = weight * inverse_sd;
      const Scores::Block& scores = scores_.blocks[block];
      if (to[kLower]) to[kLower][i] -= scale * scores.at_low[lane];
      if (to[kUpper]) to[kUpper][i] += scale * scores.at_high[lane];
      if (to[kMean]) to[kMean][i] += scale * scores.shift[lane];
      if (!to[kSigma]) continue;
      double* loadings = to[kSigma] + i * (rank + 1);
      for (int64_t a = 0; a < rank; ++a) loadings[a] += scale * scores_.slopes[block][a][lane];
      loadings[rank] += 0.5 * scale * inverse_sd * scores.excess[lane];
    }
  }

  const LowRankBoxJob& job_;
  const Boxes& boxes_;
  const FactorVerdicts& verdicts_;
  Sink* sinks_;
  const Runtime& runtime_;
  RowSolver solver_;
  Row row_;
  Scores scores_;
};

}  // namespace

void run_boxes(const LowRankBoxJob& job, const Runtime& runtime) {
  const FactorVerdicts verdicts(job.boxes.sigma, job.boxes.m, job.rank, runtime);
  const Points points(job.ghk, job.rank + kUnionAxes);
  const Output outputs[] = {job.d_lower, job.d_upper, job.d_mean, job.d_sigma};
  start_sums(outputs);
  reduce_ranges(runtime, job.boxes.rows, {rows_per_task(job.boxes)}, outputs,
                [&](int64_t begin, int64_t end, Sink* sinks) {
                  BoxTask task(job, verdicts, points, sinks, runtime);
                  for (int64_t index = begin; index < end; ++index) task.run(index);
                });
}

void run_queries(const LowRankQueryJob& job, const Runtime& runtime) {
  const Boxes& boxes = job.boxes;
  Boxes asked = boxes;
  asked.lower = job.query_lower;
  asked.upper = job.query_upper;
  const FactorVerdicts verdicts(boxes.sigma, boxes.m, job.rank, runtime);
  const Points points(job.ghk, job.rank + kUnionAxes);
  parallel_ranges(runtime, boxes.rows, rows_per_task(boxes), [&](int64_t begin, int64_t end) {
    RowSolver solver(kAuto, job.ghk, points, false, runtime);
    Row row, queries;
    Buffer<V> found;
    for (int64_t index = begin; index < end; ++index) {
      double* result = job.result + index * boxes.m;
      Fault fault = verdicts.of_row(index);
      if (!fault) fault = check_row(boxes, index);
      if (!fault) fault = check_row(asked, index);
      if (!fault) {
        row.choose(boxes.m, [&](int64_t i) { return is_bounded(boxes, index, i); });
        row.read(boxes, index, job.rank, 0);
        if (row.empty) fault = kEmptyBox;
      }
      fill(result, boxes.m, fault ? kNaN : 0);
      if (fault) {
        report_fault(runtime, index, fault);
        continue;
      }
      queries.choose(boxes.m, [&](int64_t i) {
        const bool wide = entry(asked.lower, index, i) < entry(asked.upper, index, i);
        return wide && !is_bounded(boxes, index, i);
      });
      if (queries.count == 0) continue;
      queries.read(asked, index, job.rank, 0);
      solver.answer(row, queries, found.reserve(queries.blocks()));
      for (int64_t k = 0; k < queries.count; ++k) {
        result[queries.components[k]] = min(1.0, found[k / kLanes][int(k % kLanes)]);
      }
    }
  });
}

}  // namespace tmn::TMN_TARGET::lowrank
