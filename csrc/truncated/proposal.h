// GHK's weighted draws of a row, in the caller's units and order, and their weighted moments.
#pragma once

#include "ghk/draws.h"
#include "truncated/rows.h"

namespace tmn::TMN_TARGET {

enum class CommonFactor { kAllowed, kLeftOut };

class Proposal {
 public:
  double log_bound = 0;  // no draw's log weight is above it

  void plan_for_averages(const TruncatedRow& row, CommonFactor factor, const Runtime& runtime) {
    const bool allowed = factor == CommonFactor::kAllowed;
    make_plan(row, {.tolerance = truncated_tuning::kTiltTolerance, .common_factor = allowed},
              runtime);
  }

  // A common factor evens out the weights but raises their bound, so rejection goes without.
  void plan_for_rejection(const TruncatedRow& row, const Runtime& runtime) {
    make_plan(row, {.tolerance = truncated_tuning::kTiltTolerance}, runtime);
  }

  // A weight is then a product of masses, of which the first is the same for every draw.
  void plan_untilted(const TruncatedRow& row, const Runtime& runtime) {
    make_plan(row, {.tilt = false}, runtime);
    const Interval<double> first = plan_->scaled.get(0);
    log_bound = log_mass<Slim>({first.low, first.high, first.width})[0];
  }

  const Plan& plan() const { return *plan_; }
  int64_t size() const { return row_->size(); }
  const Broad* z() const { return z_; }  // of the last block

  // Sets x[i] to component i less its mean, for a block of draws, and gives their log weights.
  Broad draw(const Points& points, int64_t first, Broad* x) {
    const Broad log_weight = draw_block(*plan_, points, first, z_);
    for (int64_t i = plan_->extra; i < plan_->size; ++i) {
      Broad sum = z_[i];
      for (int64_t j = 0; j < i; ++j) sum = fma(Broad(plan_->unit[i][j]), z_[j], sum);
      const int64_t k = plan_->order[i] - plan_->extra;
      x[k] = sum * (plan_->scale[i] / row_->inverse_sd(k));
    }
    return log_weight;
  }

  // The same, less a point of the box in place of the mean.
  Broad draw_about(const double* origin, const Points& points, int64_t first, Broad* x) {
    const Broad log_weight = draw(points, first, x);
    for (int64_t i = 0; i < size(); ++i) {
      x[i] = clamp(x[i] - (origin[i] - row_->mean(i)), row_->lower(i) - origin[i],
                   row_->upper(i) - origin[i]);
    }
    return log_weight;
  }

 private:
  void make_plan(const TruncatedRow& row, const PlanOptions& options, const Runtime& runtime) {
    row_ = &row;
    plan_ = &planner_.make(row.problem(), options, runtime);
    log_bound = plan_->bound;
    z_.zeros(plan_->size + 4);  // add_lower_products reads past the end
  }

  Planner planner_;
  const Plan* plan_ = nullptr;
  const TruncatedRow* row_ = nullptr;
  Buffer<Broad> z_;
};

// The weighted mean of f(v) v v' over a proposal's draws, with v = (1, x - origin). An origin
// among the draws keeps the digits of a variance that is far below the mean's square.
class WeightedProducts {
 public:
  double log_p = 0, effective_draws = 0;

  // Gives false if no draw has any weight.
  template <class F>
  bool average(Proposal& proposal, const double* origin, const Points& points, int64_t draws,
               const Runtime& runtime, F f) {
    const int64_t size = proposal.size() + 1;
    Broad* v = v_.zeros(size + 4);  // add_lower_products reads past the end
    Broad* weighted = weighted_.zeros(size + 4);
    sums_.zeros(size);
    level_ = -kInf;
    total_ = 0;
    squares_ = 0;
    v[0] = 1;
    int64_t first = 0;
    for (; first < draws; first += kBlock) {
      if (size > 50 || first % 1024 == 0) runtime.poll();
      const Broad log_weight = proposal.draw_about(origin, points, first, v + 1);
      if (any(log_weight > level_ + kHeadroom)) raise_level(lane_max(log_weight));
      const Broad weight = exp(log_weight - level_);
      total_ += lane_sum(weight);
      squares_ += lane_sum(weight * weight);
      const Broad term = weight * f(v);
      for (int64_t i = 0; i < size; ++i) weighted[i] = term * v[i];
      add_lower_products<Broad>(sums_, weighted, v, 1, 1);
    }
    log_p = level_ + log(total_ / double(first));
    effective_draws = total_ * total_ / squares_;
    return total_ > 0;
  }

  double at(int64_t i, int64_t j) const { return sums_[max(i, j)][min(i, j)] / total_; }
  Broad share_of(Broad log_weight) const { return exp(log_weight - level_) * (1 / total_); }

 private:
  static constexpr double kHeadroom = 20;  // how far a log weight may pass the level

  void raise_level(double level) {
    const double keep = exp(level_ - level);
    level_ = level;
    total_ *= keep;
    squares_ *= keep * keep;
    for (int64_t i = 0; i < sums_.size; ++i) {
      for (int64_t j = 0; j <= i; ++j) sums_[i][j] *= keep;
    }
  }

  Buffer<Broad> v_, weighted_;
  Square sums_;  // like the next two, of weights in units of exp(level)
  double total_ = 0, squares_ = 0, level_ = 0;
};

}  // namespace tmn::TMN_TARGET
