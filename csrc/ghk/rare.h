// A bound on the mass that rare exceedances hide. Shifted copies of the points agree where none of
// their draws comes near a limit, so their spread says nothing of the mass beyond it.
//
// Let a place's conditional mean vary over the draws with sd s, in conditional sds, and let a limit
// lie t marginal sds away. It is passed with probability q = Phi(-t). If an earlier limit shields
// it, a sliver of about phi(t) / sqrt(2 pi (1 + s^2)) is left. The loss that a draw sees has a mean
// square of about 2 q Phi(-t / sqrt(1 + 2 s^2)) (Owen 1956), so it falls on a share
//
//   h = min(q, sliver) / (2 Phi(-t / sqrt(1 + 2 s^2)))
//
// of the draws. The bound counts q until n h, the number of such draws, is large. It is never more
// than a few times 1 / n, since some draw would have met a larger mass.
#pragma once

#include "ghk/draws.h"
#include "ghk/tuning.h"

namespace tmn::TMN_TARGET {

class RareLimits {
 public:
  void survey(const Plan& plan, const Points& points) {
    room_ = padded(plan.size);
    find_moments(plan, points);
    chance_.reserve(2 * room_);
    share_.reserve(2 * room_);
    for (int64_t i = 0; i < room_; i += Slim::kLanes) {
      const Slim mean = Slim::load(mean_ + i), variance = Slim::load(variance_ + i);
      weigh_limits(mean - Slim::load(plan.scaled.low + i), variance, i);
      weigh_limits(Slim::load(plan.scaled.high + i) - mean, variance, room_ + i);
    }
  }

  // Relative to P, after so many draws.
  double hidden_mass(int64_t draws) const {
    const double n = double(draws), most = ghk_tuning::kMostHidden / n;
    Slim sum = 0;
    for (int64_t i = 0; i < 2 * room_; i += Slim::kLanes) {
      const Slim unmet = exp(Slim::load(share_ + i) * (-n / ghk_tuning::kEnoughHits));
      sum += min(ghk_tuning::kHiddenSafety * Slim::load(chance_ + i), Slim(most)) * unmet;
    }
    return min(lane_sum(sum), most);
  }

 private:
  // Of each place's conditional mean, over the first draws.
  void find_moments(const Plan& plan, const Points& points) {
    constexpr int kCount = ghk_tuning::kSurveyDraws;
    z_.reserve(plan.size);
    origin_.reserve(plan.size);
    mean_.zeros(room_);
    variance_.zeros(room_);
    for (int64_t first = 0; first < kCount; first += kBlock) {
      draw_block(plan, points, first, z_);
      for (int64_t i = 0; i < plan.size; ++i) {
        Broad centre = plan.tilt[i];
        for (int64_t j = 0; j < i; ++j) centre = fma(Broad(plan.unit[i][j]), z_[j], centre);
        if (first == 0) origin_[i] = centre[0];
        const Broad deviation = centre - origin_[i];
        mean_[i] += lane_sum(deviation) / kCount;
        variance_[i] += lane_sum(deviation * deviation) / kCount;
      }
    }
    for (int64_t i = 0; i < plan.size; ++i) {
      variance_[i] = max(variance_[i] - mean_[i] * mean_[i], 0.0) * ghk_tuning::kSurveyMargin;
      mean_[i] += origin_[i];
    }
  }

  void weigh_limits(Slim distance, Slim variance, int64_t at) {
    const Slim inverse_sd = 1.0 / sqrt(1.0 + variance);
    const Slim t = clamp(distance * inverse_sd, 0, 30);
    const Slim chance = tail(t), sliver = kInvSqrt2Pi * exp(log_pdf(t)) * inverse_sd;
    chance.store(chance_ + at);
    (min(chance, sliver) / (2.0 * tail(t / sqrt(1.0 + 2.0 * variance)))).store(share_ + at);
  }

  int64_t room_ = 0;
  Buffer<Broad> z_;
  Buffer<double> origin_, mean_, variance_;
  Buffer<double> chance_, share_;  // q and h, for the lower limits and then the upper ones
};

}  // namespace tmn::TMN_TARGET
