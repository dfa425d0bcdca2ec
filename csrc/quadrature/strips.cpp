// The strip rule: a pair to full relative accuracy, in tails, in narrow boxes and up to r = +-1.
//
// With Y = r X + s Z and s = sqrt(1 - r^2), the box is a parallelogram in the plane of the
// independent X and Z. It is cut across one axis t into strips between two lines, and each has
//
//   P(strip) = integral of phi(t) [Phi(high + high_slope t) - Phi(low + low_slope t)] dt.     (1)
//
// The integrand is positive and log-concave, so one Gauss-Legendre rule over a window about the
// point nearest the origin gives (1). With t = X there is one strip, whose slopes are -r / s. Where
// those are steep, t = Z gives slopes of 0 and -s / r: a middle strip, and a wedge at each end.
//
// Source: with t = X, equation (1) is separation of variables (Genz and Bretz 2009).
#include "math/legendre.h"
#include "quadrature/rules.h"

namespace tmn::TMN_TARGET {
namespace {

using tuning::kStripDepth;

// The points (t, y) with t in `span` and low + low_slope t <= y <= high + high_slope t.
struct Strip {
  Interval<V> span;
  V low, low_slope, high, high_slope;
  V width, tip;  // a section is `width` wide if the sides are parallel; else they meet at `tip`

  TMN_INLINE V opening() const { return high_slope - low_slope; }
  TMN_INLINE V steepest() const { return max(abs(low_slope), abs(high_slope)); }
  TMN_INLINE Interval<V> section(V t) const {
    return {fma(low_slope, t, low), fma(high_slope, t, high),
            select(opening() == 0.0, width, max(opening() * (t - tip), V(0)))};
  }
  // Half the squared distance from the origin to the section at t, and its derivative.
  TMN_INLINE V exponent(V t) const {
    const V above = max(fma(low_slope, t, low), V(0)), below = min(fma(high_slope, t, high), V(0));
    return 0.5 * (t * t + above * above + below * below);
  }
  TMN_INLINE V exponent_slope(V t) const {
    const V above = max(fma(low_slope, t, low), V(0)), below = min(fma(high_slope, t, high), V(0));
    return t + above * low_slope + below * high_slope;
  }
  // The t of the point nearest the origin: on one of the two sides, or on the axis.
  V nearest() const {
    V best = clamp(V(0), span.low, span.high), least = exponent(best);
    const auto consider = [&](V offset, V slope) {
      const V t = clamp(-offset * slope / fma(slope, slope, 1), span.low, span.high);
      const V here = exponent(t);
      const M better = is_finite(offset) & (here < least);
      best = select(better, t, best);
      least = select(better, here, least);
    };
    consider(low, low_slope);
    consider(high, high_slope);
    return best;
  }
};

TMN_INLINE Interval<V> between(V low, V high) { return {low, high, high - low}; }

// Far out, a wedge's sections reach their full mass within a thin layer at the tip, which gets its
// own strip. `rate` is the opening times the distance of the tip's section.
TMN_INLINE V layer_at_tip(V rate) {
  const V layer = kStripDepth / abs(rate);
  return select(layer < tuning::kThinLayer, layer, 0);
}

// The stretch [mode - left, mode - left + length], outside which the exponent is `depth` higher.
struct Window {
  V left, length;
  V fall = 0;  // the greatest rise of the exponent within it

