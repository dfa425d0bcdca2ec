// Two components to full relative accuracy: tails, narrow boxes and correlations up to +-1.
//
// In whitened coordinates the box is a parallelogram. Cut along the axis that keeps its sides'
// slopes within 1, it is a few strips, each with a smooth, positive, log-concave integrand.
#pragma once

#include "math/legendre.h"
#include "quadrature/standard_box.h"

namespace tmn::TMN_TARGET {

// The integrand is cut off where it has fallen by exp(-kStripDepth).
constexpr double kStripDepth = 30;
constexpr double kStripError = 5e-11;  // relative

// The points (t, y) with t in `span` and low + low_slope t <= y <= high + high_slope t.
struct Strip {
  Interval<V> span;
  V low, low_slope, high, high_slope;
  V width, tip;  // of a section: `width` at t = tip

  TMN_INLINE Interval<V> section(V t) const {
    const V opening = high_slope - low_slope;
    return {fma(low_slope, t, low), fma(high_slope, t, high),
            select(opening == 0.0, width, max(opening * (t - tip), V(0)))};
  }
  // Half the squared distance from the origin to the section at t, and its derivative.
  TMN_INLINE V cost(V t) const {
    const V above = max(fma(low_slope, t, low), V(0)), below = min(fma(high_slope, t, high), V(0));
    return 0.5 * (t * t + above * above + below * below);
  }
  TMN_INLINE V cost_slope(V t) const {
    const V above = max(fma(low_slope, t, low), V(0)), below = min(fma(high_slope, t, high), V(0));
    return t + above * low_slope + below * high_slope;
  }
  // The t of the point nearest the origin: on one of the two sides, or on the axis.
  V nearest() const {
    V best = clamp(V(0), span.low, span.high), least = cost(best);
    const auto consider = [&](V offset, V slope) {
      const V t = clamp(-offset * slope / fma(slope, slope, 1), span.low, span.high);
      const V here = cost(t);
      const M better = is_finite(offset) & (here < least);
      best = select(better, t, best);
      least = select(better, here, least);
    };
    consider(low, low_slope);
    consider(high, high_slope);
    return best;
  }
};

// How far the integrand can stay above its cut-off, for a cost with this slope and a curvature
// of at least 1.
TMN_INLINE V reach_bound(V rate, V depth) {
  return 2.0 * depth / (rate + sqrt(fma(rate, rate, 2.0 * depth)));
}

// The log of a strip's probability, by one rule over the window about `mode` that holds its mass.
TMN_OUTLINE V strip_log_prob(const Strip& strip, V mode, M active, V depth) {
  const V least = strip.cost(mode), slope = strip.cost_slope(mode);
  V drop = 0;
  const auto reach = [&](double direction, V room) {
    const V bound = reach_bound(max(direction * slope, V(0)), depth);
    if (!any(active & (room > 0.0))) return V(0);
    // A Newton step tightens the bound.
    const V t = mode + direction * bound;
    const V excess = (strip.cost(t) - least - depth) / (direction * strip.cost_slope(t));
    const V length = min(clamp(bound - excess, 0.7 * bound, bound), room);
    drop = max(strip.cost(mode + direction * length) - least, drop);
    return length;
  };
  const V left_room = clamp(mode - strip.span.low, 0, strip.span.width);
  const V right_room =
      select(strip.span.width < 1.0, strip.span.width - left_room, strip.span.high - mode);
  const V left = reach(-1, left_room), length = left + reach(1, right_room);

  Interval<V> centre = strip.section(mode);
  centre = {select(active, centre.low, -kInf), select(active, centre.high, -1), centre.width};
  const V distance = max(max(centre.low, -centre.high), V(0));
  const V opening = strip.high_slope - strip.low_slope;
  const V thinnest = centre.width + min(-left * opening, (length - left) * opening);
  drop += select(thinnest * distance < kStripDepth - 1, abs(opening) * length * distance, 0);

  // Nodes for an exponential fall by `drop`, and for a bell curve that spans `extent` sds.
  const V steepest = max(abs(strip.low_slope), abs(strip.high_slope));
  const V extent = length * sqrt(fma(steepest, steepest, 1));
  const V for_fall = 4.5 + 1.9 * sqrt(min(drop, V(3 * kStripDepth))), for_bell = 3.5 + 2.1 * extent;
  const Legendre rule(
      sqrt((for_fall * for_fall + for_bell * for_bell) * (depth * (1 / kStripDepth))), active);
  const auto integrate = [&](auto section) {
    V sum = 0;
    for (int node = 0; node < rule.size(); ++node) {
      const V step = fma(length, rule.node(node), -left);
      const ScaledMass<V> mass = scaled_mass<V>(section(step));
      const V rise = fma(0.5 * (mass.distance - distance), mass.distance + distance,
                         step * fma(V(0.5), step, mode));
      sum = fma(rule.weight(node) * mass.scale, exp_in_range(-clamp(rise, 0, 600)), sum);
    }
    return sum;
  };
  const Folded<V> ends(centre);
  const V near_slope = select(ends.mirrored, -strip.low_slope, strip.high_slope);
  const auto one_sided = [&](V step) {
    return Interval<V>{-kInf, fma(near_slope, step, ends.near), kInf};
  };
  const auto two_sided = [&](V step) {
    return Interval<V>{fma(strip.low_slope, step, centre.low),
                       fma(strip.high_slope, step, centre.high),
                       max(fma(opening, step, centre.width), V(0))};
  };
  const V sum = any(ends.far > -kInf) ? integrate(two_sided) : integrate(one_sided);
  return select(active, log(sum) + log(length) - least - kLogSqrt2Pi, -kInf);
}

TMN_INLINE Interval<V> select(M where, const Interval<V>& a, const Interval<V>& b) {
  return {select(where, a.low, b.low), select(where, a.high, b.high),
          select(where, a.width, b.width)};
}

// The relative error is about exp(-depth).
TMN_OUTLINE V bivariate_tail(const Box& box, M active, V depth = kStripDepth) {
  // Mirror the second component for a positive correlation, and put the tighter one first.
  const M negative = box.r[0].high < 0.0;
  const Wide rho = select(negative, Wide{-box.r[0].high, -box.r[0].low}, box.r[0]);
  const Interval<V> second = select(negative, mirror(box.x[1]), box.x[1]);
  const auto slack = [](const Interval<V>& x) {
    // Far out, the mass lies within about kStripDepth / distance of the near limit.
    return min(x.width, kStripDepth / (5.0 + max(max(x.low, -x.high), V(-4))));
  };
  const M exchange = slack(second) < slack(box.x[0]);
  const Interval<V> x = select(exchange, second, box.x[0]), y = select(exchange, box.x[0], second);
  const V s = sqrt(unexplained(rho).high), inverse_s = 1.0 / s;
  const M singular = s == 0.0;

  // With y = rho x + s z, steep sides are gentle as seen from z, unless x hardly varies.
  const V c = s / rho.high;
  const V steep = -rho.high * inverse_s;
  const Strip across{x,     y.low * inverse_s,   steep, y.high * inverse_s,
                     steep, y.width * inverse_s, 0};
  const V mode = across.nearest();
  const M along_z = active & (c < 1.0) &
                    (min(x.width, reach_bound(abs(across.cost_slope(mode)), depth)) > 5.0 * c);
  if (!any(along_z | (active & singular))) return strip_log_prob(across, mode, active, depth);
  const auto z_at = [&](V y_limit, V x_limit, double if_parallel) {
    const V finite = residual(y_limit, rho, x_limit) * inverse_s;
    const V infinite = y_limit - x_limit;
    return select(is_finite(x_limit), finite, select(is_nan(infinite), if_parallel, infinite));
  };
  const V enters = z_at(y.low, x.high, -kInf), low_passes = z_at(y.low, x.low, -kInf);
  const V high_passes = z_at(y.high, x.high, kInf), leaves = z_at(y.high, x.low, kInf);
  const auto span = [](V low, V high) { return Interval<V>{low, high, high - low}; };
  const V opens = min(low_passes, high_passes), closes = max(low_passes, high_passes);
  const V y_low = y.low / rho.high, y_high = y.high / rho.high;
  const M x_inside = along_z & (low_passes < high_passes);
  const V slope = select(x_inside, 0, select(along_z, -c, steep));
  const V scale = select(along_z, 1.0 / rho.high, inverse_s);
  const Interval<V> middle = select(x_inside, x, {y.low * scale, y.high * scale, y.width * scale});
  // Far out, a wedge's sections fill within a thin layer at its tip, which gets its own strip.
  const auto layer = [&](V limit) { return kStripDepth / (c * abs(limit)); };
  const V entered = select(layer(x.high) < 12.0, min(enters + layer(x.high), opens), enters);
  const V leaving = select(layer(x.low) < 12.0, max(leaves - layer(x.low), closes), leaves);
  const Strip strips[] = {{select(along_z, span(opens, closes), x), middle.low, slope, middle.high,
                           slope, middle.width, 0},
                          {span(entered, opens), y_low, -c, x.high, 0, 0, enters},
                          {span(closes, leaving), x.low, 0, y_high, -c, 0, leaves},
                          {span(enters, entered), y_low, -c, x.high, 0, 0, enters},
                          {span(leaving, leaves), x.low, 0, y_high, -c, 0, leaves}};

  constexpr int count = 5;
  V modes[5], costs[5], least = kInf;
  for (int k = 0; k < count; ++k) {
    const M exists = (k == 0 ? active : along_z) & ~singular & (strips[k].span.width > 0.0);
    costs[k] = kInf;
    if (!any(exists)) continue;
    modes[k] = strips[k].nearest();
    costs[k] = select(exists, strips[k].cost(modes[k]), kInf);
    least = min(costs[k], least);
  }
  V total = -kInf;
  for (int k = 0; k < count; ++k) {
    const M counts = (costs[k] < kInf) & (costs[k] <= least + (depth + 5.0) + 1e-14 * least);
    if (!any(counts)) continue;
    total = log_sum(total, strip_log_prob(strips[k], modes[k], counts, depth));
  }
  if (!any(active & singular)) return total;
  const Interval<V> both = overlap(x, y);
  return select(singular, select(both.width > 0.0, log_mass(both), -kInf), total);
}

}  // namespace tmn::TMN_TARGET
