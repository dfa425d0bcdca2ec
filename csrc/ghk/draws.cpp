// The draws of GHK and their weights. At place i, with [a, b] the conditional interval of plan.h
// less the tilt t, and u a uniform,
//
//   mass = Phi(b) - Phi(a),   y = Phi^-1(Phi(a) + u mass),   z[i] = y + t,
//
// and the weight is multiplied by mass exp(-t y - t^2 / 2) (Botev 2017). Its mean is P.
// guide.h has the weight of a guided draw.
#include "ghk/blocks.h"
#include "ghk/guide.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace ghk_tuning;

// A product of masses, moved into its logarithm before it can underflow.
struct Weight {
  Broad product = 1, log_rest = 0;

  TMN_INLINE void multiply(Broad mass) {
    product *= mass;
    if (!any(product < 1e-100)) return;
    log_rest += log(product);
    product = 1;
  }
};

// The quantile u of any interval, in log space.
TMN_OUTLINE Broad draw_carefully(const Interval<Broad>& x, Broad u, Weight& weight, Step* step) {
  const Folded<Broad> f(x);
  const ScaledMass<Broad> mass = scaled_mass(x);
  const Broad exponent = -0.5 * mass.distance * mass.distance;
  if (all(mass.scale > 1e-100)) {
    weight.log_rest += exponent;
    weight.multiply(mass.scale);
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
    step->at_low = t.at_low;
    step->at_high = t.at_high;
    step->mean = t.mean;
    // Far out, y^2 - limit^2 is all round-off, but the density is as good as exponential.
    const Broad from_low = (1.0 - u) * t.at_low, from_high = u * t.at_high;
    const auto exponential = mass.distance > kHugeTilt;
    step->y_low = select(exponential, from_low / (from_low + from_high),
                         (1.0 - u) * exp(0.5 * (y - x.low) * (y + x.low)));
    step->y_high = select(exponential, from_high / (from_low + from_high),
                          u * exp(0.5 * (y - x.high) * (y + x.high)));
  }
  return y;
}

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

// Phi(limit); `bell` is exp(-limit^2 / 2).
template <class T>
TMN_INLINE T mass_below(T limit, T& bell) {
  const T reach = min(abs(limit), T(kLinearRange));
  bell = exp_in_range(-0.5 * reach * reach);
  const T q = bell * scaled_tail(reach);
  return select(limit < 0.0, q, 1.0 - q);
}

// What one place can spare.
struct Savings {
  bool same_interval;  // in every draw of the block
  bool unused_draw;    // only its mass matters
};

// The quantile u of an interval with one infinite end, which is the lower one for `sign` 1.
template <bool Taped>
TMN_INLINE Broad draw_one_sided(const Interval<Broad>& x, double sign, Broad u, Savings savings,
                                Weight& weight, Step* step) {
  const Broad limit = sign > 0 ? x.high : -x.low;
  Broad bell, mass;
  if (savings.same_interval) {
    Slim one_bell;
    mass = mass_below(Slim(limit.v[0][0]), one_bell).v[0][0];
    bell = one_bell.v[0][0];
  } else {
    mass = mass_below(limit, bell);
  }
  weight.multiply(mass);
  if (sign < 0) u = 1.0 - u;
  const Broad y = savings.unused_draw ? Broad(0) : quantile(u * mass);
  if constexpr (Taped) {
    const Broad density = select(limit < kLinearRange, kInvSqrt2Pi * bell / mass, 0);
    const Broad slope = select(limit < kLinearRange, u * bell * exp_in_range(0.5 * y * y), 0);
    step->mean = -sign * density;
    if (sign > 0) {
      step->at_low = 0;
      step->y_low = 0;
      step->at_high = density;
      step->y_high = slope;
    } else {
      step->at_low = density;
      step->y_low = slope;
      step->at_high = 0;
      step->y_high = 0;
    }
  }
  return sign * y;
}

template <bool Taped>
TMN_INLINE Broad draw_two_sided(const Interval<Broad>& x, Broad u, Savings savings, Weight& weight,
                                Step* step) {
  const Folded<Broad> f(x);
  const Broad below = tail(f.far), mass = cdf(f.near) - below;
  weight.multiply(mass);
  Broad y = 0;
  if (!savings.unused_draw) {
    y = quantile(min(fma(select(f.mirrored, 1.0 - u, u), mass, below), Broad(1 - 0x1p-53)));
  }
  y = select(f.mirrored, -y, y);
  if constexpr (Taped) {
    const Broad low_bell = exp(-0.5 * x.low * x.low), high_bell = exp(-0.5 * x.high * x.high);
    const Broad scale = kInvSqrt2Pi / mass, inverse_bell = exp_in_range(0.5 * y * y);
    step->at_low = scale * low_bell;
    step->at_high = scale * high_bell;
    step->mean = step->at_low - step->at_high;
    step->y_low = (1.0 - u) * low_bell * inverse_bell;
    step->y_high = u * high_bell * inverse_bell;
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
    x.low = max(low, x.low);
    x.high = min(high, x.high);
    x.width = select(low_from == high_from, select(low_from == double(k), own.width, x.width),
                     x.high - x.low);
  }
  const auto empty = ~(x.width > 0.0);
  weight.log_rest = select(empty, -kInf, weight.log_rest);
  x = {select(empty, -1, x.low), select(empty, 1, x.high), select(empty, 2, x.width)};
  if (!step) return;
  step->low_from = low_from;
  step->high_from = high_from;
}

