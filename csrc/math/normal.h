// The standard normal distribution: its CDF, its quantile and the mass of an interval.
//
// All rest on Phi(-x) = exp(-x^2 / 2) R(x), where R is Mills' ratio over sqrt(2 pi). R and the
// quantile are rational functions from tools/make_tables.py. docs/accuracy.md has their errors.
#pragma once

#include "math/elementary.h"

namespace tmn::TMN_TARGET {

constexpr double kInvSqrt2Pi = 0.3989422804014327;
constexpr double kLogSqrt2Pi = 0.9189385332046728;
// Phi(-x) is a normal double up to here.
constexpr double kLinearRange = 37.4;
// Below this log P, a difference of logarithms is too coarse to give a gradient.
constexpr double kDeepTail = -1e6;

template <class T>
TMN_INLINE T log_pdf(T x) {
  return fma(-0.5 * x, x, T(-kLogSqrt2Pi));
}

// Phi(-x) exp(x^2 / 2) for 0 <= x <= 1e25.
template <class T>
TMN_INLINE T scaled_tail(T x) {
  return horner(x, tables::kTailTop) / horner(x, tables::kTailBottom);
}

// Phi(-|x|), and 0 beyond the linear range.
template <class T>
TMN_INLINE T tail(T x) {
  x = abs(x);
  return select(x < kLinearRange, exp_in_range(-0.5 * x * x) * scaled_tail(x), T(0));
}

template <class T>
TMN_INLINE T cdf(T x) {
  const T q = tail(x);
  return select(x < 0.0, q, 1.0 - q);
}

// Phi(high) - Phi(low), from the tails so that an interval far to the right keeps its digits.
template <class T>
TMN_INLINE T mass(T low, T high) {
  const T q_high = tail(high), q_low = tail(low);
  const auto left = high < 0.0, right = low >= 0.0;
  return (select(left | right, T(0), T(1)) + select(left, q_high, -q_high)) +
         select(right, q_low, -q_low);
}

// The z >= 0 with Phi(-z) = exp(-w) / 2, for 0 <= w <= 750.
template <class T>
TMN_INLINE T tail_quantile(T w) {
  const T s = sqrt(w + tables::kQuantileOffset);
  return w * horner(s, tables::kQuantileTop) / horner(s, tables::kQuantileBottom);
}

// Phi^-1(p) for 1e-307 < p < 1.
template <class T>
TMN_INLINE T quantile(T p) {
  const T z = tail_quantile(-log_in_range(2.0 * min(p, 1.0 - p)));
  return select(p < 0.5, -z, z);
}

// Phi^-1(exp(log_p)) for log_p <= log(1/2). Beyond the fit, one step of Halley's method refines
// the asymptote z^2 = -2 log_p - log(-4 pi log_p).
template <class T>
TMN_OUTLINE T log_quantile(T log_p) {
  const T w = -log_p - kLn2;
  const auto beyond = w > 750.0;
  const T z = all(beyond) ? T(0) : tail_quantile(w);
  if (!any(beyond)) return -z;
  const T start = 2.0 * sqrt(-0.5 * log_p - 0.25 * (log_in_range(-log_p) + 2.5310242469692907));
  const T miss = log_in_range(scaled_tail(min(start, T(1e25)))) - fma(0.5 * start, start, log_p);
  const T inverse = 1.0 / start, small = inverse * inverse;
  const T run = inverse * fma(fma(fma(small, -15, 3), small, -1), small, 1), step = miss * run;
  const T far =
      select(log_p > -kInf, start + step * fma(-0.5 * run, step * (1.0 - small), 1), kInf);
  return -select(beyond, far, z);
}

// An interval. `width` is high - low as the user gave it, before centring rounded it away.
template <class T>
struct Interval {
  T low, high, width;
};

// Mirrors an interval, where needed, so that its midpoint is at most zero.
template <class T>
struct Folded {
  typename T::Flags mirrored;
  T near, far;
  TMN_INLINE explicit Folded(const Interval<T>& x)
      : mirrored(x.low > -x.high),
        near(select(mirrored, -x.low, x.high)),
        far(select(mirrored, -x.high, x.low)) {}
};

// The mass of an interval as scale * exp(-distance^2 / 2), which cannot underflow.
template <class T>
struct ScaledMass {
  T distance, scale;
  T outside;  // the mass outside an interval that holds 0, to full relative accuracy
};

template <class T>
TMN_INLINE ScaledMass<T> scaled_mass(const Interval<T>& x) {
  const Folded<T> f(x);
  const auto holds_zero = f.near > 0.0;
  const T distance = max(-f.near, T(0));
  const T near_ratio = scaled_tail(min(abs(f.near), T(1e25)));
  T outside = 0;
  if (any(holds_zero)) outside = exp(-0.5 * f.near * f.near) * near_ratio;
  T scale = near_ratio;
  if (any(f.far > -kInf)) {
    const T half = 0.5 * x.width, centre = f.near - half;
    // (far^2 - distance^2) / 2, from the width where the squares would cancel.
    const T drop = select(holds_zero, 0.5 * f.far * f.far, x.width * -centre);
    const T far_part = exp(-drop) * scaled_tail(min(abs(f.far), T(1e25)));
    outside += far_part;
    scale = select(holds_zero, 1.0 - outside, near_ratio - far_part);
    const auto narrow = x.width * max(-centre, T(1)) < 0.05;
    if (any(narrow)) {
      // Taylor's series about the centre, in Hermite polynomials.
      const T h = half * half, c = (centre * half) * (centre * half);
      const T series = 1.0 + (c - h) * (1. / 6) + (c * (c - 6.0 * h) + 3.0 * h * h) * (1. / 120) +
                       (c * (c * (c - 15.0 * h) + 45.0 * h * h) - 15.0 * h * h * h) * (1. / 5040);
      const T rise = select(holds_zero, -0.5 * centre * centre, half * (f.near - 0.5 * half));
      scale = select(narrow, kInvSqrt2Pi * x.width * series * exp(rise), scale);
    }
  } else {
    scale = select(holds_zero, 1.0 - outside, near_ratio);
  }
  return {distance, scale, select(holds_zero, outside, T(1))};
}

template <class T>
TMN_INLINE T log_of(const ScaledMass<T>& x) {
  // Near 1, the last term restores what rounding took from 1 - outside.
  const T lost = select(x.outside < 0.1, ((1.0 - x.scale) - x.outside) / x.scale, T(0));
  return fma(-0.5 * x.distance, x.distance, log(x.scale)) + lost;
}

template <class T>
TMN_OUTLINE T log_mass(const Interval<T>& x) {
  return log_of(scaled_mass(x));
}

// The standard normal truncated to an interval.
template <class T>
struct Truncated {
  T log_mass;
  T at_low, at_high;  // the density at each end
  T mean;             // at_low - at_high, without their cancellation
  T excess;           // E[x^2] - 1
  T variance;         // to about 6 digits
};

template <class T>
TMN_OUTLINE Truncated<T> truncated(const Interval<T>& x) {
  const Folded<T> f(x);
  const ScaledMass<T> m = scaled_mass(x);
  const T inside = max(f.near, T(0));
  const T at_near = kInvSqrt2Pi * exp(-0.5 * inside * inside) / m.scale *
                    select(m.distance > 1e25, m.distance * 1e-25, T(1));
  const auto two_sided = f.far > -kInf;
  const T drop = select(two_sided, max(x.width * (0.5 * x.width - f.near), T(0)), T(kInf));
  const T at_far = at_near * exp(-drop);
  const T mean = -at_near * one_minus_exp_neg(drop);
  const T excess =
      select(f.near < kInf, f.near * mean, T(0)) - select(two_sided, x.width * at_far, T(0));
  // Far out or narrow, 1 + excess - mean^2 is all round-off.
  const T limit = 1.0 / (m.distance * m.distance + 12.0 / (x.width * x.width));
  const T variance = select(limit < 1e-6, limit, clamp(1.0 + excess - mean * mean, 1e-7, 1));
  return {log_of(m),
          select(f.mirrored, at_near, at_far),
          select(f.mirrored, at_far, at_near),
          select(f.mirrored, -mean, mean),
          excess,
          variance};
}

}  // namespace tmn::TMN_TARGET
