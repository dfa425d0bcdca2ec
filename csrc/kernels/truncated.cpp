// The truncated normal distribution from GHK's tilted draws: exact samples, and moments.
#include "ghk/estimator.h"
#include "problem/rows.h"

namespace tmn::TMN_TARGET {

// One row with all its components, unbounded ones too, and the map from draws back to them.
class TruncatedRow {
 public:
  TruncatedRow(const Boxes& boxes, int64_t row, Fault verdict, bool exact, const Runtime& runtime)
      : boxes_(boxes), row_(row) {
    if ((fault = verdict ? verdict : check_row(boxes, row))) return;
    Buffer<int64_t> components(boxes.m);
    for (int64_t i = 0; i < boxes.m; ++i) components[i] = i;
    if (!reader_.read(boxes, row, components, boxes.m, verdict, 0, runtime)) {
      fault = kEmptyBox;
      return;
    }
    // A common factor evens out the weights' mean but raises their bound, so rejection goes
    // without.
    plan = &planner_.make(reader_.problem, kOrderMean, true, 1e-9, !exact, runtime);
    // The bound holds only at the saddle point. Without a tilt, no weight is above 1.
    if (exact && !planner_.rigorous)
      plan = &planner_.make(reader_.problem, kOrderMean, false, 0, false, runtime);
  }

  Fault fault;
  const Plan* plan = nullptr;

  // x[i] = component i less its mean, for each draw.
  void deviations(const Broad* z, Broad* x) const {
    for (int64_t i = planner_.extra; i < plan->size; ++i) {
      Broad sum = z[i];
      for (int64_t j = 0; j < i; ++j) sum = fma(Broad(plan->unit[i][j]), z[j], sum);
      const int64_t k = plan->order[i] - planner_.extra;
      x[k] = sum * (plan->scale[i] / reader_.inverse_sd[k]);
    }
  }

  // The value of component i. In an interval too narrow for a deviation to resolve, it is uniform.
  TMN_INLINE Broad place(int64_t i, Broad deviation, const Points& points, int64_t first) const {
    const double lower = entry(boxes_.lower, row_, i), upper = entry(boxes_.upper, row_, i);
    Broad x = deviation + entry(boxes_.mean, row_, i), unused = 1;
    if (reader_.problem.x.width[i] < 1e-12)
      x = lower + (upper - lower) * points.at(plan->size + 1 + i, first, unused);
    return clamp(x, lower, upper);
  }

 private:
  const Boxes& boxes_;
  int64_t row_;
  ProblemReader reader_;
  Planner planner_;
};

// body(row, its TruncatedRow) gives a fault or kSound; spoil(row) marks a bad row's results.
template <class F, class G>
void for_each_truncated(const Boxes& boxes, bool exact, const Runtime& runtime, F body, G spoil) {
  const Verdicts verdicts(boxes.sigma, boxes.m, boxes.tolerance, runtime);
  parallel(runtime, boxes.rows, [&](int64_t row) {
    const TruncatedRow source(boxes, row, verdicts.of_row(row), exact, runtime);
    const Fault fault = source.fault ? source.fault : body(row, source);
    if (fault) report_fault(runtime, row, fault), spoil(row);
  });
}

// Rejection sampling (Botev 2017): a tilted draw is kept with probability weight / bound.
void truncated_sample(const TruncatedJob& job, const Runtime& runtime) {
  constexpr int64_t kTrial = 1 << 14;
  constexpr double kHopelessRate = 1e-5;
  const int64_t m = job.boxes.m, block = job.samples * m;
  const auto sample = [&](int64_t row, const TruncatedRow& source) {
    // One hopeless row fails the call, so the rest need not try.
    if (__atomic_load_n(&runtime.report->first_fault, __ATOMIC_RELAXED) / 256 < row)
      return kHopeless;
    const Plan& plan = *source.plan;
    // Past this, the round-off in a log weight would bias the test.
    if (plan.bound < -1e12) return kHopeless;
    const Points points = Points::random(job.seeds[row]);
    Buffer<Broad> z(plan.size), x(m);
    double *to = job.draws + row * block, *end = to + block, expected = 0;
    for (int64_t first = 0; to < end; first += kBlock) {
      if (m > 50 || first % 1024 == 0) runtime.poll();
      if (first >= kTrial && expected < kHopelessRate * double(first)) return kHopeless;
      const Broad chance =
          exp(draw_block<false>(plan, points, first, true, z, nullptr) - plan.bound);
      expected += lane_sum(chance);
      Broad unused = 1;
      const auto kept = points.at(plan.size, first, unused) < chance;
      if (!any(kept)) continue;
      source.deviations(z, x);
      for (int64_t i = 0; i < m; ++i) x[i] = source.place(i, x[i], points, first);
      for_lanes(kept, [&](int lane) {
        for (int64_t i = 0; i < m && to < end; ++i) *to++ = x[i][lane];
      });
    }
    return kSound;
  };
  for_each_truncated(job.boxes, true, runtime, sample,
                     [&](int64_t row) { fill(job.draws + row * block, block, kNaN); });
}

// The weighted mean and covariance of the draws. They are taken about the first draw, so that a
// variance far below the mean's square keeps its digits.
void truncated_moments(const TruncatedJob& job, const Runtime& runtime) {
  const int64_t m = job.boxes.m;
  const Points points(job.ghk, m + 1);
  const auto moments = [&](int64_t row, const TruncatedRow& source) {
    const Plan& plan = *source.plan;
    Buffer<Broad> z(plan.size), x, weighted;
    Buffer<double> origin(m);
    Square products;
    x.zeros(m + 4), weighted.zeros(m + 4), products.zeros(m);
    double *mean = job.mean + row * m, *covariance = job.covariance + row * m * m;
    double total = 0, level = -kInf;
    fill(mean, m, 0.0);
    for (int64_t first = 0; first < job.ghk.draws; first += kBlock) {
      runtime.poll();
      const Broad logs = draw_block<false>(plan, points, first, true, z, nullptr);
      source.deviations(z, x);
      for (int64_t i = 0; i < m && first == 0; ++i) origin[i] = x[i][0];
      if (any(logs > level + 20)) {
        const double keep = exp(level - lane_max(logs));
        level = lane_max(logs), total *= keep;
        for (int64_t i = 0; i < m; ++i) {
          mean[i] *= keep;
          for (int64_t j = 0; j <= i; ++j) products[i][j] *= keep;
        }
      }
      const Broad weight = exp(logs - level);
      total += lane_sum(weight);
      for (int64_t i = 0; i < m; ++i) {
        x[i] -= origin[i];
        mean[i] += lane_sum(weighted[i] = weight * x[i]);
      }
      add_lower_products<Broad>(products, weighted, x, 1, 1);
    }
    for (int64_t i = 0; i < m; ++i) {
      mean[i] /= total;
      for (int64_t j = 0; j <= i; ++j)
        covariance[i * m + j] = covariance[j * m + i] = products[i][j] / total - mean[i] * mean[j];
      covariance[i * m + i] = max(0.0, covariance[i * m + i]);
    }
    for (int64_t i = 0; i < m; ++i) mean[i] += origin[i] + entry(job.boxes.mean, row, i);
    return total > 0 ? kSound : kEmptyBox;
  };
  for_each_truncated(job.boxes, false, runtime, moments, [&](int64_t row) {
    fill(job.mean + row * m, m, kNaN), fill(job.covariance + row * m * m, m * m, kNaN);
  });
}

}  // namespace tmn::TMN_TARGET
