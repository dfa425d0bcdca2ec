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
  if (drawn.doubts) return ep.error < drawn.error ? ep : drawn;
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

Estimate FactorSolver::propagate(const FactorRow& row, double residual, bool with_pairs) {
  rule_ = kPropagation;
  residual_ = residual;
  converged_ = sites_.fit(row, residual, runtime_);
  source_ = with_pairs ? kSitesAndPairs : kSites;
  Estimate estimate{sites_.log_p(), row.rank() == 0 ? 0 : kInf};
  if (with_pairs) {
    pairs_.sum(row, sites_, runtime_);
    estimate = {estimate.log_p + pairs_.correction, pairs_.error};
  }
  if (!converged_) estimate = {.log_p = estimate.log_p, .error = kInf, .doubts = kNotConverged};
  return estimate;
}

Estimate FactorSolver::quadrature(const FactorRow* queries) {
  source_ = kCloud;
  rule_ = kQuadrature;
  Estimate estimate;
  if (lattice_rule(sites_, queries, cloud_, estimate, runtime_)) return estimate;
  return panel_rule(sites_, cloud_);
}

Estimate FactorSolver::draw_about_sites(Budget budget) {
  rule_ = kSimulation;
  guide_.start(&sites_, sites_.whitened.rank);
  Estimate estimate = guide_.draw(points_, budget, cloud_);
  for (int round = 1; cloud_.size() == 2 * budget.pilot && estimate.error > tuning::kPoorPilot;
       ++round) {
    guide_.refit(cloud_, runtime_);
    if (round == tuning::kRefits) budget.pilot = 0;
    estimate = guide_.draw(points_, budget, cloud_);
  }
  // A few draws hold all the weight, and their spread says nothing of what was missed.
  if (!(estimate.error < 1)) {
    estimate.error += abs(estimate.log_p - sites_.log_p());
    estimate.doubts = kFewDraws;
  }
  // The draws' gradient for a limit comes from the few that lie within the noise of its edge.
  const double edge_draws = double(cloud_.size()) / sqrt(1 + sites_.sharpness());
  const bool sharp = sites_.sharpness() > 1 && edge_draws < tuning::kLeastEdgeDraws;
  source_ = converged_ && sharp ? kSites : kCloud;
  return estimate;
}

Estimate FactorSolver::automatic(const FactorRow& row, bool slopes_only) {
  if (row.rank() <= 2) {
    const Estimate rough = propagate(row, tuning::kGuideResidual, false);
    if (row.rank() > 0 && rough.log_p > tuning::kFarLogP) return quadrature(nullptr);
    return propagate(row, tuning::kAutoResidual, true);
  }
  if (row.rank() > row.count) return hand_over();
  const Estimate ep = propagate(row, tuning::kAutoResidual, pairs_are_cheap(row));
  const Source ep_source = source_;
  if (ep.error <= tuning::kEpTolerance || ep.log_p < tuning::kFarLogP) return ep;
  const int64_t few = max(tuning::kFewComponents, tuning::kFewPerFactor * row.rank());
  if (row.count <= min(few, tuning::kMaxDenseComponents)) return hand_over();
  const bool ep_slopes =
      ep.error <= tuning::kEpGradientTolerance && sites_.sharpness() < tuning::kEpGradientSharpness;
  if (ep_slopes && slopes_only) return ep;
  const Estimate drawn = draw_about_sites(automatic_budget(tuning::kFirstPairs, ep.error));
  const bool poor = drawn.error > tuning::kPoorDraws && row.count <= tuning::kMaxDenseComponents;
  if (poor && !(slopes_only && converged_)) return hand_over();
  if (ep_slopes || source_ == kSites || ep.error < drawn.error) source_ = ep_source;
  return pooled(ep, drawn);
}

// GHK's options, where it is the method; otherwise these.
Budget FactorSolver::own_budget(int64_t usual, int64_t most, double tolerance) const {
  if (solver_ != kGhk) return {usual, most, tolerance};
  const int64_t first = options_.draws ? options_.draws : usual;
  return {first, options_.rtol > 0 ? options_.max_draws : first, options_.rtol};
}

