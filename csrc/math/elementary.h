// Vector exp and log, by Cody and Waite's (1980) reduction of the argument and a polynomial from
// tools/make_tables.py. docs/accuracy.md has their errors.
#pragma once

#include "simd/pack.h"
#include "tables/polynomials.h"

namespace tmn::TMN_TARGET {

constexpr double kPi = 3.141592653589793;
constexpr double kLn2 = 0.6931471805599453;
// ln 2 in two parts; the first times any exponent is exact.
constexpr double kLn2High = 0x1.62e42fee00000p-1, kLn2Low = 0x1.a39ef35793c76p-33;
// Adding this rounds to an integer and leaves it in the low bits.
constexpr double kRounder = 0x1.8p52;

template <class T, int Size>
TMN_INLINE T horner(T x, const double (&coefficients)[Size]) {
  T sum = coefficients[Size - 1];
  TMN_UNROLL for (int k = Size - 2; k >= 0; --k) sum = fma(sum, x, T(coefficients[k]));
  return sum;
}

// exp(x) for -708 <= x <= 709; the caller keeps it there.
template <class T>
TMN_INLINE T exp_in_range(T x) {
  if constexpr (native::kWidth == 8) {
    // A table look-up is one instruction here, and halves the polynomial.
    const T rounded = fma(x, T(16 / kLn2), T(kRounder)), n = rounded - kRounder;
    const T r = fma(n, T(-kLn2Low / 16), fma(n, T(-kLn2High / 16), x));
    const T scale =
        lookup16(tables::kSixteenths, rounded).map_bits(rounded, [](auto y, auto power) {
          return y + (power >> 4 << 52);
        });
    return fma(horner(r, tables::kShortExpm1Ratio), r * scale, scale);
  }
  const T rounded = fma(x, T(1 / kLn2), T(kRounder));
  const T n = rounded - kRounder;
  const T r = fma(n, T(-kLn2Low), fma(n, T(-kLn2High), x));
  return fma(horner(r, tables::kExpm1Ratio), r, T(1)).map_bits(rounded, [](auto y, auto power) {
    return y + (power << 52);
  });
}

// Flushes to zero below 1e-307, where subnormal arithmetic is slow, and for NaN. Stops at 8e307.
template <class T>
TMN_INLINE T exp(T x) {
  return select(x > -707.0, exp_in_range(min(x, T(709))), T(0));
}

// exp over the whole line, for results: subnormals, overflow and NaN as in libm.
template <class T>
TMN_INLINE T exp_full(T x) {
  constexpr double kExp64 = 0x1.425982cf597cdp+92;
  const auto tiny = x < -700.0, huge = x > 700.0;
  const T y = exp(x + select(tiny, T(64), select(huge, T(-64), T(0))));
  return select(is_nan(x), x, y * select(tiny, T(1 / kExp64), select(huge, T(kExp64), T(1))));
}

// 1 - exp(-x) for x >= 0, without cancellation near 0.
template <class T>
TMN_INLINE T one_minus_exp_neg(T x) {
  return select(x < 0.34, x * horner(-x, tables::kExpm1Ratio), 1.0 - exp(-x));
}

// log(x) for a positive normal x: x = 2^e f with f near 1, and log f = 2 atanh((f - 1) / (f + 1)).
template <class T>
TMN_INLINE T log_in_range(T x) {
  constexpr uint64_t kOne = 0x3ff0000000000000, kRootHalf = 0x3fe6a09e667f3bcd;
  const T moved = x.map_bits([](auto bits) { return bits + (kOne - kRootHalf); });
  const T f = moved.map_bits([](auto bits) { return (bits & 0xfffffffffffff) + kRootHalf; });
  const T e =
      moved.map_bits([](auto bits) { return bits >> 52 | 0x4330000000000000; }) - (0x1p52 + 1023);
  const T s = (f - 1.0) / (f + 1.0);
  return fma(e, T(kLn2), s * horner(s * s, tables::kAtanhRatio));
}

template <class T>
TMN_INLINE T log(T x) {
  if (all((x > 0x1p-1022) & (x < kInf))) return log_in_range(x);
  const auto tiny = x <= 0x1p-1022;
  const T y = log_in_range(select(tiny, x * 0x1p60, x)) - select(tiny, T(60 * kLn2), T(0));
  return select(x > 0.0, select(x < kInf, y, x), select(x == 0.0, T(-kInf), T(kNaN)));
}

// log(1 + x) for x > -1: the second term restores what rounding 1 + x lost.
template <class T>
TMN_INLINE T log1p(T x) {
  const T sum = 1.0 + x;
  return log(sum) + (x - (sum - 1.0)) / sum;
}

// log(exp(a) + exp(b)).
template <class T>
TMN_INLINE T log_sum(T a, T b) {
  const T larger = max(a, b);
  return larger + log(1.0 + exp(min(a, b) - larger));
}

TMN_OUTLINE double exp(double x) { return exp(Slim(x))[0]; }
TMN_OUTLINE double log(double x) { return log(Slim(x))[0]; }

}  // namespace tmn::TMN_TARGET
