// The gradient of a simulated expectation, as the derivative of the estimate itself:
//
//   d E[f] = E[f'(x) dx + (f(x) - E[f]) d log w],
//
// where x = mean + L z is a draw of GHK with fixed uniforms, order and tilt, and w is its weight.
// A covariance of the draws would give the same gradient with tens of times the noise, and in a
// tail with none of its digits.
#pragma once

#include "truncated/implicit.h"
#include "truncated/proposal.h"

namespace tmn::TMN_TARGET {

class PathwiseGradient {
 public:
  void start(const Plan& plan) {
    plan_ = &plan;
    by_centre_.zeros(plan.size + 4);  // add_lower_products reads past the end
    by_mean_.zeros(plan.size);
    by_scale_.zeros(plan.size);
    by_root_.zeros(plan.size);
  }

  // Adds a block of draws. `surplus` is f - E[f], and slope[i] is the derivative of f in component
  // i in standard units; both times the draws' shares of the whole weight.
  void add(const Broad* z, Broad surplus, const Broad* slope) {
    const Plan& plan = *plan_;
    for (int64_t i = plan.size - 1; i >= 0; --i) {
      const double tilt = plan.tilt[i], inverse_sd = 1 / plan.scale[i];
      Broad shift = tilt, by_z = -tilt * surplus;
      for (int64_t j = 0; j < i; ++j) shift = fma(Broad(plan.unit[i][j]), z[j], shift);
      for (int64_t k = i + 1; k < plan.size; ++k) by_z = fma(root(k, i), by_centre_[k], by_z);
      const Interval<double> own = plan.scaled.get(i);
      const Interval<Broad> x{own.low - shift, own.high - shift, own.width};
      const Broad y = z[i] - tilt;
      const Truncated<Broad> whole = truncated(x);
      const Motion<Broad> motion = motion_of(x, whole, place_in(x, y, y - x.low));
      const Broad by_x = i < plan.extra ? Broad(0) : slope[plan.order[i] - plan.extra];
      const Broad with_sd = motion.sd + motion.mean * tilt;
      const Broad mass_with_sd = whole.excess + whole.mean * tilt;
      by_centre_[i] =
          by_x * motion.mean + (by_z * (motion.mean - 1.0) + surplus * whole.mean) * inverse_sd;
      by_mean_[i] += lane_sum(by_centre_[i]);
      by_scale_[i] += lane_sum(by_x * with_sd +
                               (by_z * (with_sd - z[i]) + surplus * mass_with_sd) * inverse_sd);
    }
    add_lower_products<Broad>(by_root_, by_centre_, z, 1, 1);
  }

  // The gradients for the problem's mean and correlations.
  void finish(const Runtime& runtime, Buffer<double>& mean, Square& covariance) {
    const Plan& plan = *plan_;
    // Back through Cholesky's factorisation (Murray 2016): the symmetric part of
    // L'^-1 (the lower half of L' by_root) L^-1.
    half_.zeros(plan.size);
    for (int64_t i = 0; i < plan.size; ++i) by_root_[i][i] = by_scale_[i];
    for (int64_t i = 0; i < plan.size; ++i) {
      for (int64_t k = i; k < plan.size; ++k) {
        const double entry = root(k, i);
        for (int64_t j = 0; j <= i; ++j) half_[i][j] = fma(entry, by_root_[k][j], half_[i][j]);
      }
      half_[i][i] *= 0.5;
    }
    divide_by_upper(plan.root, half_, runtime);
    transpose(half_);
    divide_by_upper(plan.root, half_, runtime);
    mean.reserve(plan.size);
    covariance.zeros(plan.size - plan.extra);
    for (int64_t i = plan.extra; i < plan.size; ++i) {
      const int64_t a = plan.order[i] - plan.extra;
      mean[a] = by_mean_[i];
      for (int64_t j = plan.extra; j < plan.size; ++j) {
        covariance[a][plan.order[j] - plan.extra] = 0.5 * (half_[i][j] + half_[j][i]);
      }
      // A loading on a common factor grows with its component's sd, or the estimate would not be
      // invariant under scaling, on which the gradients for two-sided limits rely.
      if (plan.extra) covariance[a][a] += 0.5 * (half_[i][0] + half_[0][i]) * root(i, 0);
    }
  }

 private:
  double root(int64_t i, int64_t j) const { return plan_->root[j][i]; }

  const Plan* plan_ = nullptr;
  Buffer<Broad> by_centre_;  // for each component's conditional mean, in one block
  Buffer<double> by_mean_, by_scale_;
  Square by_root_, half_;
};

}  // namespace tmn::TMN_TARGET
