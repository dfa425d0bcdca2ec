// The gradient of a draw in any dimension, from a Gibbs chain that ends at it.
//
// An exact draw is distributed as the last state of a stationary Gibbs sampler, each of whose steps
// is a smooth function of a uniform, the parameters, and the other components' conditional mean
//
//   c_i = -(sum over j != i of Q_ij x_j) / Q_ii,   with the precision Q.
//
// The sampler is reversible, so its past can be simulated from the draw: before step i, component
// i was another independent draw from its conditional. Reverse-mode differentiation runs along
// with that, until the cotangent of the earlier state has died away. The result is random, with the
// right expectation. It takes only one-dimensional CDFs, so tails and narrow boxes are no harder.
#pragma once

#include "ghk/points.h"
#include "truncated/implicit.h"
#include "truncated/rows.h"

namespace tmn::TMN_TARGET {

// In standard units. The covariance's is symmetric.
struct DrawGradient {
  Buffer<double> low, high, mean;
  Square covariance;

  void zeros(int64_t size) {
    low.zeros(size);
    high.zeros(size);
    mean.zeros(size);
    covariance.zeros(size);
  }
};

class GibbsChains {
 public:
  static constexpr int kChains = truncated_tuning::kChains;
  using Chains = Pack<kChains / native::kWidth>;

  void resize(int64_t size) {
    places_.reserve(size);
    cotangents_.reserve(size);
  }
  void start(int64_t i, const Place<double>& place, double cotangent) {
    places_[i] = {place.value, place.from_low, place.to_high};
    cotangents_[i] = cotangent / kChains;
  }

  // Gives the share of the cotangent that was left when the chains ended.
  double pull(const Problem& problem, const Square& precision, uint64_t seed,
              const Runtime& runtime, DrawGradient& out) {
    using namespace truncated_tuning;
    const int64_t size = problem.size();
    out.zeros(size);
    by_precision_.zeros(size);
    by_centre_.zeros(size);
    // The sampler drew from the stream of `seed`.
    const Points points = Points::random(~seed);
    const double initial = largest_cotangent(size);
    double share = 1;
    for (int pass = 0; pass < kMostPasses; ++pass) {
      if (size > 50 || pass % 64 == 63) runtime.poll();
      for (int64_t i = 0; i < size; ++i) {
        Broad unused = 1;
        const Broad uniforms = points.at(i, pass * kChains, unused);
        const Chains u = Chains::generate(
            [&](int lane) { return lane % 2 ? 1 - uniforms[lane / 2] : uniforms[lane / 2]; });
        step_back(i, problem.x.get(i), precision, u, out);
      }
      share = largest_cotangent(size) / initial;
      // In a far tail the whole effect of one component on another comes in the second pass.
      if (pass > 0 && !(share > (pass < kPatientPasses ? kFinalShare : kImpatientShare))) break;
    }
    finish(precision, runtime, out);
    return share;
  }

 private:
  double largest_cotangent(int64_t size) const {
    Chains largest = 0;
    for (int64_t i = 0; i < size; ++i) largest = max(abs(cotangents_[i]), largest);
    return lane_max(largest);
  }

  // Passes component i's cotangent on through the step that made it, and then undoes that step.
  void step_back(int64_t i, const Interval<double>& limits, const Square& precision, Chains u,
                 DrawGradient& out) {
    const double* row = precision[i];
    const double variance = 1 / row[i], sd = sqrt(variance), inverse_sd = 1 / sd;
    Place<Chains>& place = places_[i];
    Chains centre = 0;
    for (int64_t j = 0; j < precision.size; ++j) {
      if (j != i) centre = fma(Chains(-row[j] * variance), places_[j].value, centre);
    }
    const Interval<Chains> x{(limits.low - centre) * inverse_sd,
                             (limits.high - centre) * inverse_sd, limits.width * inverse_sd};
    const Motion<Chains> motion =
        motion_of<Chains>(x, truncated(x),
                          {(place.value - centre) * inverse_sd, place.from_low * inverse_sd,
                           place.to_high * inverse_sd});
    const Chains cotangent = cotangents_[i], pull = cotangent * motion.mean * variance;
    out.low[i] += lane_sum(cotangent * motion.low);
    out.high[i] += lane_sum(cotangent * motion.high);
    by_centre_[i] += lane_sum(pull);
    by_precision_[i][i] -= lane_sum(pull * centre + (0.5 * sd * variance) * cotangent * motion.sd);
    for (int64_t j = 0; j < precision.size; ++j) {
      if (j == i) continue;
      by_precision_[i][j] -= lane_sum(pull * places_[j].value);
      cotangents_[j] -= row[j] * pull;
    }
    cotangents_[i] = 0;
    const Place<Chains> earlier = place_at(x, u);
    place = {fma(earlier.value, sd, centre), earlier.from_low * sd, earlier.to_high * sd};
  }

  // From the precision to the covariance: dQ = -Q dS Q.
  void finish(const Square& precision, const Runtime& runtime, DrawGradient& out) {
    for (int64_t i = 0; i < precision.size; ++i) {
      out.mean[i] = dot(precision[i], by_centre_, precision.size);
      for (int64_t j = 0; j < precision.size; ++j) {
        out.covariance[i][j] = -0.5 * (by_precision_[i][j] + by_precision_[j][i]);
      }
    }
    sandwich(precision, out.covariance, by_precision_, runtime);
  }

  Buffer<Place<Chains>> places_;
  Buffer<Chains> cotangents_;
  Buffer<double> by_centre_;  // the gradient for each c_i, over Q_ii
  Square by_precision_;
};

}  // namespace tmn::TMN_TARGET
