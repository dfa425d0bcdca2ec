// The implicit gradient of a draw (Figurnov, Mohamed and Mnih 2018): x moves with the parameters so
// that each component's CDF, given the earlier ones, stays the same. That CDF is a ratio of boxes,
//
//   F = P(the part of the box on one side of x_1) / P(the box),
//
// so dx_1 is the difference of their gradients of log P, over that of the part in x_1.
// One draw in each lane, and everything in standard units.
#pragma once

#include "quadrature/choice.h"

namespace tmn::TMN_TARGET {

// A value in an interval. Its distances from the limits keep the digits that centring rounds away.
template <class T>
struct Place {
  T value, from_low, to_high;
};

// In a narrow interval the two distances must add up to its width, however the value was rounded.
template <class T>
TMN_INLINE Place<T> place_in(const Interval<T>& x, T value, T from_low) {
  from_low = clamp(from_low, 0, x.width);
  return {value, from_low, select(x.width < 1.0, x.width - from_low, x.high - value)};
}

// The point of an interval with the share u of its mass below it.
template <class T>
TMN_OUTLINE Place<T> place_at(const Interval<T>& x, T u) {
  const Folded<T> f(x);
  const ScaledMass<T> mass = scaled_mass(x);
  // Both in units of exp(-distance^2 / 2), like the mass.
  const T to_near = select(f.near > 0.0, cdf(f.near), scaled_tail(min(mass.distance, T(1e25))));
  const T p = clamp(to_near - select(f.mirrored, u, 1.0 - u) * mass.scale, 1e-300, 1 - 1e-16);
  const T depth = log_quantile(log(min(p, 1.0 - p)) - 0.5 * mass.distance * mass.distance);
  const T folded = clamp(select(p > 0.5, -depth, depth), f.far, f.near);
  const T value = select(f.mirrored, -folded, folded);
  // Here the density is flat to as many digits as a difference of CDFs would keep.
  const auto flat = x.width * (1.0 + mass.distance) < 1e-8;
  return place_in(x, value, select(flat, u * x.width, value - x.low));
}

// The derivatives of one component's draw, with its CDF fixed.
template <class T>
struct Motion {
  T low, high, mean, sd;
};

// A limit moves the draw by the ratio of the densities at that end of the interval and of its part
// beyond the draw. The mean and the sd follow from invariance under shifts and scaling.
template <class T>
TMN_INLINE Motion<T> motion_of(const Interval<T>& x, const Truncated<T>& whole,
                               const Place<T>& place) {
  const auto ratio = [](T top, T bottom) { return select(bottom > 0.0, top / bottom, T(0)); };
  T low = 0, high = 0;
  if (any(x.low > -kInf)) {
    const Interval<T> above{place.value, x.high, max(place.to_high, T(1e-300))};
    low = select(x.low > -kInf, ratio(whole.at_low, truncated(above).at_low), 0);
  }
  if (any(x.high < kInf)) {
    const Interval<T> below{x.low, place.value, max(place.from_low, T(1e-300))};
    high = select(x.high < kInf, ratio(whole.at_high, truncated(below).at_high), 0);
  }
  const T mean = 1.0 - low - high;
  const T sd = mean * place.value + select(low > 0.0, low * place.from_low, 0) -
               select(high > 0.0, high * place.to_high, 0);
  return {low, high, mean, sd};
}

struct SmallDraw {
  Place<V> place[kMaxQuadrature];
  V cotangent[kMaxQuadrature];
};

struct SmallGradient {
  V low[kMaxQuadrature], high[kMaxQuadrature], mean[kMaxQuadrature];
  V covariance[pairs(kMaxQuadrature + 1)];  // symmetric
};

// Adds weight times the gradient of log P.
inline void add_gradient(V weight, const Derivatives& d, int m, SmallGradient& out) {
  for (int i = 0; i < m; ++i) {
    out.low[i] -= weight * d.at_low[i];
    out.high[i] += weight * d.at_high[i];
    out.mean[i] += weight * d.shift[i];
  }
  for (int k = 0; k < pairs(m + 1); ++k) out.covariance[k] += 0.5 * weight * d.second[k];
}

// Adds the gradient of cotangent * x_1.
inline void pull_first(const Box& box, V log_p, const Place<V>& place, V cotangent, M active,
                       const Context& context, SmallGradient& out) {
  // The longer part is never narrow, and is one-sided if the interval is.
  const M above = place.to_high > place.from_low;
  Box part = box;
  part.x[0] = {select(above, place.value, box.x[0].low), select(above, box.x[0].high, place.value),
               max(place.to_high, place.from_low)};
  Derivatives d;
  differentiate(part, log_prob(part, active, -kInf, context).value, active, true, context, d);
  const V weight = cotangent / select(above, d.at_low[0], -d.at_high[0]);
  d.at_low[0] = select(above, 0, d.at_low[0]);
  d.at_high[0] = select(above, d.at_high[0], 0);
  add_gradient(weight, d, box.m, out);
  differentiate(box, log_p, active, true, context, d);
  add_gradient(-weight, d, box.m, out);
}

// Sets `out` to the gradient of cotangent' x. One component needs no `log_p`.
inline void pull_implicitly(const Box& box, V log_p, const SmallDraw& draw, M active,
                            const Context& context, SmallGradient& out) {
  if (box.m == 1) {
    const Motion<V> motion = motion_of(box.x[0], truncated(box.x[0]), draw.place[0]);
    out.low[0] = draw.cotangent[0] * motion.low;
    out.high[0] = draw.cotangent[0] * motion.high;
    out.mean[0] = draw.cotangent[0] * motion.mean;
    out.covariance[0] = 0.5 * draw.cotangent[0] * motion.sd;
    return;
  }
  const V first = draw.place[0].value;
  Conditional given(box, 0);
  const Box& rest = given.at(first);
  SmallDraw later;
  for (int j = 0; j < rest.m; ++j) {
    const Place<V>& place = draw.place[j + 1];
    const V scale = given.inverse_sd[j];
    later.place[j] = {residual(place.value, given.slope(j), first) * scale, place.from_low * scale,
                      place.to_high * scale};
    later.cotangent[j] = draw.cotangent[j + 1] / scale;
  }
  SmallGradient inner;
  const V inner_log_p = rest.m > 1 ? log_prob(rest, active, -kInf, context).value : V(0);
  pull_implicitly(rest, inner_log_p, later, active, context, inner);

  // Back through the conditional mean and covariance: equations 7 and 8 of the paper.
  V through_mean = 0, through_covariance = 0;
  for (int j = 0; j < rest.m; ++j) {
    const V scale = given.inverse_sd[j];
    out.low[j + 1] = inner.low[j] * scale;
    out.high[j + 1] = inner.high[j] * scale;
    out.mean[j + 1] = inner.mean[j] * scale;
    V along = 0;
    for (int k = 0; k < rest.m; ++k) {
      const V entry = inner.covariance[entry_of(j, k)] * scale * given.inverse_sd[k];
      if (k <= j) out.covariance[entry_of(j + 1, k + 1)] = entry;
      along += entry * given.slope(k).high;
    }
    out.covariance[entry_of(j + 1, 0)] = 0.5 * first * out.mean[j + 1] - along;
    through_mean += given.slope(j).high * out.mean[j + 1];
    through_covariance += given.slope(j).high * along;
  }
  out.low[0] = 0;
  out.high[0] = 0;
  out.mean[0] = -through_mean;
  out.covariance[0] = through_covariance - first * through_mean;
  pull_first(box, log_p, draw.place[0], draw.cotangent[0] + through_mean, active, context, out);
}

}  // namespace tmn::TMN_TARGET
