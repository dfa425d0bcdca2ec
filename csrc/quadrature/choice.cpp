// Chooses the rule for each lane of a small box. A lane takes these steps in order, until one
// settles it with an error that is small enough:
//
//    1. product, path   the matrix is not nearly singular. A cell takes the cheaper of the two;
//                       the path rule's terms must not cancel
//    2. one component   one interval leaves the others far inside theirs
//    3. outside         P is so near 1 that the later rules would lose the digits of 1 - P
//    4. strips          every other pair
//    5. product, path   at more cost: a cell, then a tail whose terms do not cancel
//    6. ascent          a one-sided triple
//    7. a smaller box   two components are the same, or one has no limit near the mass
//    8. shrinkage       a nearly singular matrix, outside the tails
//    9. nested          every other triple; narrow, precise, and most nearly singular rows
//   10. lattice         every other row; the nested rule follows if the lattice is in doubt
//
// No step exceeds its share of the row's allowance of work. If none reaches its tolerance, the
// result is the one with the least error. A "term" is a box with a floor: a face, an edge, or a box
// of the outside rule. Inside the nested rule, steps 3 and 10 are left out.
#include "problem/geometry.h"
#include "quadrature/outside.h"
#include "quadrature/rules.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace tuning;

TMN_INLINE double path_tolerance(int m, const Context& context) {
  const double own = m <= 3 || context.precise ? kPathTolerance : kLargePathTolerance;
  return context.outer ? max(own, context.outer->tolerance) : own;
}

TMN_INLINE V log_of(const PathSum& sum) {
  const M near_one = sum.outside < 0.25;
  const V outside = max(sum.outside, V(0));
  const V p = select(near_one, 1.0 - outside, sum.value);
  // Near 1, the second term restores what rounding took from 1 - outside.
  return select(p > 0.0, log_in_range(max(p, V(1e-300))), -kInf) +
         select(near_one, (1.0 - p) - outside, 0);
}

// The lanes whose allowance covers the path rule. Inside the nested rule, charges for it too.
M afford_path(const Box& box, M wanted, const Effort& effort, const Context& context) {
  if (box.m <= 3 || !any(wanted)) return wanted;
  // A row's own allowance always covers four components.
  if (box.m == 4 && !context.outer && context.allowance >= kFinerShare * kRowWork) return wanted;
  const V work = path_work(box, effort);
  const M allowed =
      wanted & (work <= (context.outer ? kNodeShare : kPathShare) * context.allowance);
  if (context.outer) context.outer->budget.charge(lane_max(select(allowed, work, 0)));
  if (box.m == kMaxQuadrature) context.runtime.poll();
  return allowed;
}

// For the cells among `wanted`, if it takes less than `passes` of the path rule. Its error is above
// what differences of results need, and the nested rule counts its own work.
void try_product(const Box& box, M wanted, double passes, const Context& context,
                 Attempt& attempt) {
  if (context.precise || context.outer) return;
  M cells = V::first_lanes(0);
  for (int i = 0; i < box.m; ++i) cells = cells | (wanted & is_short(box.x[i]));
  if (!any(cells)) return;
  if (box.m == kMaxQuadrature) context.runtime.poll();
  const V most_work = min(passes * path_work(box, kFirstEffort), V(context.allowance));
  const LogProb found = product(box, cells, most_work);
  attempt.settle(cells, found);
}

// Chernoff's bound on P, in the direction of the limits that exclude the mean.
V chernoff_bound(const Box& box) {
  V direction[kMaxQuadrature], square = 0, covariances = 0;
  for (int i = 0; i < box.m; ++i) {
    direction[i] = clamp(clamp(V(0), box.x[i].low, box.x[i].high), -40, 40);
    square = fma(direction[i], direction[i], square);
    for (int j = 0; j < i; ++j) {
      covariances += 2.0 * direction[i] * direction[j] * box.r[pair(i, j)].high;
    }
  }
  return exp(-0.5 * square * square / (square + covariances + 1e-300));
}