  TMN_INLINE Window(const Strip& strip, V mode, M active, V depth) {
    const V least = strip.exponent(mode), slope = strip.exponent_slope(mode);
    const auto extend = [&](double direction, V room) {
      if (!any(active & (room > 0.0))) return V(0);
      const V bound = distance_to_fall(max(direction * slope, V(0)), depth);
      // A Newton step tightens the bound.
      const V t = mode + direction * bound;
      const V step = (strip.exponent(t) - least - depth) / (direction * strip.exponent_slope(t));
      const V extent = min(clamp(bound - step, tuning::kLeastShortening * bound, bound), room);
      fall = max(strip.exponent(mode + direction * extent) - least, fall);
      return extent;
    };
    const V left_room = clamp(mode - strip.span.low, 0, strip.span.width);
    // A short span keeps its exact width.
    const V right_room =
        select(strip.span.width < 1.0, strip.span.width - left_room, strip.span.high - mode);
    left = extend(-1, left_room);
    length = left + extend(1, right_room);
  }
};

// The logarithm of (1).
TMN_OUTLINE V strip_log_prob(const Strip& strip, V mode, M active, V depth) {
  const Window window(strip, mode, active, depth);
  const V left = window.left, length = window.length, opening = strip.opening();
  Interval<V> centre = strip.section(mode);
  // Idle lanes must not send the others to the two-sided loop.
  centre = {select(active, centre.low, -kInf), select(active, centre.high, -1), centre.width};
  const V distance = max(max(centre.low, -centre.high), V(0));
  // In a thin section the far side counts, and its own exponential needs nodes too.
  const V thinnest = centre.width + min(-left * opening, (length - left) * opening);
  const V far_fall =
      select(thinnest * distance < kStripDepth - 1, abs(opening) * length * distance, 0);
  const V extent = length * sqrt(fma(strip.steepest(), strip.steepest(), 1));
  const Legendre rule(nodes_for(window.fall + far_fall, extent, depth), active);

  // In units of exp(-exponent(mode)). `rise` is a difference of squares, taken as a product.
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
  return select(active, log(sum) + log(length) - strip.exponent(mode) - kLogSqrt2Pi, -kInf);
}

// A pair with r >= 0, whose X is the component with the shorter window.
struct OrderedPair {
  Interval<V> x, y;
  Wide r;
  V s;

