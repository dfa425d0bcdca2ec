// Chooses the rule for each lane of a small box. The fast rule goes first and judges its own
// error; the lanes that it cannot vouch for go to slower rules.
#include "quadrature/choice.h"

#include "quadrature/ascent.h"
#include "quadrature/lattice.h"
#include "quadrature/nested.h"
#include "quadrature/path.h"
#include "quadrature/shrinkage.h"
#include "quadrature/strips.h"

namespace tmn::TMN_TARGET {

// Nearer to singular than this, the fast rule's node counts carry no guarantee.
constexpr double kWellConditioned = 3e-3, kPairWellConditioned = 2e-2;
// Nearer than this, a triple's partial correlations need more than double precision.
constexpr double kAscentConditioned = 1e-3;
// The absolute error of the fast rule at its first effort, where P is small.
constexpr double kPathError = 2e-16;

// The relative error at which a result of the fast rule is accepted.
TMN_INLINE double tolerance(int m, const Context& context) {
  return m <= 3 || context.precise ? 2e-11 : 2e-10;
}

TMN_INLINE V log_of(const PathSum& sum) {
  const M near_one = sum.outside < 0.25;
  const V outside = max(sum.outside, V(0));
  const V p = select(near_one, 1.0 - outside, sum.value);
  // Near 1, the second term restores what rounding took from 1 - outside.
  return select(p > 0.0, log_in_range(max(p, V(1e-300))), -kInf) +
         select(near_one, (1.0 - p) - outside, 0);
}

Attempt first_attempt(const Box& box, M active, V log_floor, const Context& context,
                      PairNodes* kept) {
  Attempt attempt{{-kInf, 0}, {}, kNaN, 0};
  for (int i = 0; i < box.m; ++i) active = active & (box.x[i].width > 0.0);
  if (box.m <= 1) {
    attempt.result = {box.m ? select(active, log_mass(box.x[0]), -kInf) : 0, 1e-14};
    return attempt;
  }
  attempt.pending = active;
  const double limit = box.m == 2 ? kPairWellConditioned : kWellConditioned;
  const V r = box.r[0].high;
  M tried = active & ((box.m == 2 ? fma(-r, r, 1) : least_residual_variance(box)) > limit);
  // A pair this far out is cheaper by the tail rule than by a wasted try.
  for (int i = 0; i < 2 && box.m == 2; ++i) {
    tried = tried & ((log_floor > -kInf) | (max(box.x[i].low, -box.x[i].high) < 4.5));
  }
  if (!any(tried)) return attempt;
  const PathSum sum = gassmann(box, tried, {1, 64, context.runtime}, kept);
  const V error = fma(sum.magnitude, 1e-15, kPathError);
  const V scale = any(log_floor > -kInf) ? max(sum.value, exp(log_floor)) : sum.value;
  const M accepted = tried & (error < tolerance(box.m, context) * scale);
  attempt.result = {select(accepted, log_of(sum), -kInf),
                    select(accepted, error / scale + 1e-13, 0)};
  attempt.pending = active & ~accepted;
  attempt.rough = select(tried, sum.value, kNaN), attempt.magnitude = sum.magnitude;
  return attempt;
}

// Settles the lanes where one component, wherever it falls, leaves the others far inside their
// limits.
inline void settle_by_one(const Box& box, Attempt& attempt) {
  for (int i = 0; i < box.m; ++i) {
    const Folded<V> f(box.x[i]);
    M alone = attempt.pending & (f.near < 0.0);
    const V far = max(f.far, f.near - reach_bound(-f.near, 32));
    for (int j = 0; j < box.m && any(alone); ++j) {
      if (j == i) continue;
      const V r = box.r[pair(i, j)].high, slope = select(f.mirrored, -r, r);
      const V margin = 7.6 * sqrt(fma(-r, r, 1) + 1e-15) - 1e-15 * far;
      alone = alone & (box.x[j].low < min(slope * f.near, slope * far) - margin) &
              (box.x[j].high > max(slope * f.near, slope * far) + margin);
    }
    if (any(alone)) attempt.settle(alone, {log_mass(box.x[i]), 1e-12});
  }
}

// Chernoff's bound on P, in the direction of the limits that keep the mean out.
inline V chernoff_bound(const Box& box) {
  V pull[kMaxQuadrature], square = 0, variance = 0;
  for (int i = 0; i < box.m; ++i) {
    pull[i] = clamp(clamp(V(0), box.x[i].low, box.x[i].high), -40, 40);
    square = fma(pull[i], pull[i], square);
    for (int j = 0; j < i; ++j) variance += 2.0 * pull[i] * pull[j] * box.r[pair(i, j)].high;
  }
  return exp(-0.5 * square * square / (square + variance + 1e-300));
}

// Repeats the fast rule with more nodes, while its terms do not cancel, until two runs agree.
inline void refine(const Box& box, V log_floor, const Context& context, Attempt& attempt) {
  const bool exacting = box.m == 3 || context.precise;
  const V floor = exp(log_floor);
  // A tail may be less accurate where the alternative is the lattice.
  const double goal = exacting ? tolerance(box.m, context) : 1e-7;
  V previous = attempt.rough;
  const V ceiling = min(abs(previous), chernoff_bound(box));
  const M cancelled = goal * max(ceiling, floor) <= 2e-16 * attempt.magnitude;
  M hopeful = attempt.pending & ~is_nan(previous) & ~cancelled & ~is_narrow(box);
  const Effort efforts[] = {{1.6, 96, context.runtime}, {2.6, 128, context.runtime}};
  for (const Effort& effort : efforts) {
    if (!any(hopeful)) return;
    const PathSum sum = gassmann(box, hopeful, effort);
    const V scale = max(sum.value, floor), change = abs(sum.value - previous);
    const V round_off = 2e-16 * sum.magnitude * (2.0 - min(log(sum.magnitude), V(0))) + 1e-290;
    // Convergence is geometric, so the finer run is much better than the change suggests.
    const V gain = min(100.0 * sqrt(change / sum.magnitude), V(1));
    const V error = fma(change, gain, round_off);
    // The tolerance is on log P, relative to its size.
    const V allowed = goal * scale * clamp(-0.2 * log(scale), 1, 20);
    const M accepted = hopeful & (error < allowed);
    attempt.settle(accepted, {log_of(sum), error / scale + 1e-13});
    hopeful = hopeful & ~accepted & (round_off < allowed);
    previous = sum.value;
  }
}

// The rules that take one row at a time. `row` is the same in every lane.
inline LogProb log_prob_of_row(Box& row, double log_floor, const Context& context) {
  context.runtime.poll();
  if (merge_twins(row)) {
    const LogProb merged = log_prob(row, V::first_lanes(1), log_floor, context);
    return {merged.value[0], merged.error[0]};
  }
  const bool narrow = is_narrow(row)[0];
  const bool flat = row.m > 3 && least_residual_variance(row)[0] <= kWellConditioned;
  if (flat && is_out_of_range(row, context.runtime)) return {-kInf, 0};
  LogProb best{-kInf, kInf};
  if (flat && !narrow) {
    const AbsoluteSum sum = shrinkage(row, context.runtime);
    const double error = sum.error / max(sum.value, exp(log_floor));
    if (error < 0.1) best = {log(clamp(sum.value, 0, 1)), error};
    if (error < (context.precise ? 1e-10 : 1e-8)) return best;
  }
  const auto nested = [&] {
    const NestedIntegral integral(row, log_floor, context);
    return LogProb{min(integral.log_p, 0.0), integral.error};
  };
  // The lattice converges slowly near a singular matrix; for four components nesting costs no more.
  if (row.m == 3 || context.precise || narrow || (flat && row.m == 4)) return nested();
  if (best.error[0] < kLatticeGoal) return best;
  const Estimate estimate = lattice(row, 0, context.runtime, nullptr);
  if (estimate.error < best.error[0]) best = {estimate.log_p, estimate.error};
  // Five nested take up to a second, so they are the last resort.
  const bool doubtful = !(best.error[0] < 1e-4 * max(1.0, -best.value[0]));
  return doubtful && row.m == 5 ? nested() : best;
}

LogProb log_prob(const Box& box, M active, V log_floor, const Context& context) {
  Attempt attempt = first_attempt(box, active, log_floor, context);
  LogProb& result = attempt.result;
  if (!any(attempt.pending)) return result;
  settle_by_one(box, attempt);
  if (box.m == 2 && any(attempt.pending)) {
    attempt.settle(attempt.pending, {bivariate_tail(box, attempt.pending), kStripError});
  }
  if (any(attempt.pending)) refine(box, log_floor, context, attempt);
  if (box.m == 3 && any(attempt.pending)) {
    const V conditioning = least_residual_variance(box);
    M vouched = attempt.pending & (conditioning > kAscentConditioned);
    const LogProb tail = trivariate_tail(box, vouched);
    attempt.settle(vouched, {tail.value, tail.error - 1e-15 * tail.value / conditioning});
  }
  for_lanes(attempt.pending, [&](int lane) {
    Box row;
    spread(box, lane, row);
    const LogProb found = log_prob_of_row(row, log_floor[lane], context);
    result.value.at(lane) = found.value[0], result.error.at(lane) = found.error[0];
  });
  return result;
}

}  // namespace tmn::TMN_TARGET
