// Boxes of up to six components in standard units, one per lane, and conditioning on a component.
#pragma once

#include "api/box.h"
#include "math/normal.h"
#include "simd/wide.h"

namespace tmn::TMN_TARGET {

// Places in a lower triangle, without and with its diagonal.
constexpr int pair(int i, int j) { return i > j ? i * (i - 1) / 2 + j : j * (j - 1) / 2 + i; }
constexpr int entry_of(int i, int j) { return i > j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }
constexpr int pairs(int m) { return m * (m - 1) / 2; }

// A variance below this, in standard units, is the round-off of a double-precision correlation.
constexpr double kZeroVariance = 1e-15;

// Zero means and unit variances. A width of 0 marks an empty box. A "row" is a box that is the
// same in every lane.
struct Box {
  int m;
  Interval<V> x[kMaxQuadrature];
  Wide r[pairs(kMaxQuadrature)];
};

TMN_INLINE M all_lanes() { return V::first_lanes(kLanes); }

// 1 - r^2, and 0 where that is round-off.
TMN_INLINE Wide unexplained(const Wide& r) {
  const Wide rest = Wide{1, 0} - r * r;
  return select(rest.high > kZeroVariance, rest, Wide{0, 0});
}

TMN_INLINE Wide clamp_correlation(const Wide& r) {
  return select(abs(r.high) > 1.0, Wide{clamp(r.high, -1, 1), 0}, r);
}

TMN_INLINE Interval<V> select(M where, const Interval<V>& a, const Interval<V>& b) {
  return {select(where, a.low, b.low), select(where, a.high, b.high),
          select(where, a.width, b.width)};
}

TMN_INLINE Interval<V> mirror(const Interval<V>& x) { return {-x.high, -x.low, x.width}; }

// An interval that lies inside the other keeps its exact width.
TMN_INLINE Interval<V> overlap(const Interval<V>& x, const Interval<V>& y) {
  const V low = max(x.low, y.low), high = min(x.high, y.high);
  const auto whole = [&](const Interval<V>& z) { return (low == z.low) & (high == z.high); };
  const V width = select(whole(x), x.width, select(whole(y), y.width, max(high - low, V(0))));
  return {low, high, min(width, min(x.width, y.width))};
}

inline Box row_of(const Box& box, int lane) {
  Box row;
  row.m = box.m;
  for (int i = 0; i < box.m; ++i) {
    row.x[i] = {box.x[i].low[lane], box.x[i].high[lane], box.x[i].width[lane]};
  }
  for (int k = 0; k < pairs(box.m); ++k) row.r[k] = {box.r[k].high[lane], box.r[k].low[lane]};
  return row;
}

// The marginal box of the other components. The last one takes the place of the dropped one.
inline Box without(const Box& box, int dropped) {
  Box rest = box;
  const int last = box.m - 1;
  rest.m = last;
  if (dropped == last) return rest;
  rest.x[dropped] = box.x[last];
  for (int k = 0; k < last; ++k) {
    if (k != dropped) rest.r[pair(dropped, k)] = box.r[pair(last, k)];
  }
  return rest;
}

// The other components of a box, given that the pivot p is x. Component j then has the mean r_pj x
// and the variance 1 - r_pj^2, and its covariance with k is r_jk - r_pj r_pk (Dolgikh and Potanin,
// equations 7 and 8).
class Conditional {
 public:
  Conditional(const Box& whole, int pivot) : whole_(whole), pivot_(pivot) {
    box_.m = whole.m - 1;
    Wide inverse[kMaxQuadrature];
    for (int j = 0; j < box_.m; ++j) {
      const Wide variance = unexplained(slope(j));
      // Only a correlation needs the low part.
      const Wide root = box_.m > 1 ? inverse_root(variance) : Wide{inverse_sqrt(variance.high), 0};
      inverse[j] = select(variance.high > 0.0, root, Wide{0, 0});
      inverse_sd[j] = inverse[j].high;
      for (int k = 0; k < j; ++k) {
        const Wide covariance = whole.r[pair(other(j), other(k))] - slope(j) * slope(k);
        box_.r[pair(j, k)] = clamp_correlation(covariance * inverse[j] * inverse[k]);
      }
    }
  }

  int other(int j) const { return j + (j >= pivot_); }
  const Wide& slope(int j) const { return whole_.r[pair(pivot_, other(j))]; }
  const Wide& correlation(int j, int k) const { return box_.r[pair(j, k)]; }

  // Valid until the next call. A component that the pivot determines gets the whole line if it is
  // within `slack` of its interval, and else the empty interval.
  const Box& at(V value, V slack = 0) {
    for (int j = 0; j < box_.m; ++j) {
      const Interval<V>& x = whole_.x[other(j)];
      const V low = residual(x.low, slope(j), value), high = residual(x.high, slope(j), value);
      box_.x[j] = {low * inverse_sd[j], high * inverse_sd[j], x.width * inverse_sd[j]};
      const M determined = inverse_sd[j] == 0.0;
      if (!any(determined)) continue;
      const V end = select((low <= slack) & (high >= -slack) & (x.width > 0.0), V(kInf), V(0));
      box_.x[j] = select(determined, Interval<V>{-end, end, end}, box_.x[j]);
    }
    return box_;
  }

  V inverse_sd[kMaxQuadrature];  // 0 where the pivot determines the component

 private:
  const Box& whole_;
  int pivot_;
  Box box_;
};

}  // namespace tmn::TMN_TARGET
