// Prediction from GHK's weighted draws of the known components, which all unknown ones share.
//
// The known components are L z. Given them, an unknown one is normal with mean a . z and variance
// s^2 = 1 - a . a, where a is the shortest solution of L a = r, its correlations with them. So
//
//   P(low < X_j < high | known) = E[w (Phi((high - a . z) / s) - Phi((low - a . z) / s))] / E[w].
//
// Under EP's guide, z holds the known components themselves, each over its scale.
#pragma once

#include "ghk/choice.h"
#include "ghk/draws.h"
#include "prediction/means.h"
#include "prediction/tuning.h"
#include "prediction/unknowns.h"

namespace tmn::TMN_TARGET {

class SimulatedPrediction {
 public:
  SimulatedPrediction(double rtol, const Points& points, const Runtime& runtime)
      : rtol_(rtol), points_(points), runtime_(runtime), chooser_(points, request_, runtime) {}

  // For the `count` unknowns that are `chosen`. Gives false if no draw had any weight.
  bool run(const Problem& known, const Unknowns& unknowns, const int64_t* chosen, int64_t count) {
    plan_ = &chooser_.best(known, nullptr, prediction_tuning::kFirstDraws);
    unknowns_ = &unknowns;
    chosen_ = chosen;
    count_ = count;
    slopes_.zeros((count + kTile) * plan_->size);
    inverse_sd_.reserve(count);
    plan_->guide ? regress_on_components(known.r) : regress_on_draws();
    z_.zeros(plan_->size);
    means_.start(count * unknowns.levels);
    doubts_ = rtol_ > 0 ? draw_to_tolerance() : draw_until_settled();
    return means_.has_weight();
  }

  unsigned doubts() const { return doubts_; }
  // Then more draws may move nothing, however far off the estimate is.
  bool rests_on_few_draws() const {
    return !(means_.effective_draws() > prediction_tuning::kFewestDraws);
  }

 private:
  // A small move shows what even points gain. Among few labels it may be chance, which the standard
  // error guards against.
  unsigned draw_until_settled() {
    using namespace prediction_tuning;
    add_draws(0, kFirstDraws / 2);
    publish();
    for (int64_t before = kFirstDraws / 2, draws = kFirstDraws;;
         draws += min(draws, kLongestStep)) {
      add_draws(before, draws);
      const double move = publish(), error = standard_error();
      if (error <= kStandardError && (move <= kSettled || draws >= kLongestStep)) return 0;
      const double excess = error / kDoubtfulError;
      const bool hopeless = !(excess * excess * double(draws) <= double(kMostDraws));
      if (hopeless && draws >= kLongestStep) return kPredictionUnsettled;
      if (draws >= kMostDraws) return 0;
      before = draws;
    }
  }

  // The move before guards against a chance agreement. Errors fall no faster than 1 / draws.
  unsigned draw_to_tolerance() {
    using namespace prediction_tuning;
    add_draws(0, kFirstDrawsForGoal / 4);
    publish();
    add_draws(kFirstDrawsForGoal / 4, kFirstDrawsForGoal / 2);
    double earlier = publish();
    for (int64_t draws = kFirstDrawsForGoal;; draws *= 2) {
      add_draws(draws / 2, draws);
      const double move = publish();
      const double error =
          max(kMovesInError * max(move, earlier / 2), kErrorsInGoal * standard_error());
      if (error <= rtol_) return 0;
      const bool hopeless = !(error * double(draws) <= rtol_ * double(kMostDrawsForGoal));
      if (hopeless && draws >= kLongestStep) return kToleranceMissed;
      earlier = move;
    }
  }

  // Solves L a = r from place `plan.extra` on. A follower adds no equation of its own.
  template <class F>
  void substitute(double* a, F right_side) const {
    const Plan& plan = *plan_;
    for (int64_t i = plan.extra; i < plan.size; ++i) {
      if (plan.followers[i] >= 0) a[i] = right_side(i) / plan.scale[i] - dot(plan.unit[i], a, i);
    }
  }

  void regress_on_draws() {
    const Plan& plan = *plan_;
    const int64_t size = plan.size;
    // A common factor is one more z than there are equations. This is the direction left free.
    double* free = free_.zeros(size);
    if (plan.extra) {
      free[0] = 1;
      substitute(free, [](int64_t) { return 0.0; });
    }
    for (int64_t c = 0; c < count_; ++c) {
      double* a = slopes_ + c * size;
      const double* r = unknowns_->correlations(chosen_[c]);
      substitute(a, [&](int64_t i) { return r[plan.order[i] - plan.extra]; });
      if (plan.extra) {
        const double along = dot(a, free, size) / dot(free, free, size);
        for (int64_t i = 0; i < size; ++i) a[i] = fma(-along, free[i], a[i]);
      }
      inverse_sd_[c] = 1 / sqrt(max(1 - dot(a, a, size), singular_pivot(size)));
    }
  }