  TMN_INLINE explicit OrderedPair(const Box& box) {
    const M negative = box.r[0].high < 0.0;
    const Interval<V> second = select(negative, mirror(box.x[1]), box.x[1]);
    // Far out, the mass lies within about kStripDepth / distance of the near limit.
    const auto window = [](const Interval<V>& z) {
      return min(z.width, kStripDepth / (5.0 + max(max(z.low, -z.high), V(-4))));
    };
    const M exchange = window(second) < window(box.x[0]);
    x = select(exchange, second, box.x[0]);
    y = select(exchange, box.x[0], second);
    r = select(negative, Wide{-box.r[0].high, -box.r[0].low}, box.r[0]);
    s = sqrt(unexplained(r).high);
  }
};

constexpr int kMostStrips = 5;

// The sum of the strips that count. Only the first exists in the lanes outside `along_z`.
V log_sum_of(const Strip (&parts)[kMostStrips], M active, M along_z, V depth) {
  V modes[kMostStrips], exponents[kMostStrips], least = kInf;
  for (int k = 0; k < kMostStrips; ++k) {
    const M exists = (k == 0 ? active : active & along_z) & (parts[k].span.width > 0.0);
    exponents[k] = kInf;
    if (!any(exists)) continue;
    modes[k] = parts[k].nearest();
    exponents[k] = select(exists, parts[k].exponent(modes[k]), kInf);
    least = min(exponents[k], least);
  }
  const V most = least + (depth + tuning::kNegligibleStrip) + tuning::kLogRoundOff * least;
  V total = -kInf;
  for (int k = 0; k < kMostStrips; ++k) {
    const M counts = (exponents[k] < kInf) & (exponents[k] <= most);
    if (any(counts)) total = log_sum(total, strip_log_prob(parts[k], modes[k], counts, depth));
  }
  return total;
}

// With t = Z in the lanes `along_z`, and the strip `along_x` in the others.
V log_prob_along_z(const OrderedPair& p, const Strip& along_x, M active, M along_z, V depth) {
  const Interval<V>&x = p.x, &y = p.y;
  const V inverse_s = 1.0 / p.s, slope = -p.s / p.r.high;
  const auto z_at = [&](V y_limit, V x_limit, double if_parallel) {
    const V finite = residual(y_limit, p.r, x_limit) * inverse_s;
    const V infinite = y_limit - x_limit;
    return select(is_finite(x_limit), finite, select(is_nan(infinite), if_parallel, infinite));
  };
  // The four corners, as Z rises.
  const V first = z_at(y.low, x.high, -kInf), last = z_at(y.high, x.low, kInf);
  const V lows_cross = z_at(y.low, x.low, -kInf), highs_cross = z_at(y.high, x.high, kInf);
  const V second = min(lows_cross, highs_cross), third = max(lows_cross, highs_cross);

  // Between the second and the third, a section is the narrower component's whole interval.
  const M x_is_narrower = lows_cross < highs_cross;
  const V inverse_r = 1.0 / p.r.high;
  const Interval<V> middle =
      select(along_z,
             select(x_is_narrower, x, {y.low * inverse_r, y.high * inverse_r, y.width * inverse_r}),
             {along_x.low, along_x.high, along_x.width});
  const V middle_slope = select(along_z, select(x_is_narrower, 0, slope), along_x.low_slope);
  const V y_low = y.low / p.r.high, y_high = y.high / p.r.high;
  const V first_layer = min(first + layer_at_tip(slope * x.high), second);
  const V last_layer = max(last - layer_at_tip(slope * x.low), third);
  const Strip parts[] = {{select(along_z, between(second, third), x), middle.low, middle_slope,
                          middle.high, middle_slope, middle.width, 0},
                         {between(first_layer, second), y_low, slope, x.high, 0, 0, first},
                         {between(third, last_layer), x.low, 0, y_high, slope, 0, last},
                         {between(first, first_layer), y_low, slope, x.high, 0, 0, first},
                         {between(last_layer, last), x.low, 0, y_high, slope, 0, last}};
  return log_sum_of(parts, active, along_z, depth);
}

}  // namespace

V strips(const Box& box, M active, V depth) {
  const OrderedPair p(box);
  const M singular = active & (p.s == 0.0);
  const V inverse_s = 1.0 / p.s, slope = -p.r.high * inverse_s;
  const Strip along_x{p.x,   p.y.low * inverse_s,   slope, p.y.high * inverse_s,
                      slope, p.y.width * inverse_s, 0};
  const V mode = along_x.nearest();
  // Along X, the section's mass steps within s / r. That is harmless if the window is as short.
  const V step_width = p.s / p.r.high;
  const V window = min(p.x.width, distance_to_fall(abs(along_x.exponent_slope(mode)), depth));
  const M along_z = active & (step_width < 1.0) & (window > tuning::kStepsInWindow * step_width);
  if (!any(along_z | singular)) return strip_log_prob(along_x, mode, active, depth);
  const V regular = log_prob_along_z(p, along_x, active & ~singular, along_z, depth);
  if (!any(singular)) return regular;
  const Interval<V> both = overlap(p.x, p.y);
  return select(singular, select(both.width > 0.0, log_mass(both), -kInf), regular);
}

V wedge_log_prob(const Wedge& wedge, V most, M& active) {
  Strip strip{{}, wedge.low, wedge.low_slope, wedge.high, wedge.high_slope, wedge.high - wedge.low,
              0};
  const V opening = strip.opening();
  const V tip_if_parallel = select(strip.width > 0.0, V(kInf), V(-kInf));
  strip.tip = select(opening == 0.0, tip_if_parallel, -strip.width / opening);
  const M opens = opening > 0.0;
  const V low = select(opens, strip.tip, -kInf);
  const V high = select(opens, wedge.end, min(strip.tip, wedge.end));
  const V layer = layer_at_tip(opening * fma(strip.low_slope, strip.tip, strip.low));
  const V cut = select(layer > 0.0, strip.tip + select(opens, layer, -layer), low);
  const V cuts[] = {low, clamp(cut, low, high), high};
  V total = -kInf;
  for (int k = 0; k < 2; ++k) {
    strip.span = between(cuts[k], cuts[k + 1]);
    const V mode = strip.nearest();
    const M counts = active & (strip.span.width > 0.0) & (strip.exponent(mode) < most);
    active = active & ~(counts & (strip.steepest() > tuning::kSteepestSide));
    if (!any(counts & active)) continue;
    total = log_sum(total, strip_log_prob(strip, mode, counts & active, kStripDepth));
  }
  return total;
}

}  // namespace tmn::TMN_TARGET
