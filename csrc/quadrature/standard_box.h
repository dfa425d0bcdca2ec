// Small boxes in standard units, one per lane, and conditioning on one component.
#pragma once

#include "api.h"
#include "math/normal.h"
#include "simd/wide.h"

namespace tmn::TMN_TARGET {

// Places in a lower triangle, without and with its diagonal.
constexpr int pair(int i, int j) { return i > j ? i * (i - 1) / 2 + j : j * (j - 1) / 2 + i; }
constexpr int entry_of(int i, int j) { return i > j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }
constexpr int pairs(int m) { return m * (m - 1) / 2; }

// Zero means and unit variances. A width of 0 marks an empty box.
struct Box {
  int m;
  Interval<V> x[kMaxQuadrature];
  Wide r[pairs(kMaxQuadrature)];
};

struct LogProb {
  V value, error;
};

// Derivatives of P, divided by P.
struct Derivatives {
  V at_low[kMaxQuadrature], at_high[kMaxQuadrature];  // in the limits, both taken as positive
  V shift[kMaxQuadrature];                            // in the mean
  V second[pairs(kMaxQuadrature + 1)];                // twice in the mean: 2 dP/dsigma
};

struct Context {
  const Runtime& runtime;
  bool precise;
};

// 1 - r^2, and 0 where that is round-off.
TMN_INLINE Wide unexplained(const Wide& r) {
  const Wide rest = Wide{1, 0} - r * r;
  return select(rest.high > 1e-15, rest, Wide{0, 0});
}

TMN_INLINE Interval<V> mirror(const Interval<V>& x) { return {-x.high, -x.low, x.width}; }

// An interval that lies inside the other keeps its exact width.
TMN_INLINE Interval<V> overlap(const Interval<V>& x, const Interval<V>& y) {
  const V low = max(x.low, y.low), high = min(x.high, y.high);
  const auto whole = [&](const Interval<V>& z) { return (low == z.low) & (high == z.high); };
  const V width = select(whole(x), x.width, select(whole(y), y.width, max(high - low, V(0))));
  return {low, high, min(width, min(x.width, y.width))};
}

// One lane of a box, in every lane.
inline void spread(const Box& box, int lane, Box& row) {
  row.m = box.m;
  for (int i = 0; i < box.m; ++i) {
    row.x[i] = {box.x[i].low[lane], box.x[i].high[lane], box.x[i].width[lane]};
  }
  for (int k = 0; k < pairs(box.m); ++k) row.r[k] = {box.r[k].high[lane], box.r[k].low[lane]};
}

// Folds a component of a spread row into one that determines it. Gives false if there is none.
inline bool merge_twins(Box& row) {
  for (int i = 1; i < row.m; ++i) {
    for (int j = 0; j < i; ++j) {
      if (unexplained(row.r[pair(i, j)]).high[0] > 0) continue;
      const Interval<V> x = row.x[i];
      row.x[j] = overlap(row.x[j], row.r[pair(i, j)].high[0] > 0 ? x : mirror(x));
      const int last = --row.m;
      row.x[i] = row.x[last];
      for (int k = 0; k < last; ++k) {
        if (k != i && i != last) row.r[pair(i, k)] = row.r[pair(last, k)];
      }
      return true;
    }
  }
  return false;
}

// The other components of a box, given the pivot: equations 7 and 8 of the paper.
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
        const Wide r = covariance * inverse[j] * inverse[k];
        box_.r[pair(j, k)] = select(abs(r.high) > 1.0, Wide{clamp(r.high, -1, 1), 0}, r);
      }
    }
  }

  int other(int j) const { return j + (j >= pivot_); }
  const Wide& slope(int j) const { return whole_.r[pair(pivot_, other(j))]; }
  const Wide& correlation(int j, int k) const { return box_.r[pair(j, k)]; }

  // Valid until the next call.
  const Box& at(V value) {
    for (int j = 0; j < box_.m; ++j) {
      const Interval<V>& x = whole_.x[other(j)];
      const V low = residual(x.low, slope(j), value), high = residual(x.high, slope(j), value);
      Interval<V>& y = box_.x[j];
      y = {low * inverse_sd[j], high * inverse_sd[j], x.width * inverse_sd[j]};
      const M determined = inverse_sd[j] == 0.0;
      if (!any(determined)) continue;
      const V reach = select((low <= 0.0) & (high >= 0.0) & (x.width > 0.0), V(kInf), V(0));
      y = {select(determined, -reach, y.low), select(determined, reach, y.high),
           select(determined, reach, y.width)};
    }
    return box_;
  }

  V inverse_sd[kMaxQuadrature];  // 0 where the pivot determines the component

 private:
  const Box& whole_;
  int pivot_;
  Box box_;
};

// An interval is narrow when the derivatives at its two ends nearly cancel.
inline M is_narrow(const Box& box, int i) {
  M narrow = box.x[i].width < 1e-3;
  if (!any(narrow)) return narrow;
  for (int j = 0; j < box.m; ++j) {
    if (j == i) continue;
    narrow = narrow & (box.x[i].width < 1e-3 * sqrt(unexplained(box.r[pair(i, j)]).high));
  }
  return narrow;
}

inline M is_narrow(const Box& box) {
  M narrow = is_narrow(box, 0);
  for (int i = 1; i < box.m; ++i) narrow = narrow | is_narrow(box, i);
  return narrow;
}

// The rules recurse through these two, which choice.cpp and derivatives.cpp define. A probability
// below exp(log_floor) need only be right to the same absolute error as one at that floor.
LogProb log_prob(const Box& box, M active, V log_floor, const Context& context);
void differentiate(const Box& box, V log_p, M active, bool second, const Context& context,
                   Derivatives& out);

}  // namespace tmn::TMN_TARGET
