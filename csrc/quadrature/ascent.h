// Three one-sided components to full relative accuracy, where the fast rule cancels.
//
// The probability of an orthant rises with every correlation. So it is its value with one
// correlation as low as it can go, where the matrix is singular and the orthant is a wedge in the
// plane, plus Plackett's integral from there. Both parts are positive.
#pragma once

#include "quadrature/strips.h"

namespace tmn::TMN_TARGET {

// X <= h. The path moves r[2], the correlation of the two components other than 2.
struct Orthant {
  V h[3], r[3];

  explicit Orthant(const Box& box) {
    V sign[3];
    for (int i = 0; i < 3; ++i) {
      const Folded<V> f(box.x[i]);
      sign[i] = select(f.mirrored, V(-1), V(1)), h[i] = f.near;
    }
    for (int i = 0; i < 3; ++i) {
      const int j = (i + 1) % 3, k = (i + 2) % 3;
      r[i] = sign[j] * sign[k] * box.r[pair(j, k)].high;
    }
  }
  void make_last(int i, M where) { swap_where(where, h[i], h[2]), swap_where(where, r[i], r[2]); }
};

// dP/dv, where tanh(v) is the pair's correlation given the third component. It has one peak,
// because the squared distance to an edge of the orthant is convex in the matrix.
class Ascent {
 public:
  struct Height {
    V cost, scale;  // scale * exp(-cost)
    TMN_INLINE V logarithm() const { return log(scale) - cost; }
  };

  explicit Ascent(const Orthant& o)
      : h_sum_(o.h[0] + o.h[1]),
        h_gap_(o.h[0] - o.h[1]),
        third_(o.h[2]),
        r_sum_(o.r[1] + o.r[0]),
        r_gap_(o.r[1] - o.r[0]) {
    const V centre = o.r[0] * o.r[1];
    const V half_range = sqrt(fma(-o.r[0], o.r[0], 1) * fma(-o.r[1], o.r[1], 1));
    range_ = 2.0 * half_range, inverse_range_ = 1.0 / range_;
    least_above_ = r_sum_ * r_sum_ / (1.0 + centre + half_range);
    least_below_ = r_gap_ * r_gap_ / (1.0 - centre + half_range);
    end = 0.5 * log((half_range + (o.r[2] - centre)) / (half_range - (o.r[2] - centre)));
  }

  TMN_OUTLINE Height at(V v) const {
    const V x = exp_in_range(clamp(v, -40, 40)), d = fma(x, x, 1), w = 1.0 / (x * d), q = x * w;
    // 1 + r and 1 - r as sums of positive terms.
    const V climbed = range_ * (x * x) * q;
    const V above = least_above_ + climbed, below = fma(range_, q, least_below_);
    const V inverse_sd = inverse_sqrt(above * below), half_inverse = 0.5 * inverse_sd * inverse_sd;
    const V along = h_sum_ * below * half_inverse, across = h_gap_ * above * half_inverse;
    const V precision = above * below * inverse_sd * (d * d * w) * inverse_range_;
    const V limit = (third_ - fma(r_sum_, along, r_gap_ * across)) * precision;
    const ScaledMass<V> mass = scaled_mass<V>({-kInf, limit, kInf});
    return {0.5 * fma(h_sum_, along, fma(h_gap_, across, mass.distance * mass.distance)),
            (1 / kPi) * mass.scale * inverse_sd * climbed * q};
  }

  V end;  // v at the orthant's own matrix

