// The GHK estimate of one row is the mean weight of its draws. The same points under independent
// random shifts show its error (Cranley and Patterson 1976).
#include "ghk/estimator.h"

#include "ghk/simulator.h"

namespace tmn::TMN_TARGET {

using namespace ghk_tuning;

class Ghk::Solver {
 public:
  Solver(const Points& points, const Request& request, const Runtime& runtime)
      : points_(points), request_(request), runtime_(runtime), simulator_(points, runtime) {}

  Estimate run(const Problem& problem, Gradient* gradient) {
    start(problem, gradient);
    const int64_t draws = request_.draws ? request_.draws : default_draws(problem.size());
    if (request_.rtol > 0 && !points_.is_table()) return run_to_tolerance(draws, gradient);
    simulator_.add({0, draws}, kFirstGroup);
    Estimate estimate = finish(gradient);
    if (gradient || !(request_.error || request_.rtol > 0)) return estimate;
    simulator_.add({0, draws}, kLaterGroups);
    const double error = error_of_mean(1, estimate.log_p);
    estimate.capped = request_.rtol > 0 && !meets(estimate.log_p, error, request_.rtol);
    estimate.error += error;
    return estimate;
  }

  // The first half of a lattice is a lattice too, so their difference shows the error. The
  // difference before guards against a chance agreement.
  Estimate run_lattice(const Problem& problem, double safety, Gradient* gradient) {
    start(problem, gradient);
    simulator_.add({0, request_.draws / 4}, kFirstGroup);
    double earlier_change = kInf;
    for (int64_t draws = request_.draws / 2;; draws *= 2) {
      const double before = simulator_.log_mean();
      simulator_.add({draws / 2, draws}, kFirstGroup);
      const double log_p = simulator_.log_mean();
      const double change = log_p > -kInf ? abs(log_p - before) : kInf;
      const double guess = max(change, earlier_change / 8);
      if (meets(log_p, guess, request_.rtol * clamp(-log_p, 1, 50)) ||
          draws >= request_.max_draws) {
        Estimate estimate = finish(gradient);
        estimate.error += safety * guess;
        return estimate;
      }
      earlier_change = change;
    }
  }

  // Near a singular matrix the integrand has steps, and their few draws carry the derivative.
  // Followers make kinks, not steps.
  bool is_noisy(const Estimate& estimate) const {
    const double sd = plan_->least_sd();
    return sd > 0 && sd < kNoisySd && estimate.log_p > kNoisyLogP;
  }

 private:
  void start(const Problem& problem, const Gradient* gradient) {
    const PlanOptions options{.ordering = request_.ordering,
                              .tilt = request_.tilt,
                              .tolerance = kTiltTolerance,
                              .common_factor = points_.has_spare_axis(problem.size())};
    plan_ = &planner_.make(problem, options, runtime_);
    Wanted wanted = Wanted::kValue;
    if (gradient) wanted = request_.second && !problem.singular ? Wanted::kAll : Wanted::kLimits;
    simulator_.start(*plan_, wanted, request_.threaded ? runtime_.threads : 1);
  }

  // Every group counts towards the estimate. Only a power of two is a whole net.
  Estimate run_to_tolerance(int64_t least_draws, Gradient* gradient) {
    Range draws{0, 128};
    while (2 * draws.end * kGroups <= least_draws) draws.end *= 2;
    for (;; draws = {draws.end, 2 * draws.end}) {
      simulator_.add(draws, kAllGroups);
      const double log_p = simulator_.log_mean();
      const double error = error_of_mean(kGroups, log_p);
      const bool met = meets(log_p, error, request_.rtol);
      if (met || 2 * draws.end * kGroups > request_.max_draws) {
        Estimate estimate = finish(gradient);
        estimate.error += error;
        estimate.capped = !met;
        return estimate;
      }
    }
  }

  // A bound on the error of `log_p`, which is from the mean of so many groups.
  double error_of_mean(int groups, double log_p) const {
    const double one_group = kBoundSds * simulator_.group_sd();
    if (one_group < kDominatedError) return one_group / sqrt(groups);
    // Where a few draws carry all the weight, only the largest possible weight bounds P.
    return max(one_group, plan_->bound - log_p);
  }

  static bool meets(double log_p, double error, double rtol) {
    return log_p > -kInf && error <= rtol - 1e-13 * log_p;
  }

  // Its error is the round-off alone, which a small pivot magnifies.
  Estimate finish(Gradient* gradient) {
    if (gradient) simulator_.give_gradient(*gradient);
    double pivot = 1;
    for (int64_t i = 0; i < plan_->size; ++i) pivot = min(abs(plan_->scale[i]), pivot);
    const double log_p = min(simulator_.log_mean(), 0.0);
    return {log_p, log_p > -kInf ? -1e-15 * log_p / (pivot * pivot) : 0};
  }

  const Points& points_;
  const Request request_;
  const Runtime& runtime_;
  Planner planner_;
  const Plan* plan_ = nullptr;
  Simulator simulator_;
};

Ghk::Ghk(const Points& points, const Request& request, const Runtime& runtime)
    : solver_(new Solver(points, request, runtime)) {}
Ghk::~Ghk() { delete solver_; }

Estimate Ghk::run(const Problem& problem, Gradient* gradient) {
  return solver_->run(problem, gradient);
}
Estimate Ghk::run_lattice(const Problem& problem, double safety, Gradient* gradient) {
  return solver_->run_lattice(problem, safety, gradient);
}
bool Ghk::is_noisy(const Estimate& estimate) const { return solver_->is_noisy(estimate); }

}  // namespace tmn::TMN_TARGET
