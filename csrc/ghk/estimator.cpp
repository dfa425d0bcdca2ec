// The GHK estimate of one row is the mean weight of its draws. The same points under independent
// random shifts show its error (Cranley and Patterson 1976).
#include "ghk/estimator.h"

#include "ghk/bound.h"
#include "ghk/choice.h"
#include "ghk/steadier.h"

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
        steadier_(points, request_, simulator_, runtime) {}

  Estimate run(const Problem& problem, const Sites* sites, Gradient* gradient, int64_t care,
               const Aim& aim) {
    const int64_t draws = request_.draws ? request_.draws : default_draws(problem.size());
    start(problem, chooser_.best(problem, sites, likely_draws(aim, draws)), gradient);
    const Estimate estimate = estimate_by(aim, draws);
    if (!gradient || outdone_) return estimate;
    const DrawnRow row{problem, *plan_, sites, estimate.log_p, wanted_ == Wanted::kAll};
    steadier_.take(row, *gradient);
    if (judging_ && estimate.log_p > -kInf) {
      steadier_.steady(row, care, *gradient, [&](int64_t ratio) { extend(ratio * extent_.draws); });
    }
    return estimate;
  }

  Estimate run_nearby(const Problem& problem, const double* growth, Gradient* gradient) {
    const Extent last = extent_;
    start(problem, chooser_.follow(problem, growth, *plan_), gradient);
    judging_ = false;
    extent_.groups = last.groups;
    extend(last.for_value);
    const Estimate estimate = settle();
    if (last.draws > last.for_value) extend(last.draws);
    if (gradient) steadier_.follow(problem, *plan_, *gradient);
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

  bool is_noisy() const { return steadier_.is_noisy(); }
  double step_sd() const { return steadier_.step_sd(); }
  double noise() const { return steadier_.noise(); }
  bool rests_on_few_draws() const { return few_; }
  bool is_outdone() const { return outdone_; }
  double rough_error() const { return rough_error_; }

 private:
  // The draws of each group so far, and how many of them the value is from.
  struct Extent {
    Range groups = kFirstGroup;
    int64_t draws = 0, for_value = 0;
  };

  int64_t likely_draws(const Aim& aim, int64_t first) const {
    const double tolerance = aim.most_draws > 0 ? aim.tolerance : request_.rtol;
    return tolerance > 0 && tolerance < kLongRunTolerance ? max(first, kLongRun) : first;
  }

  void start(const Problem& problem, const Plan& plan, const Gradient* gradient) {
    plan_ = &plan;
    bound_.start(plan);
    extent_ = {};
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
    if (aim.most_draws == 0) return with_bound(persist(run_up_to(draws, aim), draws));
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

  // A small row whose `usual` draws are far from enough takes more, which cost it little.
  Estimate persist(Estimate estimate, int64_t usual) {
    const int64_t most = plan_->size <= kMostPersistentSize ? kMostPersistentRatio * usual : 0;
    while (!outdone_ && !few_ && extent_.draws < most && bound_.of_spread(kGroups) > kRoughBound) {
      extend(2 * extent_.draws);
      estimate = settle();
    }
    return estimate;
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
  Steadier steadier_;
  const Plan* plan_ = nullptr;
  Wanted wanted_ = Wanted::kValue;
  Extent extent_;
  bool judging_ = false;  // the gradient's noise
  bool few_ = false, outdone_ = false;
  double rough_error_ = 0;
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
bool Ghk::has_step_within(double sd) const {
  return solver_->step_sd() > 0 && solver_->step_sd() < sd;
}
double Ghk::noise() const { return solver_->noise(); }
bool Ghk::rests_on_few_draws() const { return solver_->rests_on_few_draws(); }
bool Ghk::is_outdone() const { return solver_->is_outdone(); }
double Ghk::rough_error() const { return solver_->rough_error(); }

}  // namespace tmn::TMN_TARGET
