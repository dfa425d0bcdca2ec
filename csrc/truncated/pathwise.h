// The gradient of a simulated expectation, as the derivative of the estimate itself:
//
//   d E[f] = E[f'(x) dx + (f(x) - E[f]) d log w],
//
// where x = mean + L z is a draw of GHK with fixed uniforms, order and tilt, and w is its weight.
// A covariance of the draws would give the same gradient with tens of times the noise, and in a
// tail with none of its digits.
#pragma once

#include "truncated/implicit.h"
#include "truncated/response.h"
#include "truncated/simulation.h"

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

// That gradient as a response, from consecutive parts of a simulation's sample.
class WeightedResponse final : public Responder {
 public:
  explicit WeightedResponse(const Runtime& runtime) : runtime_(runtime) {}

  // Each estimate will take so many draws.
  void prepare(const Perturbation& f, MomentSimulation& simulation, int64_t draws) {
    f_ = &f;
    simulation_ = &simulation;
    length_ = round_up(draws, kBlock);
    first_ = 0;
    // The formula holds for any weighted sample, but needs the steps of a tilt.
    steps_ = simulation.tilt_if_best();
    if (steps_) return;
    retraced_.plan_for_averages(*f.row, CommonFactor::kLeftOut, runtime_);
    steps_ = &retraced_;
  }

  double cost() const override { return truncated_tuning::kWeightedCost * double(length_); }
  double gain(int64_t count) const override {
    return simulation_->is_on_sobol_points() ? truncated_tuning::sobol_gain_of_parts(count) : 1;
  }

  void estimate(Response& out) override {
    const int64_t size = f_->size();
    gradient_.start(steps_->plan());
    total_ = 0;
    surplus_ = 0;
    drift_.zeros(size);
    const double expected = mean_of(f_->quadratic, f_->moments.covariance);
    for (const int64_t end = first_ + length_; first_ < end; first_ += kBlock) {
      if (size > 50 || first_ % 1024 == 0) runtime_.poll();
      add_block(expected);
    }
    for (int64_t i = 0; i < size; ++i) drift_[i] /= total_;
    to_response(out);
    f_->recentre(drift_, out);
  }

 private:
  void add_block(double expected) {
    const Perturbation& f = *f_;
    const int64_t size = f.size();
    Broad *d = deviations_.reserve(size), *slope = slopes_.reserve(size), surplus = -expected;
    const Broad share = simulation_->draw_again(first_, d);
    if (steps_ == &retraced_) retraced_.retrace(f.centre->origin, d);
    for (int64_t i = 0; i < size; ++i) d[i] = d[i] * f.row->inverse_sd(i) - f.moments.mean[i];
    for (int64_t top = 0; top < size; top += kTile) {
      const int64_t end = min(top + kTile, size);
      Broad images[kTile];
      TMN_UNROLL for (Broad& image : images) image = 0;
      tile_product<Broad>(f.quadratic[top], f.quadratic.stride, 1, d, f.is_diagonal ? top : 0,
                          f.is_diagonal ? end : size, images);
      for (int64_t i = top; i < end; ++i) {
        surplus = fma(images[i - top] + 2 * f.slope[i], d[i], surplus);
        slope[i] = 2.0 * share * (images[i - top] + f.slope[i]);
        drift_[i] += lane_sum(share * d[i]);
      }
    }
    total_ += lane_sum(share);
    surplus_ += lane_sum(share * surplus);
    gradient_.add(steps_->z(), share * surplus, slope);
  }

  // This part's own E[f] should have stood in the formula. The difference multiplies the gradient
  // of log P, which the moments give.
  void to_response(Response& out) {
    const int64_t size = f_->size();
    const Square& r = f_->row->problem().r;
    const double surplus = surplus_ / total_;
    const auto mean = [&](int64_t i) { return f_->centre->mode[i] + f_->moments.mean[i]; };
    gradient_.finish(runtime_, by_mean_, out.covariance);
    sandwich(r, out.covariance, scratch_, runtime_);
    out.mean.zeros(padded(size));
    for (int64_t i = 0; i < size; ++i) {
      out.mean[i] = dot(r[i], by_mean_, size) / total_ - surplus * mean(i);
      for (int64_t j = 0; j <= i; ++j) {
        const double of_log_p = f_->moments.covariance[i][j] + mean(i) * mean(j) - r[i][j];
        const double of_means =
            out.mean[i] * (mean(j) + drift_[j]) + out.mean[j] * (mean(i) + drift_[i]);
        out.covariance[i][j] = 2 * out.covariance[i][j] / total_ - surplus * of_log_p - of_means;
        out.covariance[j][i] = out.covariance[i][j];
      }
    }
  }

  const Runtime& runtime_;
  const Perturbation* f_ = nullptr;
  MomentSimulation* simulation_ = nullptr;
  const Proposal* steps_ = nullptr;
  Proposal retraced_;
  PathwiseGradient gradient_;
  int64_t length_ = 0, first_ = 0;
  double total_ = 0, surplus_ = 0;  // like the next, sums over the part's shares
  Buffer<double> drift_, by_mean_;
  Buffer<Broad> deviations_, slopes_;
  Square scratch_;
};

}  // namespace tmn::TMN_TARGET
