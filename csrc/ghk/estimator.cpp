// The GHK estimate of one row is the mean weight of its draws. The same points under independent
// random shifts show its error (Cranley and Patterson 1976).
#include "ghk/estimator.h"

#include "ghk/bound.h"
#include "ghk/choice.h"
#include "ghk/latent.h"
#include "ghk/noise.h"

namespace tmn::TMN_TARGET {

using namespace ghk_tuning;

class Ghk::Solver {
 public:
  Solver(const Points& points, const Request& request, const Runtime& runtime)
      : points_(points),
        request_(request),
        runtime_(runtime),
        chooser_(points, request_, runtime),
        simulator_(points, runtime),
        bound_(points, simulator_),
        latent_(points, runtime) {}

  Estimate run(const Problem& problem, const Sites* sites, Gradient* gradient, int64_t care,
               const Aim& aim) {
    const int64_t draws = request_.draws ? request_.draws : default_draws(problem.size());
    start(problem, chooser_.best(problem, sites, draws), gradient);
    const Estimate estimate = estimate_by(aim, draws);
    if (gradient && !outdone_) differentiate(problem, sites, estimate, care, *gradient);
    return estimate;
  }

  Estimate run_nearby(const Problem& problem, const double* growth, Gradient* gradient) {
    const Extent last = extent_;
    const bool noisy = noisy_;
    start(problem, chooser_.follow(problem, growth, *plan_), gradient);
    noisy_ = noisy;
    judging_ = false;
    extent_.groups = last.groups;
    extend(last.for_value);
    const Estimate estimate = settle();
    if (last.draws > last.for_value) extend(last.draws);
    if (!gradient) return estimate;
    simulator_.give_gradient(*gradient);
    if (last.latent == 0) return estimate;
    if (latent_.follow(problem, *plan_)) {
      latent_.extend(last.latent);
      latent_.replace(*gradient);
    } else {
      noisy_ = true;
    }
    return estimate;
  }

  // The first half of a lattice is a lattice too, so their difference shows the error. The
  // difference before guards against a chance agreement.
  Estimate run_lattice(const Problem& problem, double safety, Gradient* gradient) {
    start(problem, chooser_.tilted(problem), gradient);
    extend(request_.draws / 4);
    double earlier_change = kInf;
    for (int64_t draws = request_.draws / 2;; draws *= 2) {
      const double before = simulator_.log_mean();
      extend(draws);
      const double log_p = simulator_.log_mean();
      const double change = log_p > -kInf ? abs(log_p - before) : kInf;
      const double guess = max(change, earlier_change / 8);
      if (meets(log_p, guess, request_.rtol * clamp(-log_p, 1, 50)) ||
          draws >= request_.max_draws) {
        if (gradient) simulator_.give_gradient(*gradient);
        const Estimate estimate = settle();
        return {estimate.log_p, estimate.error + safety * guess};
      }
      earlier_change = change;
    }
  }

  bool is_noisy() const { return noisy_; }
  bool rests_on_few_draws() const { return few_; }
  bool is_outdone() const { return outdone_; }
  double rough_error() const { return rough_error_; }

 private:
  // The draws of each group so far, how many of them the value is from, and those behind a
  // latent gradient.
  struct Extent {
    Range groups = kFirstGroup;
    int64_t draws = 0, for_value = 0, latent = 0;
  };

  void start(const Problem& problem, const Plan& plan, const Gradient* gradient) {
    plan_ = &plan;
    bound_.start(plan);
    extent_ = {};
    noisy_ = false;
    outdone_ = false;
    judging_ = gradient && request_.steady && !points_.is_table();
    wanted_ = Wanted::kValue;
    if (gradient) wanted_ = request_.second && !problem.singular ? Wanted::kAll : Wanted::kLimits;
    simulator_.start(plan, wanted_, request_.threaded ? runtime_.threads : 1);
  }

  // Brings each group to so many draws.
  void extend(int64_t draws) {
    if (judging_) simulator_.keep_half_of(draws * extent_.groups.size());
    simulator_.add({extent_.draws, draws}, extent_.groups);
    extent_.draws = draws;
  }

  Estimate estimate_by(const Aim& aim, int64_t draws) {
    if (request_.rtol > 0 && !points_.is_table()) return run_to_named_tolerance(draws);
    if (aim.tolerance == 0 || request_.draws) {
      extend(draws);
      return with_bound(settle());
    }
    if (aim.most_draws == 0) return with_bound(run_up_to(draws, aim));
    const int64_t most = max(draws, min(aim.most_draws, request_.max_draws));
    return run_to_tolerance(kLeastAimedDraws / kGroups, {aim.tolerance, most, aim.rival});
  }