Estimate FactorSolver::simulate(const FactorRow& row) {
  const Budget budget = own_budget(tuning::kGhkPairs, 0, 0);
  source_ = kCloud;
  if (options_.tilt) {
    const Estimate ep = propagate(row, tuning::kAutoResidual, false);
    if (ep.log_p < tuning::kFarLogP) return propagate(row, tuning::kAutoResidual, true);
    return draw_about_sites(budget);
  }
  rule_ = kSimulation;
  guide_.start(nullptr, row.rank());
  Estimate estimate = guide_.draw(points_, budget, cloud_);
  if (!(estimate.error < 1)) estimate.doubts = kFewDraws;
  if (estimate.doubts && with_error_) {
    sites_.fit(row, tuning::kGuideResidual, runtime_);
    estimate.error += abs(estimate.log_p - sites_.log_p());
  }
  return estimate;
}

Estimate FactorSolver::inside(const FactorRow& row, bool slopes_only) {
  cloud_.start(row);
  scale_ = 1;
  Estimate estimate;
  if (solver_ == kAuto) {
    estimate = automatic(row, slopes_only);
  } else if (solver_ == kGhk) {
    estimate = simulate(row);
    if (options_.rtol > 0 && estimate.error > options_.rtol) estimate.doubts |= kDrawsRanOut;
  } else {
    estimate = propagate(row, tuning::kSmoothResidual, solver_ == kEpWithPairs);
    if (solver_ == kEp && with_error_ && converged_) {
      pairs_.sum(row, sites_, runtime_);
      estimate.error = abs(pairs_.correction) + pairs_.error;
    }
  }
  estimate.log_p = min(0.0, estimate.log_p);
  estimate.error += 1e-12 - 1e-14 * estimate.log_p;
  return estimate;
}

Estimate FactorSolver::outside(const FactorRow& row) {
  const double log_bound = union_.prepare(row);
  const bool precise_inside = row.rank() == 0 || (solver_ == kAuto && row.rank() <= 2);
  if (log_bound > (precise_inside ? -14 : -kLn2)) {
    const Estimate p = inside(row, /*slopes_only=*/false);
    if (is_handed_over()) return p;
    const double log_q = log(one_minus_exp_neg(Slim(-p.log_p))[0]), odds = exp(p.log_p - log_q);
    if (odds < 1 || odds * p.error < tuning::kComplementTolerance) {
      scale_ = -odds;
      return {.log_p = log_q, .error = odds > 0 ? odds * p.error : 0, .doubts = p.doubts};
    }
  }
  const bool sharp = row.steepest() > tuning::kSharpUnion;
  if (solver_ == kAuto && sharp && row.count <= 2 * tuning::kFewComponents) return hand_over();
  cloud_.start(row);
  const Budget budget =
      own_budget(tuning::kUnionDraws, tuning::kMaxUnionDraws, tuning::kUnionTolerance);
  Estimate estimate = union_.draw(points_, budget, cloud_);
  if (solver_ == kGhk && options_.rtol > 0 && estimate.error > options_.rtol) {
    estimate.doubts = kDrawsRanOut;
  }
  source_ = kUnion;
  rule_ = kSimulation;
  scale_ = 1;
  estimate.log_p = min(0.0, estimate.log_p);
  log_q_ = estimate.log_p;
  return estimate;
}

unsigned FactorSolver::differentiate(const FactorRow& row, Scores& scores) {
  scores.zeros(row);
  bool settled = true;
  if (source_ == kCloud) cloud_.differentiate(scores);
  if (source_ == kUnion) union_.differentiate(log_q_, cloud_, scores);
  if (source_ == kSites || source_ == kSitesAndPairs) sites_.differentiate(scores);
  if (source_ == kSitesAndPairs && converged_) {
    settled = pairs_.differentiate(residual_, scores, runtime_);
  }
  // Under "auto", plain EP's gradient is good enough to stand in.
  return settled || solver_ == kAuto ? 0u : kNotConverged;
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
    draw_about_sites(automatic_budget(tuning::kPilotPairs, kInf));
  }
  fill<V>(probabilities, queries.blocks(), 0);
  cloud_.average([&](const double* z, double share) {
    if (queries.count > 10000) runtime_.poll();
    for (int64_t block = 0; block < queries.blocks(); ++block) {
      probabilities[block] +=
          share * mass_of(shifted(queries.x[block], queries.slopes.times(block, z)));
    }
  });
}

}  // namespace tmn::TMN_TARGET::lowrank
