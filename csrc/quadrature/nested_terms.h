// The nested rule's aim for a row, and the derivatives of its integrand. Only nested.cpp, which has
// equation (1), includes this.
#pragma once

#include "quadrature/nested_plan.h"

namespace tmn::TMN_TARGET {

// What a row needs, given its floor.
struct NestedAim {
  NearestPoint nearest;
  double top;  // the envelope's peak
  double tolerance, depth;

  NestedAim(const Box& row, double log_floor, double asked)
      : nearest(nearest_point(row, all_lanes())),
        top(-0.5 * nearest.squared_distance[0]),
        tolerance(clamp(asked * exp(log_floor - top), asked, tuning::kLoosestTolerance)),
        depth(depth_for(tolerance)) {}

  // What rounding does to log P, once the limits have been moved by a pivot at `shift`.
  double round_off(int m, double shift) const {
    double sum = 0;
    for (int i = 0; i < m; ++i) {
      sum += (abs(nearest.point[i][0]) + abs(shift)) * abs(nearest.multiplier[i][0]);
    }
    return tuning::kSumRoundOff * sum;
  }

  // Any component may be the pivot of an inner box, or be held first in finding a distance.
  double most_round_off(int m) const {
    double farthest = 0;
    for (int i = 0; i < m; ++i) farthest = max(farthest, abs(nearest.point[i][0]));
    return round_off(m, farthest);
  }
};

// Adds the derivatives of the integrand of (1) at x, over the integrand, with a weight. With r the
// pivot's correlations, and s and S the first and second derivatives of the inner probability in
// the others' means, over that probability:
//
//   in the pivot's mean: x - r's;  in it and another: x s - S r;  twice in it: x^2 - 1 - 2 x r's +
//   r'S r.
inline void add_derivatives(const Sections& sections, V x, V weight, const Derivatives& inner,
                            Derivatives& sums) {
  const Conditional& rest = sections.rest;
  const int size = sections.row.m - 1, pivot = sections.pivot;
  const auto add = [&](V& sum, V value) { sum += select(weight > 0.0, weight * value, 0); };
  V pivot_shift = x, r_s_r = 0;
  for (int j = 0; j < size; ++j) {
    const int i = rest.other(j);
    const V shift = inner.shift[j] * rest.inverse_sd[j];
    add(sums.at_low[i], inner.at_low[j] * rest.inverse_sd[j]);
    add(sums.at_high[i], inner.at_high[j] * rest.inverse_sd[j]);
    add(sums.shift[i], shift);
    V s_r = 0;
    for (int k = 0; k < size; ++k) {
      const V second = inner.second[entry_of(j, k)] * rest.inverse_sd[j] * rest.inverse_sd[k];
      if (k <= j) add(sums.second[entry_of(i, rest.other(k))], second);
      s_r += second * rest.slope(k).high;
    }
    add(sums.second[entry_of(i, pivot)], x * shift - s_r);
    pivot_shift -= rest.slope(j).high * shift;
    r_s_r += rest.slope(j).high * s_r;
  }
  add(sums.shift[pivot], pivot_shift);
  add(sums.second[entry_of(pivot, pivot)], x * (2.0 * pivot_shift - x) - 1.0 + r_s_r);
}

}  // namespace tmn::TMN_TARGET