// What rounding the limits does to log P: a limit times its slope, where both components bind.
V round_off_of_pair(const Box& box, V variance) {
  const M counts = variance < kNearlySingularPair;
  if (!any(counts)) return 0;
  const V farthest = max(abs(clamp(V(0), box.x[0].low, box.x[0].high)),
                         abs(clamp(V(0), box.x[1].low, box.x[1].high)));
  const V inverse_variance = select(variance > kZeroVariance, 1.0 / variance, 0);
  const V excess = squared_distance_of_pair(box, inverse_variance) - farthest * farthest;
  const V slope = sqrt(max(excess, V(1))) * sqrt(inverse_variance);
  return select(counts & (slope < kInf), kSumRoundOff * farthest * slope, 0);
}

// Steps 2 to 10, for the lanes that the first attempt left.
class LaterSteps {
 public:
  LaterSteps(const Box& box, V log_floor, const Context& context, Attempt& attempt)
      : box_(box), log_floor_(log_floor), context_(context), attempt_(attempt) {}

  void run() {
    try_one_component();
    try_outside(kNearOne);
    if (box_.m == 2) return try_strips();
    try_product(box_, attempt_.pending & ~nearly_singular(), kProductAfterPath, context_, attempt_);
    if (any(attempt_.pending)) try_finer_path();
    if (any(attempt_.pending) && box_.m == 3) try_ascent();
    if (!any(attempt_.pending)) return;
    attempt_.result.error = select(attempt_.pending, kInf, attempt_.result.error);
    merge_twins();
    measure_distance();
    // Near the mean the shrinkage rule seldom fails, and few limits are needless.
    const M near_mean = squared_distance_ < (context_.outer ? 0 : kShrinkageFirstDistance);
    try_shrinkage(near_mean);
    drop_needless_limits();
    try_shrinkage(~near_mean);
    if (box_.m > 3) try_outside(kNearOneForLattice);
    for_lanes(attempt_.pending, [&](int lane) { finish(lane); });
  }

 private:
  M nearly_singular() const { return attempt_.trial.least_variance <= kNearlySingular; }
  bool next_is_lattice() const { return box_.m > 3 && !context_.precise && !context_.outer; }

  // Step 2, for a component whose interval excludes its mean.
  void try_one_component() {
    for (int i = 0; i < box_.m; ++i) {
      const Folded<V> x(box_.x[i]);
      M alone = attempt_.pending & (x.near < 0.0);
      const V far = max(x.far, x.near - distance_to_fall(-x.near, kFullDepth));
      for (int j = 0; j < box_.m && any(alone); ++j) {
        if (j == i) continue;
        const V r = box_.r[pair(i, j)].high, slope = select(x.mirrored, -r, r);
        const V margin = kCertainSds * sqrt(fma(-r, r, 1) + kZeroVariance) - kSumRoundOff * far;
        alone = alone & (box_.x[j].low < min(slope * x.near, slope * far) - margin) &
                (box_.x[j].high > max(slope * x.near, slope * far) + margin);
      }
      if (any(alone)) attempt_.settle(alone, {log_mass(box_.x[i]), kRuleRoundOff});
    }
  }

  // Step 3, where the masses beyond the limits add up to less than `most`. A term has no use
  // for those digits.
  void try_outside(double most) {
    M near_one = attempt_.pending & (log_floor_ == -kInf);
    for (int i = 0; i < box_.m; ++i) {
      near_one = near_one & (box_.x[i].low < 0.0) & (box_.x[i].high > 0.0);
    }
    if (context_.outer || !any(near_one)) return;
    V beyond = 0;
    for (int i = 0; i < box_.m; ++i) beyond += tail(box_.x[i].low) + tail(box_.x[i].high);
    near_one = near_one & (beyond < most);
    if (!any(near_one)) return;
    const LogProb outside = log_outside_sum(box_, near_one, context_.with_share(kOutsideShare));
    const V q = exp_full(outside.value);
    const V error = select(q > 0.0, q / (1.0 - q) * (outside.error + kRuleRoundOff), 0);
    attempt_.settle(near_one, {log1p(-q), error + kIntervalError});
  }

  // Step 4.
  void try_strips() {
    if (!any(attempt_.pending)) return;
    const double tolerance = context_.outer ? context_.outer->tolerance : 0;
    const double depth = tolerance > kStripError ? depth_for(tolerance) : kStripDepth;
    const V error =
        max(tolerance, kStripError) + round_off_of_pair(box_, attempt_.trial.least_variance);
    attempt_.settle(attempt_.pending, {strips(box_, attempt_.pending, depth), error});
  }

