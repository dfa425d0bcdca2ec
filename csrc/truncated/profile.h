// Where a slice of a small box has its mass. A slice fixes the components before some one, which
// leaves the others the log density slope' y - y' precision y / 2 with a slope of its own. Its
// profile, the maximum over all but its first component, is concave in that component.
#pragma once

#include "truncated/moments.h"

namespace tmn::TMN_TARGET {

// How far a parabola with this descent and curvature goes before it has fallen by kWindowDepth.
template <class T>
TMN_INLINE T window_reach(T descent, double curvature) {
  constexpr double kTwice = 2 * truncated_tuning::kWindowDepth;
  const T level = sqrt(T(kTwice * curvature));
  // Scaled, so that the square of a huge descent cannot overflow.
  const T scale = descent + level, a = descent / scale, b = level / scale;
  return kTwice / (descent + scale * sqrt(a * a + b * b));
}

struct Slice {
  const CentredBox* box;
  int first;
  double height;  // the fixed components' part of the log density
  double slope[kMostSmall];

  // The slice of this one where its first component is y.
  Slice at(double y) const {
    Slice inner = *this;
    inner.first += 1;
    inner.height += y * (slope[first] - 0.5 * box->precision[first][first] * y);
    for (int i = first + 1; i < box->size; ++i) inner.slope[i] -= box->precision[first][i] * y;
    return inner;
  }

  double gradient(int i, const double* y) const {
    double sum = slope[i];
    for (int j = first; j < box->size; ++j) sum -= box->precision[i][j] * y[j];
    return sum;
  }

  // Moves y, a point of the box, to the slice's peak by the primal active-set method (Nocedal and
  // Wright 2006, algorithm 16.3), and gives the log density there.
  double climb(double* y) const {
    bool held[kMostSmall];
    for (int i = first; i < box->size; ++i) held[i] = y[i] == box->low[i] || y[i] == box->high[i];
    for (int round = 0; round < 8 * kMostSmall; ++round) {
      if (!advance(held, y) && !release(held, y)) break;
    }
    double peak = height;
    for (int i = first; i < box->size; ++i) peak += 0.5 * y[i] * (slope[i] + gradient(i, y));
    return peak;
  }

 private:
  // Newton's step in the components that are not held. Gives true if a limit cut it short.
  bool advance(bool* held, double* y) const {
    int moving[kMostSmall], count = 0;
    double a[kMostSmall][kMostSmall], step[kMostSmall];
    for (int i = first; i < box->size; ++i) {
      if (!held[i]) moving[count++] = i;
    }
    for (int i = 0; i < count; ++i) {
      step[i] = gradient(moving[i], y);
      for (int j = 0; j < count; ++j) a[i][j] = box->precision[moving[i]][moving[j]];
      for (int k = 0; k < i; ++k) {
        const double ratio = a[i][k] / a[k][k];
        step[i] -= ratio * step[k];
        for (int j = k + 1; j < count; ++j) a[i][j] -= ratio * a[k][j];
      }
    }
    double length = 1, barrier = 0;
    int blocked = -1;
    for (int i = count - 1; i >= 0; --i) {
      for (int j = i + 1; j < count; ++j) step[i] -= a[i][j] * step[j];
      step[i] /= a[i][i];
      const double limit = step[i] > 0 ? box->high[moving[i]] : box->low[moving[i]];
      const double room = abs(limit - y[moving[i]]);
      if (!(room < length * abs(step[i]))) continue;
      length = room / abs(step[i]);
      barrier = limit;
      blocked = moving[i];
    }
    for (int i = 0; i < count; ++i) {
      const int k = moving[i];
      y[k] = clamp(fma(length, step[i], y[k]), box->low[k], box->high[k]);
    }
    if (blocked < 0) return false;
    y[blocked] = barrier;
    held[blocked] = true;
    return true;
  }

  // Frees the component that is pulled inwards most. Gives false if none is.
  bool release(bool* held, const double* y) const {
    int chosen = -1;
    double most = 1e-9;
    for (int i = first; i < box->size; ++i) {
      if (!held[i]) continue;
      const double inwards = y[i] == box->low[i] ? gradient(i, y) : -gradient(i, y);
      if (!(inwards > most)) continue;
      most = inwards;
      chosen = i;
    }
    if (chosen >= 0) held[chosen] = false;
    return chosen >= 0;
  }
};

struct WindowEnd {
  double place, drop;  // the drop of the profile from its peak
};

// The end, in `direction` from a slice's `mode`, of the stretch where the profile is within about
// kWindowDepth of its `peak`. `curvature` is the profile's least. Newton's method on a concave
// function stays outside, so every step gives a safe end.
inline WindowEnd window_end(const Slice& slice, const double* mode, double peak, double curvature,
                            double direction) {
  constexpr double kDepth = truncated_tuning::kWindowDepth, kSlack = 3;
  const int i = slice.first;
  double y[kMostSmall], drop = 0;
  copy(y, mode, kMostSmall);
  const double reach = window_reach(max(-direction * slice.gradient(i, y), 0.0), curvature);
  y[i] = clamp(mode[i] + direction * reach, slice.box->low[i], slice.box->high[i]);
  for (int round = 0; round < 60 && y[i] != mode[i]; ++round) {
    drop = peak - slice.at(y[i]).climb(y);
    if (!(drop > kDepth + kSlack)) break;
    const double next = y[i] + (drop - kDepth) / slice.gradient(i, y);
    if (!(direction * (next - mode[i]) > 0 && direction * (y[i] - next) > 0)) break;
    y[i] = next;
  }
  return {y[i], drop};
}

}  // namespace tmn::TMN_TARGET
