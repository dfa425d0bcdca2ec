// Exact draws by rejection (Botev 2017): a draw of GHK with the weight w is kept with probability
// w / (the bound on w). Every kept draw is exact, whichever proposal it came from.
#include "truncated/products.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace truncated_tuning;

class Sampler {
 public:
  Sampler(const TruncatedJob& job, const Verdicts& verdicts, const Runtime& runtime)
      : job_(job), runtime_(runtime), row_(job.boxes, verdicts, runtime), x_(job.boxes.m) {}

  Fault solve(int64_t row) {
    if (const Fault fault = row_.read(row, Components::kAll)) return fault;
    next_ = job_.draws + row * length();
    end_ = next_ + length();
    const Points points = Points::random(job_.seeds[row]);
    int64_t first = 0;
    if (job_.samples <= kFewSamples && row_.size() <= kFewComponents) {
      proposal_.plan_untilted(row_, runtime_);
      const bool resolved = proposal_.log_bound > kLeastLogBound;
      for (; resolved && first < kUntiltedProposals && next_ < end_; first += kBlock) {
        propose(points, first);
      }
    }
    if (next_ == end_) return kSound;
    proposal_.plan_for_rejection(row_, runtime_);
    if (proposal_.log_bound < kLeastLogBound) return kHopeless;
    double expected = 0;
    for (; next_ < end_; first += kBlock) {
      if (row_.size() > 50 || first % 1024 == 0) runtime_.poll();
      if (first >= kTrialProposals && !(expected >= kHopelessRate * double(first))) {
        return kHopeless;
      }
      if (follows_a_hopeless_row(row)) return kHopeless;
      expected += propose(points, first);
    }
    return kSound;
  }

  void spoil(int64_t row) { fill(job_.draws + row * length(), length(), kNaN); }

 private:
  int64_t length() const { return job_.samples * job_.boxes.m; }

  // One hopeless row fails the call, so the next need not try.
  bool follows_a_hopeless_row(int64_t row) const {
    const Status* own = runtime_.report->rows + row;
    return row > 0 && __atomic_load_n(&own[-1].fault, __ATOMIC_RELAXED) == kHopeless;
  }

  // Stores the draws of one block that are kept, and gives their expected number.
  double propose(const Points& points, int64_t first) {
    const auto uniform = [&](int64_t spare_axis) {
      Broad unused = 1;
      return points.at(proposal_.plan().size + spare_axis, first, unused);
    };
    const Broad chance = exp(proposal_.draw(points, first, x_) - proposal_.log_bound);
    const auto kept = uniform(0) < chance;
    for (int64_t i = 0; i < row_.size() && any(kept); ++i) {
      const double lower = row_.lower(i), upper = row_.upper(i);
      const bool flat = row_.problem().x.width[i] < kUnresolvedWidth;
      const Broad x = flat ? lower + (upper - lower) * uniform(1 + i) : x_[i] + row_.mean(i);
      x_[i] = clamp(x, lower, upper);
    }
    for_lanes(kept, [&](int lane) {
      for (int64_t i = 0; i < row_.size() && next_ < end_; ++i) *next_++ = x_[i][lane];
    });
    return lane_sum(chance);
  }

  const TruncatedJob& job_;
  const Runtime& runtime_;
  TruncatedRow row_;
  Proposal proposal_;
  Buffer<Broad> x_;
  double *next_ = nullptr, *end_ = nullptr;
};

// The mean and covariance from weighted draws alone, which exported programs of format 1 ask for.
class MomentSimulator {
 public:
  MomentSimulator(const TruncatedJob& job, const Verdicts& verdicts, const Runtime& runtime)
      : job_(job), runtime_(runtime), row_(job.boxes, verdicts, runtime) {}

  Fault solve(int64_t row) {
    if (const Fault fault = row_.read(row, Components::kAll)) return fault;
    const int64_t m = row_.size();
    const Points points = Points::padded(job_.ghk, m + 1, kRunBits);
    proposal_.plan_for_averages(row_, CommonFactor::kAllowed, runtime_);
    double *mean = job_.mean + row * m, *covariance = job_.covariance + row * m * m;
    Buffer<Broad> x(m);
    proposal_.draw(points, 0, x);
    for (int64_t i = 0; i < m; ++i) mean[i] = row_.mean(i) + x[i][0];
    WeightedProducts sums;
    const auto one = [](const Broad*) { return Broad(1); };
    sums.start(proposal_, m, mean);
    sums.extend(points, job_.ghk.draws, runtime_, one);
    if (!sums.has_weight()) return kEmptyBox;
    for (int64_t i = 0; i < m; ++i) {
      mean[i] += sums.at(i + 1, 0);
      for (int64_t j = 0; j < m; ++j) {
        covariance[i * m + j] = sums.at(i + 1, j + 1) - sums.at(i + 1, 0) * sums.at(j + 1, 0);
      }
      covariance[i * m + i] = max(0.0, covariance[i * m + i]);
    }
    return kSound;
  }

  void spoil(int64_t row) {
    const int64_t m = job_.boxes.m;
    fill(job_.mean + row * m, m, kNaN);
    fill(job_.covariance + row * m * m, m * m, kNaN);
  }

 private:
  const TruncatedJob& job_;
  const Runtime& runtime_;
  TruncatedRow row_;
  Proposal proposal_;
};

}  // namespace

void sample_rows(const TruncatedJob& job, const Runtime& runtime) {
  const int64_t cost = job.boxes.m * (job.samples + kBlock);
  solve_rows<Sampler>(job, ceil_div(4096, cost), runtime);
}

void simulate_moments_of_rows(const TruncatedJob& job, const Runtime& runtime) {
  solve_rows<MomentSimulator>(job, 1, runtime);
}

}  // namespace tmn::TMN_TARGET