  void regress_on_components(const Square& r) {
    const int64_t size = plan_->size;
    root_.assign(r, runtime_);
    cholesky(root_, runtime_);
    for (int64_t c = 0; c < count_; ++c) {
      const double* correlations = unknowns_->correlations(chosen_[c]);
      double* coefficients = free_.zeros(padded(size));
      copy(coefficients, correlations, size);
      cholesky_solve(root_, coefficients);
      for (int64_t i = 0; i < size; ++i) {
        slopes_[c * size + i] = coefficients[plan_->order[i]] * plan_->scale[i];
      }
      const double left = 1 - dot(coefficients, correlations, size);
      inverse_sd_[c] = 1 / sqrt(max(left, singular_pivot(size)));
    }
  }

  void add_draws(int64_t begin, int64_t end) {
    using namespace prediction_tuning;
    const int64_t part = clamp_count((end - begin) / kPartsOfStep, kBlock, kLongestPart);
    for (int64_t first = begin; first < end; first += kBlock) {
      if (first % (16 * kBlock) == 0) runtime_.poll();
      add_block(first);
      if ((first + kBlock) % part == 0) means_.end_part();
    }
  }

  void add_block(int64_t first) {
    const Broad logs = draw_block(*plan_, points_, first, z_);
    if (!any(logs > -kInf)) return;
    const Broad weight = means_.weigh(select(logs > -kInf, logs, -kInf));
    for (int64_t top = 0; top < count_; top += kTile) {
      Broad means[kTile];
      TMN_UNROLL for (Broad& mean : means) mean = 0;
      tile_product<Broad>(slopes_ + top * plan_->size, plan_->size, 1, z_, 0, plan_->size, means);
      for (int64_t c = top; c < min(top + kTile, count_); ++c) tally(c, means[c - top], weight);
    }
  }

  void tally(int64_t c, Broad mean, Broad weight) {
    for (int64_t l = 0; l < unknowns_->levels; ++l) {
      const Interval<double> x = unknowns_->level(chosen_[c], l);
      if (!(x.width > 0)) continue;
      const Broad low = (x.low - mean) * inverse_sd_[c], high = (x.high - mean) * inverse_sd_[c];
      const Broad p = x.high == kInf ? cdf(-low) : x.low == -kInf ? cdf(high) : mass(low, high);
      means_.add(c * unknowns_->levels + l, select(weight > 0.0, weight * p, 0));
    }
  }

  // Errors are relative under a tolerance.
  double unit_of(double p) const {
    return rtol_ > 0 ? max(p, prediction_tuning::kLeastRelative) : 1;
  }

  // The largest.
  double standard_error() const {
    if (rests_on_few_draws()) return kInf;
    double largest = 0;
    for (int64_t k = 0; k < count_ * unknowns_->levels; ++k) {
      largest = max(largest, means_.standard_error(k) / unit_of(means_.mean(k)));
    }
    return largest;
  }

  // Writes the estimates so far. Gives the largest move from those that stood there.
  double publish() const {
    if (!means_.has_weight()) return kInf;
    double move = 0;
    for (int64_t c = 0; c < count_; ++c) {
      double* result = unknowns_->result(chosen_[c]);
      for (int64_t l = 0; l < unknowns_->levels; ++l) {
        const double p = clamp(means_.mean(c * unknowns_->levels + l), 0, 1);
        move = max(move, abs(p - result[l]) / unit_of(p));
        result[l] = p;
      }
    }
    return rests_on_few_draws() ? kInf : move;
  }

  const double rtol_;  // or 0
  const Points& points_;
  const Runtime& runtime_;
  const Request request_;
  Chooser chooser_;
  Square root_;
  const Plan* plan_ = nullptr;
  const Unknowns* unknowns_ = nullptr;
  const int64_t* chosen_ = nullptr;
  int64_t count_ = 0;
  unsigned doubts_ = 0;
  Buffer<double> slopes_, inverse_sd_, free_;
  Buffer<Broad> z_;
  WeightedMeans means_;
};

}  // namespace tmn::TMN_TARGET