  // For an estimate from the first group. Its bound takes the draws again under the other shifts.
  Estimate with_bound(Estimate estimate) {
    const bool bounds =
        request_.error || request_.rtol > 0 || (request_.wary && bound_.is_suspect());
    if (wanted_ != Wanted::kValue || !bounds || outdone_) return estimate;
    simulator_.add({0, extent_.draws}, kLaterGroups);
    const double error = bound_.of_mean(1, estimate.log_p);
    if (request_.rtol > 0 && !meets(estimate.log_p, error, request_.rtol))
      estimate.doubts |= kDrawsRanOut;
    estimate.error += max(error, bound_.behind_steps());
    return estimate;
  }

  // Takes so many draws of the first group, or half as many.
  Estimate run_up_to(int64_t most, const Aim& aim) {
    for (extent_.draws = most / 2;; extent_.draws = most) {
      if (judging_) simulator_.keep_half_of(extent_.draws);
      simulator_.add_half(most);
      const Estimate estimate = settle();
      if (gives_up(aim.rival, most) || extent_.draws == most || is_within(aim, estimate)) {
        return estimate;
      }
    }
  }

  Estimate run_to_named_tolerance(int64_t least_draws) {
    int64_t draws = 128;
    while (2 * draws * kGroups <= least_draws) draws *= 2;
    Estimate estimate = run_to_tolerance(draws, {request_.rtol, request_.max_draws});
    const double of_draws = estimate.error - bound_.round_off(estimate.log_p);
    if (!meets(estimate.log_p, of_draws, request_.rtol)) estimate.doubts |= kDrawsRanOut;
    return estimate;
  }

  // Every group counts towards the estimate. Only a power of two is a whole net.
  Estimate run_to_tolerance(int64_t draws, const Aim& aim) {
    extent_.groups = kAllGroups;
    for (;; draws *= 2) {
      extend(draws);
      Estimate estimate = settle();
      if (gives_up(aim.rival, aim.most_draws)) return estimate;
      if (2 * draws * kGroups > aim.most_draws || is_within(aim, estimate)) {
        estimate.error += max(bound_.of_mean(kGroups, estimate.log_p), bound_.behind_steps());
        return estimate;
      }
      bound_.remember_spread();
    }
  }

  // For the mean of all groups. Round-off takes its share of the tolerance first.
  bool is_within(const Aim& aim, const Estimate& estimate) {
    const double allowed = max(aim.tolerance - estimate.error, 0.1 * estimate.error);
    return !few_ && max(bound_.of_spread(kGroups), bound_.behind_steps()) <= allowed &&
           bound_.of_mean(kGroups, estimate.log_p) <= allowed;
  }

  // Whether the bound would still be above the rival's after the most draws.
  bool gives_up(double rival, int64_t most) {
    const double share = double(simulator_.count()) / double(most);
    const double in_the_end = bound_.of_spread(kGroups) * sqrt(share);
    outdone_ = share >= kLeastTellingShare && in_the_end > rival_margin(plan_->size) * rival;
    return outdone_;
  }

  // Near a singular matrix the integrand has steps, and their few draws carry the derivative.
  // Followers make kinks, not steps. Where some draws meet the steps, the gradient of half the
  // draws shows the noise.
  void differentiate(const Problem& problem, const Sites* sites, const Estimate& estimate,
                     int64_t care, Gradient& gradient) {
    simulator_.give_gradient(gradient);
    // Far out, a step that the draws miss is small beside the gradient.
    const double sd = estimate.log_p > kFarLogP ? plan_->least_sd() : 0;
    noisy_ = sd > 0 && sd < kNoisySd;
    if (!judging_ || !(estimate.log_p > -kInf)) return;
    const auto measure = [&] {
      simulator_.half_gradient(half_);
      return gauge_.measure(problem, gradient, half_, wanted_ == Wanted::kAll, runtime_);
    };
    const auto multiply = [&](int64_t ratio) {
      extend(ratio * extent_.draws);
      simulator_.give_gradient(gradient);
      return measure();
    };
    Noise noise = measure();
    const int64_t careful = care * default_draws(problem.size()) / simulator_.count();
    if (care > 1 && careful > 1 && noise.promised() > kCarefulChange) noise = multiply(careful);
    if (estimate.log_p > kDeepTail && take_latent(problem, sites, noise, gradient)) return;
    steady(noise, {simulator_.count(), kMostSteadyWork / plan_->size}, sd,
           [&] { return multiply(2); });
  }