  // Step 5: more nodes, until two runs agree.
  void try_finer_path() {
    const double tolerance = next_is_lattice() ? kTailTolerance : path_tolerance(box_.m, context_);
    const V floor = exp(log_floor_);
    V previous = attempt_.trial.sum;
    const V ceiling = min(abs(previous), chernoff_bound(box_));
    const M cancelled = tolerance * max(ceiling, floor) <= kTermRoundOff * attempt_.trial.magnitude;
    M hopeful = attempt_.pending & ~is_nan(previous) & ~cancelled & ~is_narrow(box_);
    for (const Effort& effort : kFinerEfforts) {
      hopeful = afford_path(box_, hopeful, effort, context_.with_share(kFinerShare));
      if (!any(hopeful)) return;
      const PathSum sum = path(box_, hopeful, effort);
      const V scale = max(sum.value, floor), change = abs(sum.value - previous);
      // A term's exponent has a round-off in proportion to its size, and the least terms underflow.
      const V round_off =
          kTermRoundOff * sum.magnitude * (2.0 - min(log(sum.magnitude), V(0))) + 1e-290;
      // Convergence is geometric, so the finer run is much better than the change suggests.
      const V error = fma(change, min(kGain * sqrt(change / sum.magnitude), V(1)), round_off);
      const V log_factor = clamp(-kLogSlope * log(scale), 1, kMostLogFactor);
      const V allowed = tolerance * scale * log_factor;
      const M accepted = hopeful & (error < allowed);
      // At a loose tolerance, two runs in a far tail can agree by chance.
      const V safety = kFinerSafety * (tolerance >= kTailTolerance ? log_factor : V(1));
      attempt_.settle(accepted, {log_of(sum), safety * error / scale + kPathRoundOff});
      hopeful = hopeful & ~accepted & (round_off < allowed);
      previous = sum.value;
    }
  }

  // Step 6.
  void try_ascent() {
    M accepted = attempt_.pending & (attempt_.trial.least_variance > kLeastForAscent);
    const LogProb found = ascent(box_, accepted);
    const V round_off = -kSumRoundOff * found.value / attempt_.trial.least_variance;
    attempt_.settle(accepted, {found.value, found.error + round_off});
  }

  // Step 7, where a correlation is +-1.
  void merge_twins() {
    for (int i = 1; i < box_.m; ++i) {
      for (int j = 0; j < i; ++j) {
        const Wide& r = box_.r[pair(i, j)];
        const M twins = attempt_.pending & ~(unexplained(r).high > 0.0);
        if (!any(twins)) continue;
        Box merged = box_;
        merged.x[j] = overlap(box_.x[j], select(r.high > 0.0, box_.x[i], mirror(box_.x[i])));
        attempt_.settle(twins, log_prob(without(merged, i), twins, log_floor_, context_));
      }
    }
  }

  // Step 7, by the squared distance D to the box, for which P <= exp(-D / 2).
  void measure_distance() {
    trimmed_ = box_;
    const M measured = attempt_.pending & (is_worth_trimming() | (log_floor_ > -kInf));
    if (!any(measured)) return;
    squared_distance_ = select(measured, squared_distance(box_, measured), 0);
    const V log_ceiling = -0.5 * squared_distance_ * (1.0 - distance_round_off());
    attempt_.settle(measured & ((log_ceiling == -kInf) | is_out_of_range(measured)), {-kInf, 0});
    const double depth = negligible_depth();
    attempt_.settle(measured & attempt_.pending & (log_ceiling < log_floor_ - depth),
                    {-kInf, exp(-depth)});
  }

  // The lattice gains too little from a smaller box to pay for finding one.
  M is_worth_trimming() const { return next_is_lattice() ? nearly_singular() : all_lanes(); }

  double negligible_depth() const {
    return context_.outer ? depth_for(context_.outer->tolerance) : kFullDepth;
  }

  // Conditioning on a far limit rounds the others, and a small sd magnifies that.
  V distance_round_off() const {
    return kDistanceRoundOff +
           kSumRoundOff / sqrt(max(attempt_.trial.least_variance, V(kZeroVariance)));
  }

