// GHK's weighted draws of a row, in the caller's units and order.
#pragma once

#include "ghk/draws.h"
#include "ghk/guide.h"
#include "truncated/rows.h"

namespace tmn::TMN_TARGET {

enum class CommonFactor { kAllowed, kLeftOut };

// Weighted points of a row's box, a block at a time.
class Sample {
 public:
  virtual ~Sample() = default;
  // Sets x[i] to component i less a point of the box, and gives the log weights. Blocks are asked
  // for in order, and `first` = 0 starts again.
  virtual Broad draw_about(const double* origin, const Points& points, int64_t first, Broad* x) = 0;
  // Whether each lane is a Markov chain.
  virtual bool is_chained() const { return false; }
};

class Proposal final : public Sample {
 public:
  double log_bound = 0;  // no draw's log weight is above it

  void plan_for_averages(const TruncatedRow& row, CommonFactor factor, const Runtime& runtime) {
    const bool allowed = factor == CommonFactor::kAllowed;
    make_plan(row, {.tolerance = truncated_tuning::kTiltTolerance, .common_factor = allowed},
              runtime);
  }

  // Gives false if EP can make no guide.
  bool plan_guided(const TruncatedRow& row, const Runtime& runtime) {
    if (!guide_.suits(row.problem(), runtime)) return false;
    fit_sites(row.problem(), sites_, runtime);
    if (!guide_.make(row.problem(), sites_, kOrderMean, runtime)) return false;
    adopt(row, guide_.plan);
    return true;
  }

  // A common factor evens out the weights but raises their bound, so rejection goes without.
  void plan_for_rejection(const TruncatedRow& row, const Runtime& runtime) {
    adopt(row, planner_.make_tight(row.problem(), truncated_tuning::kTiltTolerance, runtime));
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
      if (!plan_->guide) sum += from_earlier(i);
      const int64_t k = plan_->order[i] - plan_->extra;
      x[k] = sum * (plan_->scale[i] / row_->inverse_sd(k));
    }
    return log_weight;
  }

  // Sets z to what would have made these points. The plan must be a tilt without a common factor.
  void retrace(const double* origin, const Broad* x) {
    for (int64_t i = 0; i < size(); ++i) {
      const int64_t k = plan_->order[i];
      const double unit = row_->inverse_sd(k) / plan_->scale[i];
      z_[i] = (x[k] + (origin[k] - row_->mean(k))) * unit - from_earlier(i);
    }
  }

  Broad draw_about(const double* origin, const Points& points, int64_t first, Broad* x) override {
    const Broad log_weight = draw(points, first, x);
    for (int64_t i = 0; i < size(); ++i) {
      x[i] = clamp(x[i] - (origin[i] - row_->mean(i)), row_->lower(i) - origin[i],
                   row_->upper(i) - origin[i]);
    }
    return log_weight;
  }

 private:
  TMN_INLINE Broad from_earlier(int64_t i) const {
    Broad sum = 0;
    for (int64_t j = 0; j < i; ++j) sum = fma(Broad(plan_->unit[i][j]), z_[j], sum);
    return sum;
  }

  void make_plan(const TruncatedRow& row, const PlanOptions& options, const Runtime& runtime) {
    adopt(row, planner_.make(row.problem(), options, runtime));
  }

  void adopt(const TruncatedRow& row, const Plan& plan) {
    row_ = &row;
    plan_ = &plan;
    log_bound = plan.bound;
    z_.zeros(plan.size + 4);  // add_lower_products reads past the end
  }

  Planner planner_;
  Guide guide_;
  Sites sites_;
  const Plan* plan_ = nullptr;
  const TruncatedRow* row_ = nullptr;
  Buffer<Broad> z_;
};

}  // namespace tmn::TMN_TARGET