// Draws z[i] from its interval, which the earlier draws have moved by `centre`. The outlined
// functions get copies, so that the usual path keeps its values in registers.
template <bool Taped>
TMN_INLINE void draw_place(const Plan& plan, int64_t i, Broad centre, Broad u, Savings savings,
                           Broad* z, Weight& weight, Step* step) {
  const double tilt = plan.tilt[i];
  const Interval<double> own = plan.scaled.get(i);
  const Interval<Broad> x{(own.low - tilt) - centre, (own.high - tilt) - centre, own.width};
  const bool leads = plan.followers[i] > 0;
  if (abs(tilt) > kHugeTilt && !leads && all((tilt > 0 ? -x.high : x.low) > kHugeTilt)) {
    Weight changed = weight, unused;
    if (step) draw_carefully(Interval<Broad>(x), u, unused, step);
    z[i] = draw_exponentially({own.low - centre, own.high - centre, own.width}, tilt, u, changed);
    weight = changed;
    return;
  }
  Broad y;
  if (leads || own.width < kNarrowWidth || any((x.high < -kLinearReach) | (x.low > kLinearReach))) {
    Interval<Broad> narrowed = x;
    Weight changed = weight;
    if (leads) admit_followers(plan, i, z, narrowed, changed, step);
    y = draw_carefully(narrowed, u, changed, step);
    weight = changed;
  } else if (own.low == -kInf || own.high == kInf) {
    y = draw_one_sided<Taped>(x, own.low == -kInf ? 1 : -1, u, savings, weight, step);
  } else {
    y = draw_two_sided<Taped>(x, u, savings, weight, step);
  }
  if (const Guide* guide = plan.guide) {
    z[i] = y + (tilt + centre);
    const Broad rise = fma(Broad(0.5 * guide->curvature[i]), centre, guide->slope[i]);
    weight.log_rest = fma(rise, centre, weight.log_rest);
    if constexpr (Taped) step->centre = centre;
    return;
  }
  z[i] = y + tilt;
  weight.log_rest = fma(Broad(-tilt), y + 0.5 * tilt, weight.log_rest);
}

enum class LastDraw { kMade, kSkipped };

// Where a block's uniforms come from.
struct Source {
  const Points& points;
  int64_t first, held_axes;
};

// After the first panel, z holds what the earlier panels add to the centres of this one.
template <bool Taped>
void draw_panel(const Plan& plan, const Source& source, Range panel, LastDraw last, Broad* z,
                Step* tape, Weight& so_far) {
  Weight weight = so_far;
  int64_t axis = panel.begin;
  for (int64_t top = panel.begin; top < panel.end; top += kTile) {
    Broad centres[kTile];
    TMN_UNROLL for (int r = 0; r < kTile; ++r) centres[r] = panel.begin ? z[top + r] : Broad(0);
    tile_product(plan.unit[top], plan.unit.stride, 1, z, panel.begin, top, centres);
    for (int64_t i = top; i < min(top + kTile, panel.end); ++i) {
      if (plan.followers[i] < 0) {
        z[i] = 0;
        continue;
      }
      Broad centre = centres[i - top];
      for (int64_t j = top; j < i; ++j) centre = fma(Broad(plan.unit[i][j]), z[j], centre);
      const bool is_last = i + 1 + plan.followers[i] == plan.size;
      const Savings savings{.same_interval = i == 0,
                            .unused_draw = is_last && last == LastDraw::kSkipped};
      const bool held = savings.unused_draw || axis < source.held_axes;
      const Broad u = held ? Broad(0.5) : source.points.at(axis, source.first, weight.product);
      axis += 1;
      draw_place<Taped>(plan, i, centre, u, savings, z, weight, Taped ? tape + i : nullptr);
    }
  }
  so_far = weight;
}

TMN_INLINE Broad log_weight(const Plan& plan, const Weight& weight) {
  const Broad sum = weight.log_rest + log(weight.product);
  return plan.guide ? sum + plan.guide->log_constant : sum;
}

}  // namespace

Broad draw_block(const Plan& plan, const Points& points, int64_t first, Broad* z) {
  // A user's table need have no column for the last place, on which no weight depends.
  const bool lacks_column = points.is_table() && plan.followers[plan.size - 1] == 0;
  const LastDraw last = lacks_column ? LastDraw::kSkipped : LastDraw::kMade;
  Weight weight;
  draw_panel<false>(plan, {points, first, 0}, {0, plan.size}, last, z, nullptr, weight);
  return log_weight(plan, weight);
}

void weigh_blocks(const Plan& plan, const Points& points, int64_t first, const Blocks& blocks,
                  Broad* log_weights) {
  const LastDraw last = blocks.makes_last_draw ? LastDraw::kMade : LastDraw::kSkipped;
  const auto draw = [&](Range panel, int64_t b, Weight& weight) {
    const Source source{points, first + b * kBlock, blocks.held_axes};
    const int64_t at = b * blocks.step;
    if (blocks.tape) {
      draw_panel<true>(plan, source, panel, last, blocks.z + at, blocks.tape + at, weight);
    } else {
      draw_panel<false>(plan, source, panel, last, blocks.z + at, nullptr, weight);
    }
    if (panel.end == plan.size) log_weights[b] = log_weight(plan, weight);
  };
  if (blocks.count == 1 && blocks.panel == plan.size) {
    Weight weight;
    return draw({0, plan.size}, 0, weight);
  }
  Weight weights[kMostBlocks];
  for (int64_t top = 0; top < plan.size; top += blocks.panel) {
    const Range panel{top, min(top + blocks.panel, plan.size)};
    start_panel(view_of(plan.unit), panel, {0, top}, blocks, blocks.z);
    for (int64_t b = 0; b < blocks.count; ++b) draw(panel, b, weights[b]);
  }
}

}  // namespace tmn::TMN_TARGET