  void drop_needless_limits() {
    const M examined = attempt_.pending & is_worth_trimming();
    const double depth = negligible_depth(), error = exp(kPeakToMean - depth);
    const V distance = min(squared_distance_, -2.0 * log_floor_) * (1.0 + distance_round_off());
    const V reach = distance + 2 * margin_for(depth, box_.m);
    if (any(examined)) drop_limits_beyond(reach, examined, trimmed_);
    // Lanes that were not examined may have come with a free component.
    for (int i = 0; i < box_.m; ++i) {
      const M free = attempt_.pending & (trimmed_.x[i].low == -kInf) & (trimmed_.x[i].high == kInf);
      if (!any(free)) continue;
      const LogProb found = log_prob(without(trimmed_, i), free, log_floor_, context_);
      attempt_.settle(free, {found.value, found.error + error});
    }
  }

  // Whether the box is reached only along a direction whose variance is round-off. Integrating
  // would find a log P of about -1e17.
  M is_out_of_range(M active) const {
    const M singular = active & (attempt_.trial.least_variance < tuning::kSingular);
    if (box_.m == 3 || !any(singular)) return V::first_lanes(0);
    const NearestPoint nearest = nearest_point(box_, singular);
    V squared_norm = 0;
    for (int i = 0; i < box_.m; ++i) squared_norm += nearest.multiplier[i] * nearest.multiplier[i];
    return singular & (nearest.squared_distance < tuning::kSingular * squared_norm);
  }

  // Keeps the result with the lesser error.
  void offer(int lane, const RowProb& found) {
    if (!(found.error < attempt_.result.error[lane])) return;
    attempt_.result.value.at(lane) = found.value;
    attempt_.result.error.at(lane) = found.error;
  }

  // Step 8. A triple on its own needs more digits than this rule has.
  void try_shrinkage(M where) {
    const M wanted = where & attempt_.pending & nearly_singular();
    if (!any(wanted) || (box_.m == 3 && !context_.outer)) return;
    const double own_tolerance =
        context_.precise ? kPreciseShrinkageTolerance : kShrinkageTolerance;
    const double tolerance = context_.outer ? context_.outer->tolerance : own_tolerance;
    const V log_ceiling = max(-0.5 * squared_distance_, log_floor_);
    for_lanes(wanted & ~is_narrow(trimmed_), [&](int lane) {
      Budget own{kShrinkageShare * context_.allowance};
      Budget& budget = context_.outer ? context_.outer->budget : own;
      context_.runtime.poll();
      offer(lane, shrinkage(row_of(trimmed_, lane), log_floor_[lane], log_ceiling[lane], budget));
    });
    attempt_.pending = attempt_.pending & ~(wanted & (attempt_.result.error < tolerance));
  }

  // Step 9, where it has run out of work. Even at its loosest the rule does better there than the
  // lattice, and the work that this takes tells which tolerance is within reach.
  bool try_rough_nested(int lane, const Box& row) {
    const double allowance = kRoughShare * context_.allowance;
    Budget budget{allowance};
    offer(lane, nested(row, log_floor_[lane], {kLoosestTolerance, budget}, context_));
    if (budget.is_spent()) return false;
    for (const Refinement& next : kRefinements) {
      if (next.work * (allowance - budget.left) > budget.left) continue;
      offer(lane, nested(row, log_floor_[lane], {next.tolerance, budget}, context_));
      break;
    }
    return true;
  }

