#include "solvers/auto.h"

#include "problem/goal.h"
#include "solvers/exits.h"
#include "solvers/tuning.h"

namespace tmn::TMN_TARGET {
namespace {

double outside_mass(const Estimate& estimate) {
  return one_minus_exp_neg(Slim(-estimate.log_p))[0];
}

// 1 - |r| for the closest pair of components.
double least_gap(const Square& r) {
  V closest = 0;
  for (int64_t i = 1; i < r.size; ++i) {
    for (int64_t j = 0; j < i; j += kLanes) {
      closest = max(select(V::first_lanes(i - j), abs(V::load(r[i] + j)), 0), closest);
    }
  }
  return 1 - lane_max(closest);
}

// Whether every interval is as good as a half-line, and all point the same way along the first
// component.
bool is_aligned_orthant(const Problem& problem) {
  const auto side = [&](int64_t i) {
    return int(problem.x.low[i] < -kLinearRange) - int(problem.x.high[i] > kLinearRange);
  };
  for (int64_t i = 0; i < problem.size(); ++i) {
    if (!(side(i) * side(0) * problem.r[0][i] > 0)) return false;
  }
  return true;
}

}  // namespace

Auto::Auto(const BoxJob& job, const Points& points, Threads threads, const Runtime& runtime)
    : job_(job),
      points_(points),
      threads_(threads),
      runtime_(runtime),
      expansion_({.pairs = true,
                  .error = true,
                  .second = job.d_sigma.data != nullptr,
                  .convergence = job.paired ? kPairedConvergence : kAutoConvergence,
                  .goal = job.paired ? Goal{} : job.goal},
                 runtime),
      simulation_(job_, points, threads, runtime) {}

void Auto::solve(DenseRow* rows, int count) {
  Step steps[kLanes];
  const int capacity = Ep::capacity(rows->problem->size());
  for (int first = 0; first < count; first += capacity) {
    const int together = min(count - first, capacity);
    // A large row's nearby one is a group of its own, and may have been drawn with it already.
    const bool drawn = together == 1 && rows[first].nearby && !is_of_ep(steps[first - 1]);
    const bool fits = !drawn && !job_.precise;
    if (fits) expansion_.fit(rows + first, together);
    for (int k = first; k < first + together; ++k) {
      if (rows[k].nearby) {
        steps[k] = steps[k - 1];
        if (is_of_ep(steps[k])) expansion_.keep_unseen(k - first, steps[k] == kTriangles);
      } else {
        const bool paired = k + 1 < count && rows[k + 1].nearby;
        steps[k] = choose({rows + k, paired ? 2 : 1, k - first});
      }
    }
    if (fits) expansion_.finish(rows + first);
  }
  for (int k = 0; k < count; ++k) finish(rows[k], steps[k]);
}

Auto::Step Auto::choose(const Task& task) {
  Offer offer{kPairs, {0, kInf, kNotConverged}};
  if (!job_.precise) offer.estimate = expansion_.with_pairs(task.place);
  if (offer.estimate.doubts || !settles(task, offer)) {
    const double least = job_.complement ? kLeastSimulatedComplement : kLeastSimulatedOutside;
    if (log_union_bound(task.problem()) < log(least)) return solve_outside(task);
    const bool drawn = simulate(task, offer) == kDraws;
    if (outside_mass(drawn ? task.rows->estimate : offer.estimate) < least) {
      return solve_outside(task);
    }
    if (drawn) return kDraws;
    if (simulation_.is_factored()) expansion_.leave_gradient(task.place);
  }
  expansion_.keep(task.place, offer.estimate, offer.step == kTriangles);
  return offer.step;
}

// Steps 1 and 2.
bool Auto::settles(const Task& task, Offer& offer) {
  const int64_t m = task.problem().size();
  const double bound = offer.estimate.error;
  const double careful = careful_allowance(m, offer.estimate.log_p);
  const bool diverges = expansion_.diverges(task.place) && job_.goal.rtol <= kGradientRtol;
  offer.trusted = !diverges &&
                  !(task.count == 2 && bound > careful && gains_from_care(task.rows, runtime_)) &&
                  !is_better_drawn(task.problem(), offer.estimate);
  if (!offer.trusted) return false;
  const bool enough = meets(task, ep_allowance(m), offer.estimate);
  if (enough && bound <= tolerance(offer.estimate, pairs_allowance(m))) return true;

  offer.trusted = bound < most_for_triangles(m) && !task.problem().singular &&
                  least_gap(task.problem().r) >= kClosePair;
  const bool near_miss = bound <= kNearMiss * ep_allowance(m);
  const double allowance = max(triangle_allowance(m), near_miss ? ep_allowance(m) : 0);
  const bool promising = bound <= kMostGainOfTriangles * tolerance(offer.estimate, allowance);
  if (!offer.trusted || !promising) return enough;
  const Estimate corrected = expansion_.with_triangles(task.place);
  if (!(corrected.error < bound)) return enough;
  offer = {kTriangles, corrected};
  return meets(task, allowance, offer.estimate);
}

// May raise the estimate's bound.
bool Auto::meets(const Task& task, double allowance, Estimate& estimate) const {
  const double allowed = tolerance(estimate, allowance);
  if (!(estimate.error <= allowed) || !resolves_outside(task.problem(), estimate)) return false;
  if (const double gap = least_gap(task.problem().r); gap < kClosePair) {
    if (estimate.error > max(allowed * (gap / kClosePair), kHiddenByClosePair)) return false;
    estimate.error = max(estimate.error, kHiddenByClosePair);
  }
  return estimate.error <= allowed;
}

// Whether EP says enough of 1 - P. May raise the estimate's bound.
bool Auto::resolves_outside(const Problem& problem, Estimate& estimate) const {
  const double outside = outside_mass(estimate), rtol = job_.goal.rtol;
  if (rtol > 0 && !job_.complement) {
    if (outside > kLeastOutsideForEp) return true;
    estimate.error = max(estimate.error, exp(log_union_bound(problem)));
    return true;
  }
  const double relative = rtol > 0          ? rtol
                          : job_.complement ? kComplementRtol
                                            : kRoughComplementRtol;
  return outside > kLeastOutsideForEp && estimate.error * (1 - outside) <= relative * outside;
}

// In an orthant along a common factor EP's errors add up, while GHK's integral has only that one
// dimension. The accuracy table takes the digits that come so cheaply.
bool Auto::is_better_drawn(const Problem& problem, const Estimate& estimate) {
  const double drawn = max(kErrorWithFactor, allowed_error(job_.goal, estimate.log_p));
  if (job_.goal.rtol > 0 || estimate.error < drawn || !is_aligned_orthant(problem)) return false;
  return common_factor_.extend(problem, runtime_) &&
         common_factor_.share_left() <= kMostLeftByFactor;
}

// Step 3. Gives the offer's step if that stands.
Auto::Step Auto::simulate(const Task& task, Offer& offer) {
  const int64_t m = task.problem().size();
  Estimate& rival = offer.estimate;
  const bool fitted = !rival.doubts;
  const double table =
      is_better_drawn(task.problem(), rival) ? kErrorWithFactor : draws_allowance(m);
  const Aim aim{.tolerance = tolerance(rival, table),
                .most_draws = job_.goal.rtol > 0 ? most_draws(m) : 0,
                .rival = fitted && offer.trusted && !job_.complement ? rival.error : kInf};
  simulation_.draw(task.rows, task.count, fitted ? &expansion_.sites(task.place) : nullptr, aim);
  if (simulation_.is_outdone()) return offer.step;
  if (!fitted || rival.error >= kErrorOfFewDraws || !simulation_.rests_on_few_draws()) {
    simulation_.mend_gradients(task.rows, task.count);
    if (!fitted || !task.rows->gradient || job_.complement || !simulation_.is_swamped())
      return kDraws;
    // The value stays that of the draws, but the two of a pair must both be EP's.
    if (task.count == 1) rival = task.rows->estimate;
    rival.doubts |= kNoisyGradient;
    return offer.step;
  }
  const double allowed = kAllowancesForGradient * ep_allowance(m) - kRoundOffShare * rival.log_p;
  const bool diverges = expansion_.diverges(task.place) && rival.log_p > kDeepTail;
  const bool rough = diverges || rival.error > max(allowed, job_.goal.rtol);
  if (task.rows->gradient && rough && !simulation_.is_factored()) {
    rival.doubts |= kNoisyGradient;
  }
  return offer.step;
}

// Step 4.
Auto::Step Auto::solve_outside(const Task& task) {
  if (job_.paired) {
    // The solver below stops when it is accurate enough, which is not smooth.
    ExitSum(simulation_, 2).solve(task.rows, task.count);
  } else {
    task.rows->estimate = complement(task.problem()).run(task.problem(), task.rows->gradient);
  }
  return kOutside;
}

// GHK's own gradient is too noisy for the complement's promise under high correlations, so that
// comes from the faces.
void Auto::finish(DenseRow& row, Step step) {
  if ((step == kOutside) != job_.complement) take_complement(row);
  if (step != kDraws && !job_.complement) simulation_.mend_loadings(row);
  if (step != kDraws || !row.gradient || !job_.complement || job_.paired) return;
  if (outside_mass(row.estimate) < kLeastInsideForFaces) return;
  const Complement faces = complement(*row.problem);
  row.estimate.doubts = faces.run(*row.problem, row.gradient, row.estimate.log_p).doubts;
}

double Auto::tolerance(const Estimate& estimate, double table) const {
  const double rtol = job_.goal.rtol;
  if (rtol == 0) return max(table, estimate.doubts ? 0 : allowed_error(job_.goal, estimate.log_p));
  if (!job_.complement || !(estimate.error < kErrorOfFewDraws)) return rtol;
  // An error in a small P counts for little in log(1 - P).
  const double inside = exp(estimate.log_p + estimate.error);
  return clamp(rtol * (1 - inside) / inside, rtol, max(rtol, table));
}

Complement Auto::complement(const Problem& problem) const {
  double rtol = job_.complement ? kComplementRtol : kRoughComplementRtol;
  if (job_.goal.rtol > 0) {
    // An error in a small 1 - P counts for little in log P.
    const double outside = min(exp(log_union_bound(problem)), kLeastSimulatedOutside);
    const double odds = job_.complement ? 1 : outside / (1 - outside);
    rtol = min(job_.goal.rtol / odds, kLoosestComplementRtol);
  }
  const ComplementRequest request{.rtol = rtol,
                                  .value = job_.value != nullptr,
                                  .second = job_.d_sigma.data != nullptr,
                                  .threaded = threads_ == Threads::kShared};
  return Complement(points_, request, runtime_);
}

}  // namespace tmn::TMN_TARGET