  // Calls `redouble`, which gives the new noise, while that is too large and more draws may cure
  // it. `sd` is that of the integrand's steps, or 0.
  template <class F>
  void steady(Noise noise, Range allowed, double sd, F redouble) {
    const int64_t m = plan_->size - plan_->extra;
    const int64_t usual = max(allowed.begin, default_draws(m));
    const int64_t most = min(kMostSteadyRatio * usual, allowed.end);
    // Where no closed form stands by, more work is better than a warning.
    const int64_t last_resort =
        m < kLeastLatent ? 0 : min(kMostLatentWork / (m * m), kLastResortRatio * usual);
    for (int64_t draws = allowed.begin;; draws *= 2) {
      const double for_steps = sd > 0 ? kStepHits / (sd * double(draws)) : 0;
      const auto shortfall = [&](Change goal) {
        return max(for_steps, noise.over(goal)) / request_.slack;
      };
      // It takes at least that many times the draws, as the noise falls no faster.
      const auto reaches = [&](Change goal, int64_t budget) {
        return double(draws) * max(2.0, shortfall(goal)) <= double(budget);
      };
      noisy_ = !(shortfall(kNoisy) < 1);
      const bool for_steady = shortfall(kSteady) > 1 && reaches(kSteady, most);
      const bool for_rough = shortfall(kRough) > 1 && reaches(kNoisy, last_resort);
      if (!for_steady && !for_rough) return;
      noise = redouble();
    }
  }

  // Replaces a noisy pathwise gradient with that of latent.h, if this has clearly less noise.
  bool take_latent(const Problem& problem, const Sites* sites, const Noise& pathwise,
                   Gradient& gradient) {
    const double least = kLeastEntrySum / double(problem.size());
    const bool quiet = pathwise.by_part(least) < kLatentChange * request_.slack &&
                       pathwise.over(kRough) < request_.slack;
    if (problem.size() < kLeastLatent || quiet) return false;
    if (!latent_.start(problem, *plan_, sites, wanted_ == Wanted::kAll)) return false;
    Gradient whole;
    const auto redouble = [&] {
      latent_.give_gradient(half_);
      latent_.extend(2 * latent_.count());
      latent_.give_gradient(whole);
      return gauge_.measure(problem, whole, half_, wanted_ == Wanted::kAll, runtime_);
    };
    latent_.extend(simulator_.count() / 2);
    const Noise noise = redouble();
    if (!(kLatentMargin * noise.by_part(least) < pathwise.by_part(least))) return false;
    const int64_t most = kMostLatentWork / (plan_->size * plan_->size);
    steady(noise, {latent_.count(), most}, plan_->least_sd(), redouble);
    extent_.latent = latent_.count();
    latent_.replace(gradient);
    return true;
  }

  static bool meets(double log_p, double error, double rtol) {
    return log_p > -kInf && error <= rtol - 1e-13 * log_p;
  }

  // The estimate from the draws so far. Its error is the round-off.
  Estimate settle() {
    extent_.for_value = extent_.draws;
    const double log_p = min(simulator_.log_mean(), 0.0);
    const double effective = simulator_.effective_draws();
    few_ = effective < min(kFewEffective, kFewShare * double(simulator_.count()));
    rough_error_ = log_p > -kInf ? min(max(simulator_.last_change(), few_ / effective), 1.0) : 0;
    if (!(log_p > -kInf)) return {log_p, 0};
    Estimate estimate{log_p, bound_.round_off(log_p)};
    const bool harmless = log_p < kFarLogP && plan_->bound - log_p < -kHarmlessShare * log_p;
    if (few_ && !harmless) estimate.doubts |= kFewDraws;
    return estimate;
  }

  const Points& points_;
  const Request request_;
  const Runtime& runtime_;
  Chooser chooser_;
  Simulator simulator_;
  ErrorBound bound_;
  LatentGradient latent_;
  NoiseGauge gauge_;
  const Plan* plan_ = nullptr;
  Wanted wanted_ = Wanted::kValue;
  Extent extent_;
  bool judging_ = false, noisy_ = false;  // of the gradient's noise
  bool few_ = false, outdone_ = false;
  double rough_error_ = 0;
  Gradient half_;
};

Ghk::Ghk(const Points& points, const Request& request, const Runtime& runtime)
    : solver_(new Solver(points, request, runtime)) {}
Ghk::~Ghk() { delete solver_; }

Estimate Ghk::run(const Problem& problem, const Sites* sites, Gradient* gradient, int64_t care,
                  const Aim& aim) {
  return solver_->run(problem, sites, gradient, care, aim);
}
Estimate Ghk::run_nearby(const Problem& problem, const double* growth, Gradient* gradient) {
  return solver_->run_nearby(problem, growth, gradient);
}
Estimate Ghk::run_lattice(const Problem& problem, double safety, Gradient* gradient) {
  return solver_->run_lattice(problem, safety, gradient);
}
bool Ghk::is_noisy() const { return solver_->is_noisy(); }
bool Ghk::rests_on_few_draws() const { return solver_->rests_on_few_draws(); }
bool Ghk::is_outdone() const { return solver_->is_outdone(); }
double Ghk::rough_error() const { return solver_->rough_error(); }

}  // namespace tmn::TMN_TARGET
