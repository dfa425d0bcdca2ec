#include "lowrank/solver.h"

namespace tmn::TMN_TARGET::lowrank {
namespace {

// Whether the pairs cost less than the first draws would. A mass costs about 40 multiply-adds.
bool pairs_are_cheap(const FactorRow& row) {
  return Pairs::cost(row.count, row.rank()) < 4 * tuning::kFirstPairs * (row.rank() + 40);
}

Budget automatic_budget(int64_t first, double ep_error) {
  const double tolerance = clamp(0.5 * ep_error, tuning::kEpTolerance, tuning::kDrawTolerance);
  return {first, tuning::kAutoPairs, tolerance, tuning::kPilotPairs};
}

// The mean of two independent estimates, weighted by their inverse squared errors.
Estimate pooled(const Estimate& ep, const Estimate& drawn) {
  if (!is_finite(ep.error)) return drawn;
  if (drawn.doubts && drawn.error <= ep.error) return drawn;
  if (drawn.doubts) return {ep.log_p, ep.error, ep.error < 1 ? 0 : drawn.doubts};
  const double share =
      drawn.error * drawn.error / (drawn.error * drawn.error + ep.error * ep.error);
  return {drawn.log_p + share * (ep.log_p - drawn.log_p),
          drawn.error + share * (ep.error - drawn.error)};
}

// Cornish and Fisher's (1938) normal score of a limit, for standardised cumulants.
V corrected(V limit, const Orders& cumulants) {
  const V x = clamp(limit, -4, 4);
  return limit - cumulants.third * fma(x, x, -1) * (1. / 6) -
         cumulants.fourth * x * fma(x, x, -3) * (1. / 24);
}

TMN_OUTLINE V mass_of(const Interval<V>& x) {
  const ScaledMass<V> mass = scaled_mass(x);
  return mass.scale * exp(-0.5 * mass.distance * mass.distance);
}

}  // namespace

Estimate FactorSolver::hand_over() {
  source_ = kHandedOver;
  return {0, 0};
}

double FactorSolver::residual() const {
  return wishes_.care == kPrecise ? tuning::kSmoothResidual : tuning::kAutoResidual;
}

Estimate FactorSolver::propagate(const FactorRow& row, double residual, bool with_pairs) {
  source_ = kSites;
  residual_ = residual;
  with_pairs_ = with_pairs;
  converged_ = sites_.fit(row, residual, runtime_);
  Estimate estimate{.log_p = sites_.log_p(), .error = row.rank() ? kInf : 0, .rule = kPropagation};
  if (with_pairs) {
    pairs_.sum(row, sites_, runtime_);
    estimate.log_p += pairs_.correction;
    estimate.error = pairs_.error;
  }
  if (converged_) return estimate;
  return {estimate.log_p, kInf, kNotConverged, kPropagation};
}

Estimate FactorSolver::quadrature(const FactorRow* queries) {
  source_ = kNodes;
  Estimate estimate;
  if (!lattice_rule(sites_, queries, cloud_, estimate, runtime_)) {
    estimate = panel_rule(sites_, cloud_);
  }
  estimate.rule = kQuadrature;
  return estimate;
}

Estimate FactorSolver::draw_about_sites(const FactorRow& row, Budget budget) {
  source_ = kGuidedDraws;
  guide_.start(row, sites_, !is_smooth(), runtime_);
  Estimate estimate = guide_.draw(points_, budget, cloud_);
  for (int round = 1; cloud_.size() == 2 * budget.pilot && estimate.error > tuning::kPoorPilot;
       ++round) {
    const bool moved = guide_.refit(points_, cloud_, runtime_);
    if (!moved || round == tuning::kRefits) budget.pilot = 0;
    estimate = guide_.draw(points_, budget, cloud_);
  }
  // A few draws hold all the weight, and their spread says nothing of what was missed.
  if (!(estimate.error < 1)) {
    estimate.error += abs(estimate.log_p - sites_.log_p());
    estimate.doubts = kFewDraws;
  }
  return estimate;
}

Estimate FactorSolver::automatic(const FactorRow& row, bool slopes_only) {
  if (row.rank() <= 2) {
    const Estimate rough = propagate(row, tuning::kGuideResidual, false);
    if (row.rank() > 0 && rough.log_p > tuning::kFarLogP) return quadrature(nullptr);
    return propagate(row, residual(), true);
  }
  if (row.rank() > row.count) return hand_over();
  const Estimate ep = propagate(row, residual(), pairs_are_cheap(row));
  const bool small_beside_slopes = ep.error <= -tuning::kEpGradientShare * ep.log_p;
  if (ep.log_p < tuning::kFarLogP) return ep;
  if (ep.error <= tuning::kEpTolerance) {
    const bool demanding = wishes_.care == kPrecise || sites_.sharpness() > tuning::kSharpForEdges;
    if (demanding && !small_beside_slopes) source_ = kEdges;
    return ep;
  }
  const int64_t few = max(tuning::kFewComponents, tuning::kFewPerFactor * row.rank());
  if (row.count <= min(few, tuning::kMaxDenseComponents)) return hand_over();
  const bool ep_slopes = small_beside_slopes &&
                         ep.error <= tuning::kEpGradientTolerance[wishes_.care] &&
                         sites_.sharpness() < tuning::kEpGradientSharpness;
  if (ep_slopes && slopes_only) return ep;
  const Estimate drawn = draw_about_sites(row, automatic_budget(tuning::kFirstPairs, ep.error));
  const bool poor = drawn.error > tuning::kPoorDraws && row.count <= tuning::kMaxDenseComponents;
  if (poor && !(slopes_only && converged_)) return hand_over();
  if (ep_slopes) source_ = kSites;
  return pooled(ep, drawn);
}

// GHK's options, where it is the method; otherwise these.
Budget FactorSolver::own_budget(int64_t usual, int64_t most, double tolerance) const {
  if (wishes_.solver != kGhk) return {usual, most, tolerance};
  const int64_t first = options_.draws ? options_.draws : usual;
  return {first, options_.rtol > 0 ? options_.max_draws : first, options_.rtol};
}

Estimate FactorSolver::simulate(const FactorRow& row) {
  const Budget budget = own_budget(tuning::kGhkPairs, 0, 0);
  if (options_.tilt) {
    const Estimate ep = propagate(row, residual(), false);
    if (ep.log_p < tuning::kFarLogP) return propagate(row, residual(), true);
    return draw_about_sites(row, budget);
  }
  source_ = kPriorDraws;
  guide_.start_from_prior(row.rank());
  Estimate estimate = guide_.draw(points_, budget, cloud_);
  if (!(estimate.error < 1)) estimate.doubts = kFewDraws;
  if (estimate.doubts && wishes_.error) {
    sites_.fit(row, tuning::kGuideResidual, runtime_);
    estimate.error += abs(estimate.log_p - sites_.log_p());
  }
  return estimate;
}

Estimate FactorSolver::inside(const FactorRow& row, bool slopes_only) {
  Estimate estimate;
  if (wishes_.solver == kAuto) {
    estimate = automatic(row, slopes_only);
  } else if (wishes_.solver == kGhk) {
    estimate = simulate(row);
    if (options_.rtol > 0 && estimate.error > options_.rtol) estimate.doubts |= kDrawsRanOut;
  } else {
    estimate = propagate(row, tuning::kSmoothResidual, wishes_.solver == kEpWithPairs);
    if (wishes_.solver == kEp && wishes_.error && converged_) {
      pairs_.sum(row, sites_, runtime_);
      estimate.error = abs(pairs_.correction) + pairs_.error;
    }
  }
  estimate.log_p = min(0.0, estimate.log_p);
  estimate.error += 1e-12 - 1e-14 * estimate.log_p;
  const bool has_sites = source_ != kHandedOver && source_ != kPriorDraws;
  if (has_sites && sites_.is_impossible(row)) estimate = {-kInf, 0, 0, estimate.rule};
  base_ = estimate;
  return estimate;
}

Estimate FactorSolver::complement_of(const Estimate& p) {
  const double log_q = log(one_minus_exp_neg(Slim(-p.log_p))[0]), odds = exp(p.log_p - log_q);
  scale_ = -odds;
  return {log_q, odds > 0 ? odds * p.error : 0, p.doubts, p.rule};
}

Estimate FactorSolver::outside(const FactorRow& row) {
  const double log_bound = union_.prepare(row);
  const bool exact = row.rank() == 0 || (wishes_.solver == kAuto && row.rank() <= 2);
  if (log_bound > (exact ? tuning::kLeastExactComplement : -kLn2)) {
    if (exact) cloud_.start(row, kPrecise);
    const Estimate p = inside(row, /*slopes_only=*/false);
    if (is_handed_over()) return p;
    const Estimate q = complement_of(p);
    if (q.log_p > p.log_p || q.error < tuning::kComplementTolerance) return q;
  }
  const Budget budget =
      own_budget(tuning::kUnionDraws, tuning::kMaxUnionDraws, tuning::kUnionTolerance);
  Estimate estimate = union_.draw(points_, budget, cloud_);
  if (wishes_.solver == kGhk && options_.rtol > 0 && estimate.error > options_.rtol) {
    estimate.doubts = kDrawsRanOut;
  }
  source_ = kEdges;
  by_union_ = true;
  scale_ = 1;
  estimate.log_p = min(0.0, estimate.log_p);
  base_ = estimate;
  return estimate;
}

Estimate FactorSolver::solve(const FactorRow& row) {
  cloud_.start(row, wishes_.care);
  scale_ = 1;
  by_union_ = false;
  return wishes_.complement ? outside(row) : inside(row, wishes_.slopes_only);
}

void FactorSolver::answer(const FactorRow& row, const FactorRow& queries, V* probabilities) {
  const int64_t rank = row.rank();
  cloud_.start(row);
  const bool with_pairs = pairs_are_cheap(row);
  const bool far = propagate(row, tuning::kAutoResidual, with_pairs).log_p < tuning::kFarLogP;
  const double allowed = tuning::kNormalEnough[min<int64_t>(rank, 3)];
  if (far || (with_pairs && converged_ && pairs_.departure <= allowed)) {
    Buffer<V> e(rank);
    for (int64_t block = 0; block < queries.blocks(); ++block) {
      sites_.q.whiten(queries.slopes[block], e);
      const V inverse_sd = 1.0 / sqrt(1.0 + inner(e, e, rank));
      for (int64_t a = 0; a < rank; ++a) e[a] *= inverse_sd;
      const Orders cumulants = far ? Orders{0, 0} : pairs_.cumulants_along(e);
      const Interval<V> x = shifted(queries.x[block], queries.slopes.times(block, sites_.q.centre));
      const V low = corrected(x.low * inverse_sd, cumulants);
      const V high = corrected(x.high * inverse_sd, cumulants);
      const V width = x.width * inverse_sd;
      probabilities[block] = mass_of({low, high, select(width > 1e-8, high - low, width)});
    }
    return;
  }
  if (rank <= 2) {
    quadrature(&queries);
  } else {
    draw_about_sites(row, automatic_budget(tuning::kPilotPairs, kInf));
  }
  fill<V>(probabilities, queries.blocks(), 0);
  cloud_.average(0, cloud_.size(), [&](const double* z, double share) {
    if (queries.count > 10000) runtime_.poll();
    for (int64_t block = 0; block < queries.blocks(); ++block) {
      probabilities[block] +=
          share * mass_of(shifted(queries.x[block], queries.slopes.times(block, z)));
    }
  });
}

}  // namespace tmn::TMN_TARGET::lowrank
