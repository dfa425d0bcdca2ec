#include "solvers/auto.h"

#include "solvers/tuning.h"

namespace tmn::TMN_TARGET {
namespace {

double outside_mass(const Estimate& estimate) {
  return one_minus_exp_neg(Slim(-estimate.log_p))[0];
}

bool is_accurate(const DenseRow& row, double outside_rtol) {
  const Estimate& estimate = row.estimate;
  if (!(estimate.error <= ep_allowance(row.problem->size()))) return false;
  const double outside = outside_mass(estimate);
  return outside_rtol == kInf ||
         (outside > kLeastOutsideForEp && estimate.error * (1 - outside) <= outside_rtol * outside);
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

Cascade::Cascade(const BoxJob& job, const Points& points, Threads threads, const Runtime& runtime)
    : job_(job),
      runtime_(runtime),
      ep_({.pairs = true,
           .error = true,
           .second = job.d_sigma.data != nullptr,
           .convergence = job.paired ? kPairedConvergence : kAutoConvergence},
          runtime),
      simulation_(job, points, threads, runtime) {}

bool Cascade::settles(DenseRow* rows, bool paired, double outside_rtol) {
  DenseRow& row = *rows;
  if (!is_accurate(row, outside_rtol)) return false;
  const int64_t m = row.problem->size();
  if (const double gap = least_gap(row.problem->r); gap < kClosePair) {
    const double allowed = max(ep_allowance(m) * (gap / kClosePair), kHiddenByClosePair);
    if (row.estimate.error > allowed) return false;
    row.estimate.error = max(row.estimate.error, kHiddenByClosePair);
  }
  const bool marginal = row.estimate.error > kCarefulAllowance * ep_allowance(m);
  if (paired && marginal && m <= kMostWithCarefulAllowance && gains_from_care(rows, runtime_)) {
    return false;
  }
  if (row.estimate.error < kErrorWithFactor || !is_aligned_orthant(*row.problem)) return true;
  return !common_factor_.extend(*row.problem, runtime_) ||
         common_factor_.share_left() > kMostLeftByFactor;
}

void Cascade::propagate(DenseRow* rows, int count, double outside_rtol, bool* settled) {
  fill(settled, count, false);
  fill(fitted_, count, false);
  const int capacity = Ep::capacity(rows->problem->size());
  for (int first = 0; first < count && !job_.precise; first += capacity) {
    const int together = min(count - first, capacity);
    DenseRow trials[kLanes];
    copy(trials, rows + first, together);
    ep_.estimate(trials, together);
    for (int k = 0; k < together; ++k) {
      const int place = first + k;
      const bool paired = k + 1 < together && trials[k + 1].nearby;
      settled[place] =
          rows[place].nearby ? settled[place - 1] : settles(trials + k, paired, outside_rtol);
      if (settled[place]) continue;
      trials[k].gradient = nullptr;
      fitted_[place] = !trials[k].estimate.doubts;
      ep_.read_sites(trials, k, sites_[place]);
    }
    ep_.differentiate(trials, together);
    for (int k = 0; k < together; ++k) rows[first + k].estimate = trials[k].estimate;
  }
}

void Cascade::simulate(DenseRow* rows, int count, int place) {
  const bool ep_serves = fitted_[place] && rows->estimate.error < kErrorOfFewDraws;
  simulation_.draw(rows, count, fitted_[place] ? sites_ + place : nullptr);
  if (!ep_serves || !simulation_.rests_on_few_draws()) {
    return simulation_.mend_gradients(rows, count);
  }
  ep_.solve(rows, count);
  const double allowed = kAllowancesForGradient * ep_allowance(rows->problem->size());
  if (rows->gradient && rows->estimate.error > allowed - kRoundOffShare * rows->estimate.log_p) {
    rows->estimate.doubts |= kNoisyGradient;
  }
}

void Cascade::solve(DenseRow* rows, int count) {
  bool settled[kLanes];
  propagate(rows, count, kInf, settled);
  for_each_pair(rows, count, [&](DenseRow* pair, int together) {
    if (!settled[pair - rows]) simulate(pair, together, int(pair - rows));
  });
}

Auto::Auto(const BoxJob& job, const Points& points, Threads threads, const Runtime& runtime)
    : job_(job),
      points_(points),
      threads_(threads),
      runtime_(runtime),
      cascade_(job, points, threads, runtime) {}

void Auto::solve(DenseRow* rows, int count) {
  const double least = job_.complement ? kLeastSimulatedComplement : kLeastSimulatedOutside;
  bool settled[kLanes];
  cascade_.propagate(rows, count, job_.complement ? kComplementRtol : kRoughComplementRtol,
                     settled);
  for_each_pair(rows, count, [&](DenseRow* pair, int together) {
    bool from_outside = false;
    if (!settled[pair - rows]) {
      from_outside = log_union_bound(*pair->problem) < log(least);
      if (!from_outside) cascade_.simulate(pair, together, int(pair - rows));
      from_outside = from_outside || outside_mass(pair->estimate) < least;
    }
    if (from_outside) solve_outside(pair, together);
    for (int k = 0; k < together && from_outside != job_.complement; ++k) take_complement(pair[k]);
    const bool pathwise = pair->gradient && !settled[pair - rows] && !from_outside;
    if (pathwise && job_.complement && !job_.paired) differentiate_by_faces(*pair);
  });
}

void Auto::solve_outside(DenseRow* rows, int count) {
  if (job_.paired) {
    // The solver below stops when it is accurate enough, which is not smooth.
    Simulation simulation(job_, points_, threads_, runtime_);
    ExitSum(simulation, 2).solve(rows, count);
    return;
  }
  rows->estimate = complement().run(*rows->problem, rows->gradient);
}

void Auto::differentiate_by_faces(DenseRow& row) {
  if (outside_mass(row.estimate) < kLeastInsideForFaces) return;
  row.estimate.doubts = complement().run(*row.problem, row.gradient, row.estimate.log_p).doubts;
}

Complement Auto::complement() const {
  const ComplementRequest request{.rtol = job_.complement ? kComplementRtol : kRoughComplementRtol,
                                  .second = job_.d_sigma.data != nullptr,
                                  .threaded = threads_ == Threads::kShared};
  return Complement(points_, request, runtime_);
}

}  // namespace tmn::TMN_TARGET
