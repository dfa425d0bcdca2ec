// One block of GHK draws: each component from its conditional interval, given the earlier ones.
#pragma once

#include "ghk/plan.h"
#include "ghk/points.h"

namespace tmn::TMN_TARGET {

// What the reverse sweep needs of one step. y is the draw before its tilt is added.
struct Step {
  Broad at_low, at_high, mean;  // as in Truncated
  Broad y_low, y_high;          // the derivatives of y in the two limits
  Broad low_from, high_from;    // which follower set each limit; 0 for the leader itself
};

// A product of masses, moved into its logarithm before it can underflow.
struct Weight {
  Broad product = 1, log_rest = 0;

  TMN_INLINE void multiply(Broad factor) {
    product *= factor;
    if (any(product < 1e-100)) log_rest += log(product), product = 1;
  }
};

// Further out than this, a mass times the running product could underflow.
constexpr double kLinearReach = 26;

// The quantile u of any interval, in log space.
TMN_OUTLINE Broad draw_carefully(const Interval<Broad>& x, Broad u, Weight& weight, Step* step) {
  const Folded<Broad> f(x);
  const ScaledMass<Broad> mass = scaled_mass(x);
  const Broad exponent = -0.5 * mass.distance * mass.distance;
  if (all(mass.scale > 1e-100)) {
    weight.log_rest += exponent, weight.multiply(mass.scale);
  } else {
    weight.log_rest += log_of(mass);
  }
  Broad before = 0;  // the mass below the interval, on the same scale
  if (any(f.far > -kInf)) {
    const Broad whole =
        select(f.near > 0.0, cdf(f.near), scaled_tail(min(mass.distance, Broad(1e25))));
    before = max(whole - mass.scale, Broad(0));
  }
  const Broad below = fma(select(f.mirrored, 1.0 - u, u), mass.scale, before);
  const auto deep = mass.distance > kLinearReach;
  Broad y = 0;
  if (!all(deep)) y = quantile(clamp(exp(exponent) * below, 1e-300, 1 - 0x1p-53));
  if (any(deep)) y = select(deep, log_quantile(exponent + log(below)), y);
  y = clamp(y, f.far, f.near);
  y = select(f.mirrored, -y, y);
  if (step) {
    const Truncated<Broad> t = truncated(x);
    step->at_low = t.at_low, step->at_high = t.at_high, step->mean = t.mean;
    // Far out, y^2 - limit^2 is all round-off, but the density is as good as exponential.
    const Broad from_low = (1.0 - u) * t.at_low, from_high = u * t.at_high;
    const auto exponential = mass.distance > 1e4;
    step->y_low = select(exponential, from_low / (from_low + from_high),
                         (1.0 - u) * exp(0.5 * (y - x.low) * (y + x.low)));
    step->y_high = select(exponential, from_high / (from_low + from_high),
                          u * exp(0.5 * (y - x.high) * (y + x.high)));
  }
  return y;
}

// Beyond this tilt, adding it to a draw would round the draw's distance from its limit away.
constexpr double kHugeTilt = 1e4;

// The quantile u of an interval that lies far from the tilt, where the tilted density is as good
// as exponential. The interval and the draw are without the tilt.
TMN_OUTLINE Broad draw_exponentially(const Interval<Broad>& x, double tilt, Broad u,
                                     Weight& weight) {
  const Broad limit = tilt > 0 ? x.high : x.low, rate = abs(tilt - limit);
  const Broad mass = one_minus_exp_neg(rate * x.width);
  const Broad fall = -log1p(-mass * (tilt > 0 ? 1.0 - u : u));
  const Broad z = limit + (tilt > 0 ? -fall : fall) / rate;
  weight.log_rest += log_pdf(z) + fall + log(mass / rate);
  return z;
}

template <class T>
TMN_INLINE T mass_below(T limit, T& bell) {
  const T reach = min(abs(limit), T(kLinearRange));
  bell = exp_in_range(-0.5 * reach * reach);
  const T q = bell * scaled_tail(reach);
  return select(limit < 0.0, q, 1.0 - q);
}

// The quantile u of (-inf, limit], or with `sign` -1, of [-limit, inf). A `uniform` limit is the
// same for every draw.
template <bool Taped>
TMN_INLINE Broad draw_one_sided(Broad limit, double sign, Broad u, bool uniform, bool wanted,
                                Weight& weight, Step* step) {
  Broad bell, mass;
  if (uniform) {
    Slim one_bell;
    mass = mass_below(Slim(limit.v[0][0]), one_bell).v[0][0], bell = one_bell.v[0][0];
  } else {
    mass = mass_below(limit, bell);
  }
  weight.multiply(mass);
  if (sign < 0) u = 1.0 - u;
  const Broad y = wanted ? quantile(u * mass) : Broad(0);
  if constexpr (Taped) {
    const Broad density = select(limit < kLinearRange, kInvSqrt2Pi * bell / mass, 0);
    const Broad pull = select(limit < kLinearRange, u * bell * exp_in_range(0.5 * y * y), 0);
    step->mean = -sign * density;
    (sign < 0 ? step->at_low : step->at_high) = density,
                               (sign < 0 ? step->at_high : step->at_low) = 0;
    (sign < 0 ? step->y_low : step->y_high) = pull, (sign < 0 ? step->y_high : step->y_low) = 0;
  }
  return sign * y;
}

template <bool Taped>
TMN_INLINE Broad draw_two_sided(const Interval<Broad>& x, Broad u, bool wanted, Weight& weight,
                                Step* step) {
  const Folded<Broad> f(x);
  const Broad below = tail(f.far), mass = cdf(f.near) - below;
  weight.multiply(mass);
  Broad y = 0;
  if (wanted)
    y = quantile(min(fma(select(f.mirrored, 1.0 - u, u), mass, below), Broad(1 - 0x1p-53)));
  y = select(f.mirrored, -y, y);
  if constexpr (Taped) {
    const Broad low_bell = exp(-0.5 * x.low * x.low), high_bell = exp(-0.5 * x.high * x.high);
    const Broad scale = kInvSqrt2Pi / mass, inverse_bell = exp_in_range(0.5 * y * y);
    step->at_low = scale * low_bell, step->at_high = scale * high_bell;
    step->mean = step->at_low - step->at_high;
    step->y_low = (1.0 - u) * low_bell * inverse_bell, step->y_high = u * high_bell * inverse_bell;
  }
  return y;
}

// Narrows the interval of the leader at place i: see Note [Followers].
TMN_OUTLINE void admit_followers(const Plan& plan, int64_t i, const Broad* z, Interval<Broad>& x,
                                 Weight& weight, Step* step) {
  Broad low_from = 0, high_from = 0;
  for (int64_t k = 1; k <= plan.followers[i]; ++k) {
    Broad shift = plan.tilt[i];
    for (int64_t j = 0; j < i; ++j) shift = fma(Broad(plan.unit[i + k][j]), z[j], shift);
    const Interval<double> own = plan.scaled.get(i + k);
    const Broad low = own.low - shift, high = own.high - shift;
    low_from = select(low > x.low, double(k), low_from);
    high_from = select(high < x.high, double(k), high_from);
    x.low = max(low, x.low), x.high = min(high, x.high);
    x.width = select(low_from == high_from, select(low_from == double(k), own.width, x.width),
                     x.high - x.low);
  }
  const auto empty = ~(x.width > 0.0);
  weight.log_rest = select(empty, -kInf, weight.log_rest);
  x = {select(empty, -1, x.low), select(empty, 1, x.high), select(empty, 2, x.width)};
  if (step) step->low_from = low_from, step->high_from = high_from;
}

// Fills z with the draws of points [first, first + kBlock) and gives their log weights. The last
// draw affects no weight, and is made only if `complete`.
template <bool Taped>
Broad draw_block(const Plan& plan, const Points& points, int64_t first, bool complete, Broad* z,
                 Step* tape) {
  Weight weight;
  int64_t axis = 0;
  for (int64_t top = 0; top < plan.size; top += kTile) {
    Broad shifts[kTile];
    TMN_UNROLL for (Broad& shift : shifts) shift = 0;
    tile_product(plan.unit[top], plan.unit.stride, 1, z, 0, top, shifts);
    for (int64_t i = top; i < min(top + kTile, plan.size); ++i) {
      if (plan.followers[i] < 0) {
        z[i] = 0;
        continue;
      }
      const double tilt = plan.tilt[i];
      Broad centre = shifts[i - top];
      for (int64_t j = top; j < i; ++j) centre = fma(Broad(plan.unit[i][j]), z[j], centre);
      const Interval<double> own = plan.scaled.get(i);
      Interval<Broad> x{(own.low - tilt) - centre, (own.high - tilt) - centre, own.width};
      const bool wanted = complete || i + 1 + plan.followers[i] < plan.size;
      const Broad u = wanted ? points.at(axis++, first, weight.product) : Broad(0.5);
      Step* step = Taped ? tape + i : nullptr;
      if (abs(tilt) > kHugeTilt && plan.followers[i] == 0 &&
          all((tilt > 0 ? -x.high : x.low) > kHugeTilt)) {
        Weight changed = weight, unused;
        if (step) draw_carefully(Interval<Broad>(x), u, unused, step);
        z[i] =
            draw_exponentially({own.low - centre, own.high - centre, own.width}, tilt, u, changed);
        weight = changed;
        continue;
      }
      Broad y;
      if (plan.followers[i] > 0 || own.width < 1e-3 ||
          any((x.high < -kLinearReach) | (x.low > kLinearReach))) {
        // Copies, so that the usual path keeps its values in registers.
        Interval<Broad> narrowed = x;
        Weight changed = weight;
        if (plan.followers[i] > 0) admit_followers(plan, i, z, narrowed, changed, step);
        y = draw_carefully(narrowed, u, changed, step);
        weight = changed;
      } else if (own.low == -kInf || own.high == kInf) {
        const bool upper = own.low == -kInf;
        y = draw_one_sided<Taped>(upper ? x.high : -x.low, upper ? 1 : -1, u, i == 0, wanted,
                                  weight, step);
      } else {
        y = draw_two_sided<Taped>(x, u, wanted, weight, step);
      }
      z[i] = y + tilt;
      weight.log_rest = fma(Broad(-tilt), y + 0.5 * tilt, weight.log_rest);
    }
  }
  return weight.log_rest + log(weight.product);
}

}  // namespace tmn::TMN_TARGET
