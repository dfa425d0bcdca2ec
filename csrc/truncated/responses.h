// The gradient of a simulated moment, from whichever estimate has the less noise for its work:
// the derivative of the weighted draws, or that of Gibbs chains. The first suits few components and
// nearly singular matrices, the second many components and narrow intervals.
#pragma once

#include "truncated/pathwise.h"
#include "truncated/sweeps.h"

namespace tmn::TMN_TARGET {

class Responses {
 public:
  Responses(const GhkOptions& options, const Runtime& runtime)
      : seed_(options.sobol[kSobolBits]), runtime_(runtime), weighted_(runtime), sweeps_(runtime) {}

  // Gives the response and its noise. `sample` has given f its moments.
  const ResponseTally& find(const Perturbation& f, MomentSimulation& sample,
                            const truncated_tuning::Effort& effort) {
    using namespace truncated_tuning;
    const int64_t size = f.size();
    tolerance_ = effort.gradient_tolerance;
    most_work_ = most_gradient_work(size, effort.draws);
    gauge_.prepare(f, runtime_);
    best_ = nullptr;
    const auto by_weights = [&] {
      const int64_t draws = min(sample.best().draws(), max(kMostPilotDraws, effort.draws));
      weighted_.prepare(f, sample, draws / kFirstEstimates);
      attempt(weighted_, by_weights_, size);
    };
    const auto by_sweeps = [&] {
      if (!sweeps_.prepare(f, effort.draws / kFirstEstimates, seed_)) return;
      if (sweeps_.cost() * kFirstEstimates <= most_work_) attempt(sweeps_, by_sweeps_, size);
    };
    if (sample.has_sobol_points()) {
      by_weights();
      if (!is_settled()) by_sweeps();
    } else {
      by_sweeps();
      const bool has_rival = !sample.best().sample().is_chained();
      if (!best_ || (has_rival && work_needed(*best_) > most_work_)) by_weights();
    }
    while (!is_settled() && best_->noise.worst < kInf && best_->work() < most_work_) {
      const int64_t count = best_->count();
      best_->extend(count + (sample.has_sobol_points() ? count : ceil_div(count, 4)));
    }
    return *best_;
  }

 private:
  void attempt(Responder& source, ResponseTally& tally, int64_t size) {
    tally.start(source, gauge_, size);
    tally.extend(truncated_tuning::kFirstEstimates);
    if (!best_ || work_needed(tally) < work_needed(*best_)) best_ = &tally;
  }
  bool is_settled() const { return best_->noise.worst <= tolerance_; }
  // The worst may belong to a gradient that nobody takes, so that for loc has an equal say.
  double work_needed(const ResponseTally& tally) const {
    return tally.noise.of_vector * tally.noise.worst / (tolerance_ * tolerance_) * tally.work();
  }

  const uint64_t seed_;
  const Runtime& runtime_;
  double tolerance_ = 0, most_work_ = 0;
  Gauge gauge_;
  WeightedResponse weighted_;
  Sweeps sweeps_;
  ResponseTally by_weights_, by_sweeps_, *best_ = nullptr;
};

}  // namespace tmn::TMN_TARGET
