// The steps of a plan: the common factor, the order, and the tilt.
#include "ghk/plan.h"

#include "ghk/common_factor.h"
#include "ghk/order.h"
#include "ghk/tilt.h"
#include "problem/mode.h"

namespace tmn::TMN_TARGET {

using namespace ghk_tuning;

struct Planner::Parts {
  Plan plan;
  CommonFactor common_factor;
  Orderer orderer;
  Tilter tilter;
  Mode mode;
};

Planner::Planner() : parts_(new Parts) {}
Planner::~Planner() { delete parts_; }

const Plan& Planner::make(const Problem& problem, const PlanOptions& options,
                          const Runtime& runtime) {
  auto& [plan, common_factor, orderer, tilter, mode] = *parts_;
  const Problem* extended = nullptr;
  if (options.tilt && options.common_factor) extended = common_factor.extend(problem, runtime);
  const Problem& source = extended ? *extended : problem;
  plan.extra = extended ? 1 : 0;
  plan.extended = extended ? &extended->r : nullptr;
  orderer.arrange(source, options.ordering, nullptr, runtime, plan);
  tilter.forget();
  if (!options.tilt) return plan;
  const bool converged =
      tilter.solve(source, orderer.centre, Tilter::kFar, options.tolerance, runtime, plan);

  // Near a singular matrix, the greedy order can take a limit that binds too late for any tilt to
  // serve it, and Newton's method can start too far off.
  const bool stiff = plan.least_sd() < kStiffSd && (!converged || plan.bound < kStiffBound);
  if (!stiff || mode.find(source, runtime) != Mode::kFound) return plan;
  orderer.arrange(source, options.ordering, mode.side, runtime, plan);
  double* start = orderer.centre;
  for (int64_t i = 0; i < plan.size; ++i) {
    const int64_t k = plan.order[i];
    const double sd = softened_sd(plan, i);
    start[i] = mode.point[k] - sd * sd * mode.pull[k];
  }
  tilter.solve(source, start, Tilter::kNear, options.tolerance, runtime, plan);
  return plan;
}

// By hand: each stage below has this share of the last one's s.
constexpr double kSofteningStep = 0.3;

// Newton's method can stall where conditional sds are small. So this follows the saddle point of
// r + s^2 I as s falls to 0.
const Plan& Planner::make_tight(const Problem& problem, double tolerance, const Runtime& runtime) {
  auto& [plan, common_factor, orderer, tilter, mode] = *parts_;
  const double usual = make(problem, {.tolerance = tolerance}, runtime).bound;
  if (plan.least_sd() >= kStiffSd) return plan;
  orderer.arrange(problem, kOrderMean, nullptr, runtime, plan);
  double* shifts = orderer.centre.zeros(padded(plan.size));
  for (double s = 1; s > max(kSofteningStep * plan.least_sd(), 1e-8); s *= kSofteningStep) {
    tilter.approach(problem, s, shifts, runtime, plan);
  }
  tilter.solve(problem, shifts, Tilter::kNear, tolerance, runtime, plan);
  return plan.bound < usual + 0.1 ? plan : make(problem, {.tolerance = tolerance}, runtime);
}

const Plan& Planner::follow(const Problem& problem, const Runtime& runtime) {
  Plan& plan = parts_->plan;
  const Problem& source = plan.extra ? parts_->common_factor.follow(problem) : problem;
  parts_->orderer.follow(source, runtime, plan);
  parts_->tilter.follow(source, runtime, plan);
  return plan;
}

bool Planner::finds_common_factor(const Problem& problem, const Runtime& runtime) {
  return parts_->common_factor.extend(problem, runtime) != nullptr;
}

}  // namespace tmn::TMN_TARGET
