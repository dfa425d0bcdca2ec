// Chooses the rule for each lane of a small box. The fast rule goes first and judges its own
// error; the lanes that it cannot vouch for go to slower rules.
#pragma once

#include "bivariate_tail.h"
#include "gassmann.h"
#include "lattice.h"
#include "nested.h"

namespace tmn::TMN_TARGET {

// Nearer to singular than this, the fast rule's node counts carry no guarantee.
constexpr double kWellConditioned = 3e-3, kPairWellConditioned = 2e-2;
// Nearer than this, its round-off is too large even with more nodes.
constexpr double kBarelyConditioned = 1e-9;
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

struct Attempt {
  LogProb result;
  M pending;
  V rough, magnitude;  // the fast rule's sum, accepted or not
};

TMN_INLINE Attempt first_attempt(const Box& box, M active, V log_floor, const Context& context,
                                 PairNodes* kept = nullptr) {
  Attempt attempt{{-kInf, 0}, {}, kNaN, 0};
  for (int i = 0; i < box.m; ++i) active = active & (box.x[i].width > 0.0);
  if (box.m <= 1) {
    attempt.result = {box.m ? select(active, log_mass(box.x[0]), -kInf) : 0, 1e-14};
    return attempt;
  }
  attempt.pending = active;
  const double limit = box.m == 2 ? kPairWellConditioned : kWellConditioned;
  M tried = active & (least_residual_variance(box) > limit);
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

// Repeats the fast rule with more nodes, while its terms do not cancel, until two runs agree.
inline void refine(const Box& box, V log_floor, const Context& context, Attempt& attempt) {
  const bool exacting = box.m == 3 || context.precise;
  const V conditioning = least_residual_variance(box), floor = exp(log_floor);
  M hopeful = attempt.pending & (conditioning > (exacting ? kWellConditioned : kBarelyConditioned));
  const M gentle = conditioning > kWellConditioned;
  // A tail may be less accurate where the alternative is the lattice.
  const double goal = exacting ? tolerance(box.m, context) : 1e-7;
  V previous = attempt.rough;
  const M cancelled = goal * max(abs(previous), floor) <= 2e-16 * attempt.magnitude;
  hopeful = hopeful & ~cancelled & ~is_narrow(box);
  const Effort efforts[] = {{1.6, 96, context.runtime}, {2.6, 128, context.runtime}};
  for (const Effort& effort : efforts) {
    if (!any(hopeful)) return;
    const PathSum sum = gassmann(box, hopeful, effort);
    const V scale = max(sum.value, floor), change = abs(sum.value - previous);
    const V round_off = 2e-16 * sum.magnitude * (2.0 - min(log(sum.magnitude), V(0))) + 1e-290;
    // Convergence is geometric, so the finer run is much better than the change suggests.
    const V gain = select(gentle, min(100.0 * sqrt(change / sum.magnitude), V(1)), 1);
    const V error = fma(change, gain, round_off);
    // The tolerance is on log P, relative to its size.
    const V allowed = goal * scale * clamp(-0.2 * log(scale), 1, 20);
    const M accepted = hopeful & (error < allowed);
    attempt.result = {select(accepted, log_of(sum), attempt.result.value),
                      select(accepted, error / scale + 1e-13, attempt.result.error)};
    attempt.pending = attempt.pending & ~accepted;
    hopeful = hopeful & ~accepted & (round_off < allowed);
    previous = sum.value;
  }
}

inline LogProb log_prob(const Box& box, M active, V log_floor, const Context& context) {
  Attempt attempt = first_attempt(box, active, log_floor, context);
  LogProb& result = attempt.result;
  if (!any(attempt.pending)) return result;
  if (box.m == 2) {
    return {select(attempt.pending, min(bivariate_tail(box, attempt.pending), V(0)), result.value),
            select(attempt.pending, kStripError, result.error)};
  }
  refine(box, log_floor, context, attempt);
  // The lattice converges slowly near a singular matrix; for four components nesting costs no more.
  M nested = is_narrow(box);
  if (box.m == 4) nested = nested | (least_residual_variance(box) < kWellConditioned);
  for_lanes(attempt.pending, [&](int lane) {
    context.runtime.poll();
    if (box.m == 3 || context.precise || nested[lane]) {
      Box row;
      spread(box, lane, row);
      const NestedIntegral integral(row, log_floor[lane], context);
      result.value.at(lane) = min(integral.log_p, 0.0);
      result.error.at(lane) = integral.error;
    } else {
      const Estimate estimate = lattice(box, lane, context.runtime, nullptr);
      result.value.at(lane) = estimate.log_p;
      result.error.at(lane) = estimate.error;
    }
  });
  return result;
}

}  // namespace tmn::TMN_TARGET
