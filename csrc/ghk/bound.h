// The bound on the error of a simulated log P: the spread of its groups of draws, the mass that
// none of them may have met, and round-off.
#pragma once

#include "ghk/rare.h"
#include "ghk/simulator.h"

namespace tmn::TMN_TARGET {

class ErrorBound {
 public:
  ErrorBound(const Points& points, const Simulator& simulator)
      : points_(points), simulator_(simulator) {}

  void start(const Plan& plan) {
    plan_ = &plan;
    surveyed_ = false;
    least_sd_ = 0;
  }

  // Call it before the draws are doubled. A run that stops at the first small spread would often
  // stop where the groups agree by chance, so their sd may only fall so fast.
  void remember_spread() {
    const double sd = simulator_.group_sd();
    least_sd_ = is_finite(sd) ? sd / ghk_tuning::kFastestFall : 0;
  }

  // The spread's part alone, for the mean of so many groups. It takes no draws of its own.
  double of_spread(int groups) const {
    return ghk_tuning::kBoundSds * max(simulator_.group_sd(), least_sd_) / sqrt(groups);
  }

  // All but the round-off, for a `log_p` that is from the mean of so many groups.
  double of_mean(int groups, double log_p) {
    // Where a few draws carry all the weight, only the largest possible weight bounds P.
    const double one_group = of_spread(1);
    if (!(one_group < ghk_tuning::kDominatedError)) return max(one_group, plan_->bound - log_p);
    if (!surveyed_) rare_.survey(*plan_, points_);
    surveyed_ = true;
    return of_spread(groups) + rare_.hidden_mass(simulator_.count());
  }

  // Behind a step of the integrand lies a mass that the normal laws of rare.h can miss.
  double behind_steps() const {
    const double sd = plan_->least_sd();
    return sd > 0 && sd < ghk_tuning::kNoisySd ? 1 / double(simulator_.count()) : 0;
  }

  // Without a tilt to show the pulls, the least pivot stands for the sd that the limits pull
  // against.
  double round_off(double log_p) const {
    double pivot = 1;
    for (int64_t i = 0; i < plan_->size; ++i) pivot = min(abs(plan_->scale[i]), pivot);
    const double pulls = is_finite(plan_->pulls) ? plan_->pulls : sqrt(-2 * log_p) / pivot;
    return round_off_of_correlations(pulls) + 1e-15 * (min(-log_p, 1.0) / (pivot * pivot) - log_p);
  }

  // By the error that independent draws with these weights would have, and for one nearer to the
  // limit also by the spread of the first group's runs.
  bool is_suspect() const {
    using namespace ghk_tuning;
    const double draws = double(simulator_.count()), effective = simulator_.effective_draws();
    const double sd = sqrt(max(1 / effective - 1 / draws, 0.0)), most = suspect_sd(plan_->size);
    const bool near = sd > kNearlySuspect * most && of_spread(kGroups) > most;
    return draws < kLeastTellingDraws || sd > most || near;
  }

 private:
  const Points& points_;
  const Simulator& simulator_;
  const Plan* plan_ = nullptr;
  RareLimits rare_;
  bool surveyed_ = false;
  double least_sd_ = 0;
};

}  // namespace tmn::TMN_TARGET
