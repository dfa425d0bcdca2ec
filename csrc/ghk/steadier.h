// Measures the noise of a run's gradient, and lessens it: by more draws, or by the latent gradient.
#pragma once

#include "ghk/estimator.h"
#include "ghk/latent.h"
#include "ghk/noise.h"
#include "ghk/simulator.h"

namespace tmn::TMN_TARGET {

// A run whose value is settled.
struct DrawnRow {
  const Problem& problem;
  const Plan& plan;
  const Sites* sites;  // may be null
  double log_p;
  bool second;  // whether sigma's gradient is wanted
};

// Its arguments must outlive it.
class Steadier {
 public:
  Steadier(const Points& points, const Request& request, Simulator& simulator,
           const Runtime& runtime)
      : slack_(request.slack), runtime_(runtime), simulator_(simulator), latent_(points, runtime) {}

  bool is_noisy() const { return noisy_; }
  // Near a singular matrix the integrand has steps, and their few draws carry the derivative. This
  // is their sd, or 0 for none.
  double step_sd() const { return step_sd_; }
  // The last that was measured, as Noise::promised, or 0.
  double noise() const { return noise_; }

  // The gradient of the draws so far.
  void take(const DrawnRow& row, Gradient& gradient) {
    simulator_.give_gradient(gradient);
    latent_draws_ = 0;
    noise_ = 0;
    // Followers make kinks, not steps. Far out, a missed step is small beside the gradient.
    step_sd_ = row.log_p > ghk_tuning::kFarLogP ? row.plan.least_sd() : 0;
    noisy_ = step_sd_ > 0 && step_sd_ < ghk_tuning::kNoisySd;
  }

  // Next, if the simulator has kept the sums of half its draws. multiply(ratio) multiplies those
  // draws. A second derivative asks for `care` times the default number.
  template <class F>
  void steady(const DrawnRow& row, int64_t care, Gradient& gradient, F multiply) {
    using namespace ghk_tuning;
    const auto measure = [&] {
      simulator_.half_gradient(half_);
      return gauge_.measure(row.problem, gradient, half_, row.second, runtime_);
    };
    const auto redraw = [&](int64_t ratio) {
      multiply(ratio);
      simulator_.give_gradient(gradient);
      return measure();
    };
    Noise noise = measure();
    const int64_t careful = care * default_draws(row.problem.size()) / simulator_.count();
    if (care > 1 && careful > 1 && noise.promised() > kCarefulChange) noise = redraw(careful);
    if (row.log_p > kDeepTail && take_latent(row, noise, gradient)) return;
    const Range allowed{simulator_.count(), kMostSteadyWork / row.plan.size};
    lessen(noise, allowed, step_sd_, [&] { return redraw(2); });
  }

  // The same kind of gradient for a nearby problem, once the simulator has its draws.
  void follow(const Problem& problem, const Plan& plan, Gradient& gradient) {
    simulator_.give_gradient(gradient);
    if (latent_draws_ == 0) return;
    if (latent_.follow(problem, plan)) {
      latent_.extend(latent_draws_);
      latent_.replace(gradient);
    } else {
      noisy_ = true;
    }
  }

 private:
  // Calls `redouble`, which gives the new noise, while that is too large and more draws may cure
  // it. `sd` is that of the integrand's steps, or 0.
  template <class F>
  void lessen(Noise noise, Range allowed, double sd, F redouble) {
    using namespace ghk_tuning;
    const int64_t m = noise.size, usual = max(allowed.begin, default_draws(m));
    const int64_t most = min(kMostSteadyRatio * usual, allowed.end);
    // Where no closed form stands by, more work is better than a warning.
    const int64_t last_resort =
        m < kLeastLatent ? 0 : min(kMostLatentWork / (m * m), kLastResortRatio * usual);
    for (int64_t draws = allowed.begin;; draws *= 2) {
      const double for_steps = sd > 0 ? kStepHits / (sd * double(draws)) : 0;
      const auto shortfall = [&](Change goal) { return max(for_steps, noise.over(goal)) / slack_; };
      // It takes at least that many times the draws, as the noise falls no faster.
      const auto reaches = [&](Change goal, int64_t budget) {
        return double(draws) * max(2.0, shortfall(goal)) <= double(budget);
      };
      noise_ = noise.promised();
      noisy_ = !(shortfall(kNoisy) < 1);
      const bool for_steady = shortfall(kSteady) > 1 && reaches(kSteady, most);
      const bool for_rough = shortfall(kRough) > 1 && reaches(kNoisy, last_resort);
      if (!for_steady && !for_rough) return;
      noise = redouble();
    }
  }

  // Replaces a noisy pathwise gradient with that of latent.h, if this has clearly less noise.
  bool take_latent(const DrawnRow& row, const Noise& pathwise, Gradient& gradient) {
    using namespace ghk_tuning;
    const double least = kLeastEntrySum / double(row.problem.size());
    const bool quiet =
        pathwise.by_part(least) < kLatentChange * slack_ && pathwise.over(kRough) < slack_;
    if (row.problem.size() < kLeastLatent || quiet) return false;
    if (!latent_.start(row.problem, row.plan, row.sites, row.second)) return false;
    Gradient whole;
    const auto redouble = [&] {
      latent_.give_gradient(half_);
      latent_.extend(2 * latent_.count());
      latent_.give_gradient(whole);
      return gauge_.measure(row.problem, whole, half_, row.second, runtime_);
    };
    latent_.extend(simulator_.count() / 2);
    const Noise noise = redouble();
    if (!(kLatentMargin * noise.by_part(least) < pathwise.by_part(least))) return false;
    const int64_t most = kMostLatentWork / (row.plan.size * row.plan.size);
    lessen(noise, {latent_.count(), most}, row.plan.least_sd(), redouble);
    latent_draws_ = latent_.count();
    latent_.replace(gradient);
    return true;
  }

  const double slack_;
  const Runtime& runtime_;
  Simulator& simulator_;
  LatentGradient latent_;
  NoiseGauge gauge_;
  Gradient half_;
  int64_t latent_draws_ = 0;  // behind the last gradient
  double noise_ = 0, step_sd_ = 0;
  bool noisy_ = false;
};

}  // namespace tmn::TMN_TARGET