 private:
  V h_sum_, h_gap_, third_, r_sum_, r_gap_, range_, inverse_range_, least_above_, least_below_;
};

// The path that starts with the steepest fall leaves the least to its singular end.
inline void choose_path(Orthant& o) {
  const auto fall = [](const Orthant& candidate) {
    const Ascent ascent(candidate);
    return ascent.at(ascent.end).logarithm();
  };
  V steepest = fall(o);
  for (int i = 0; i < 2; ++i) {
    Orthant other = o;
    other.make_last(i, V::first_lanes(kLanes));
    const V here = fall(other);
    o.make_last(i, here > steepest);
    steepest = max(here, steepest);
  }
}

// log P at the singular end, or -inf if its cost is above `most`. Given the third component, the
// other two are one normal variable between two lines. Lanes too steep for a strip leave `active`.
inline V wedge_log_prob(const Orthant& o, V most, M& active) {
  const V first = inverse_sqrt(fma(-o.r[1], o.r[1], 1)),
          second = inverse_sqrt(fma(-o.r[0], o.r[0], 1));
  Strip wedge{{}, -o.h[1] * second, o.r[0] * second, o.h[0] * first, -o.r[1] * first, 0, 0};
  const V opening = wedge.high_slope - wedge.low_slope;
  wedge.width = wedge.high - wedge.low;
  wedge.tip =
      select(opening == 0.0, select(wedge.width > 0.0, V(kInf), V(-kInf)), -wedge.width / opening);
  const M opens = opening > 0.0;
  const V low = select(opens, wedge.tip, -kInf),
          high = select(opens, o.h[2], min(wedge.tip, o.h[2]));
  // Far out, the sections fill within a thin layer at the tip, which gets its own strip.
  const V layer = kStripDepth / abs(opening * fma(wedge.low_slope, wedge.tip, wedge.low));
  const V cut = select(layer < 12.0, wedge.tip + select(opens, layer, -layer), low);
  const V cuts[] = {low, clamp(cut, low, high), high};
  V total = -kInf;
  for (int k = 0; k < 2; ++k) {
    wedge.span = {cuts[k], cuts[k + 1], cuts[k + 1] - cuts[k]};
    const V mode = wedge.nearest();
    const M counts = active & (wedge.span.width > 0.0) & (wedge.cost(mode) < most);
    active = active & ~(counts & (max(abs(wedge.low_slope), abs(wedge.high_slope)) > 3.0));
    if (!any(counts & active)) continue;
    total = log_sum(total, strip_log_prob(wedge, mode, counts & active, kStripDepth));
  }
  return total;
}

// Lanes that this rule cannot vouch for leave `active`.
TMN_OUTLINE LogProb trivariate_tail(const Box& box, M& active) {
  constexpr int kNodes = tables::kPanelSize, kLevel = level_of(kNodes), kMostPanels = 10;
  for (int i = 0; i < 3; ++i) active = active & ~(Folded<V>(box.x[i]).far > -kInf);
  if (!any(active)) return {-kInf, 0};
  Orthant orthant(box);
  choose_path(orthant);
  const Ascent ascent(orthant);
  V top = ascent.end;
  Ascent::Height above = ascent.at(top);
  active = active & (above.cost < 1e10);
  const V log_wedge = wedge_log_prob(orthant, above.cost + (kStripDepth + 10), active);

  // Panels go down from the end until the rest is negligible. Sums are in units of exp(-level).
  const V level = min(above.cost, -log_wedge), goal = fma(level, 1e-14, 3e-12);
  V total = exp(log_wedge + level), doubt = 0, longest = 2.5;
  M unfinished = active;
  for (int panel = 0; panel < kMostPanels && any(unfinished); ++panel) {
    const V slope = (ascent.at(top - 1e-4).cost - above.cost) * 1e4;
    V length = min(38.0 / abs(slope), longest);
    Ascent::Height below = ascent.at(top - length);
    for (int round = 0; round < 40; ++round) {
      const M steep = unfinished & (below.cost - above.cost > 56.0);
      if (!any(steep)) break;
      length = select(steep, 0.75 * length, length);
      below = ascent.at(top - length);
    }
    V sum = 0, even = 0, odd = 0;
    for (int k = 0; k < kNodes; ++k) {
      const Ascent::Height here = ascent.at(fma(-length, kLegendre.nodes[k][kLevel], top));
      const V f = here.scale * exp(level - here.cost);
      sum = fma(f, kLegendre.weights[k][kLevel], sum);
      even = fma(f, tables::kPanelEven[k], even), odd = fma(f, tables::kPanelOdd[k], odd);
    }
    const V error = length * panel_error(sum, abs(even) + abs(odd));
    const M kept = unfinished & (error <= goal * fma(length, sum, total));
    total = select(kept, fma(length, sum, total), total);
    doubt = select(kept, doubt + error, doubt);
    const V rest = below.scale * exp(level - below.cost) * min(length, V(1));
    const M falling = below.logarithm() < above.logarithm();
    unfinished = unfinished & ~(kept & falling & (rest < 1e-13 * total));
    top = select(kept, top - length, top);
    above = {select(kept, below.cost, above.cost), select(kept, below.scale, above.scale)};
    longest = select(kept, min(1.6 * longest, V(8)), 0.5 * length);
  }
  active = active & ~unfinished & (total > 1e-200) & (total < 1e200);
  return {log(total) - level, doubt / total + kStripError};
}

}  // namespace tmn::TMN_TARGET