  // Steps 9 and 10.
  void finish(int lane) {
    const Box row = row_of(trimmed_, lane);
    const double log_floor = log_floor_[lane];
    if (context_.outer) {
      offer(lane, nested(row, log_floor, *context_.outer, context_));
      return;
    }
    context_.runtime.poll();
    // Gives true if the rule finished within its share of the allowance.
    const auto try_nested = [&](double tolerance, double share) {
      Budget budget{share * context_.allowance};
      offer(lane, nested(row, log_floor, {tolerance, budget}, context_));
      return !budget.is_spent();
    };
    if (row.m == 3) {
      try_nested(kPreciseNestedTolerance, 1);
      return;
    }
    const bool narrow = is_narrow(row)[0], singular = nearly_singular()[lane];
    const bool is_term = log_floor > -kInf;
    if (context_.precise || (!is_term && (narrow || (singular && row.m == 4)))) {
      const double tolerance = context_.precise ? kPreciseNestedTolerance : kNestedTolerance;
      if (try_nested(tolerance, kFirstTryShare)) return;
    }
    if (attempt_.result.error[lane] < kLatticeGoal) return;

    // The lattice converges slowly near a singular matrix. The nested rule is cheap there for few
    // components, and far out, where each limit that binds has a short window.
    const bool few = row.m <= (is_term ? 4 : 5);
    const bool far = squared_distance_[lane] > kNestedFirstDistance;
    const double variance = attempt_.trial.least_variance[lane];
    const bool stepped = variance < kSteppedVariance;
    const bool nested_first =
        narrow || (few && variance < kNestedFirstVariance) || (singular && far);
    if (nested_first && try_nested(kCoarseTolerance, 1)) return;
    if (nested_first && few && try_rough_nested(lane, row)) return;
    RowProb found = lattice(row, variance, context_, nullptr);
    if (found.value > -kInf) found.error *= exp(min(found.value - log_floor, 0.0));
    offer(lane, found);
    const double size = clamp(-attempt_.result.value[lane], 1, kMostLatticeFactor);
    const double most_error = size * (few && stepped && !is_term ? kPromisedInTails : kDoubtful);
    const bool doubtful = !(attempt_.result.error[lane] < most_error);
    if (doubtful && !nested_first) try_nested(kCoarseTolerance, few ? 1 : kLastTryShare);
    // For want of any other value, the lattice's stands, with its infinite error.
    if (attempt_.result.error[lane] == kInf) attempt_.result.value.at(lane) = found.value;
  }

  const Box& box_;
  const V log_floor_;
  const Context& context_;
  Attempt& attempt_;
  Box trimmed_;             // without its needless limits
  V squared_distance_ = 0;  // 0 where it was not measured
};

}  // namespace

Attempt first_attempt(const Box& box, M active, V log_floor, const Context& context,
                      PairNodes* kept) {
  Attempt attempt{{-kInf, 0}, {}, {1, kNaN, 0}};
  for (int i = 0; i < box.m; ++i) active = active & (box.x[i].width > 0.0);
  if (box.m <= 1) {
    attempt.result = {box.m ? select(active, log_mass(box.x[0]), -kInf) : 0, kIntervalError};
    return attempt;
  }
  attempt.pending = active;
  M tried = active;
  if (box.m == 2) {
    attempt.trial.least_variance = fma(-box.r[0].high, box.r[0].high, 1);
    tried = tried & (attempt.trial.least_variance > kNearlySingularPair);
    for (int i = 0; i < 2; ++i) {
      tried = tried & ((log_floor > -kInf) | (max(box.x[i].low, -box.x[i].high) < kFarPair));
    }
  } else {
    attempt.trial.least_variance = ResidualVariances(box).least;
    tried = tried & (attempt.trial.least_variance > kNearlySingular);
    // A triple on its own gains little time from the product rule, and would lose digits.
    const M wanted = box.m > 3 ? tried : tried & (log_floor > -kInf);
    try_product(box, wanted, kProductFirst, context, attempt);
    tried = afford_path(box, tried & attempt.pending, kFirstEffort, context);
  }
  if (!any(tried)) return attempt;
  const PathSum sum = path(box, tried, kFirstEffort, kept);
  const V error = fma(sum.magnitude, kSumRoundOff, kPathError);
  const V scale = any(log_floor > -kInf) ? max(sum.value, exp(log_floor)) : sum.value;
  V tolerance = path_tolerance(box.m, context);
  if (box.m > 3 && !context.precise) {
    tolerance = select(log_floor > -kInf, max(tolerance, V(kTermTolerance)), tolerance);
  }
  const M accepted = tried & (error < tolerance * scale);
  attempt.settle(accepted, {log_of(sum), error / scale + kPathRoundOff});
  attempt.trial.sum = select(tried, sum.value, kNaN);
  attempt.trial.magnitude = sum.magnitude;
  return attempt;
}

LogProb resume(const Box& box, M active, const PathTrial& trial, const Context& context) {
  Attempt attempt{{-kInf, 0}, active, trial};
  LaterSteps(box, -kInf, context, attempt).run();
  return attempt.result;
}

LogProb log_prob(const Box& box, M active, V log_floor, const Context& context) {
  Attempt attempt = first_attempt(box, active, log_floor, context);
  if (any(attempt.pending)) LaterSteps(box, log_floor, context, attempt).run();
  return attempt.result;
}

}  // namespace tmn::TMN_TARGET
