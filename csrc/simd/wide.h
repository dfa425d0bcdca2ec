// Double-double numbers (Dekker 1971), so that 1 - rho^2 keeps its digits as |rho| nears 1.
#pragma once

#include "simd/pack.h"

namespace tmn::TMN_TARGET {

struct Wide {
  V high, low;
};

TMN_INLINE Wide exact_product(V a, V b) {
  const V product = a * b;
  if (native::kFused) return {product, fma(a, b, -product)};
  const auto upper_half = [](auto bits) { return (bits + (1 << 26)) >> 27 << 27; };
  const V a1 = a.map_bits(upper_half), a2 = a - a1, b1 = b.map_bits(upper_half), b2 = b - b1;
  return {product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2};
}

TMN_INLINE Wide normalised(V high, V low) {
  const V sum = high + low;
  return {sum, low - (sum - high)};
}

TMN_INLINE Wide operator*(const Wide& a, const Wide& b) {
  const Wide p = exact_product(a.high, b.high);
  return normalised(p.high, fma(a.high, b.low, fma(a.low, b.high, p.low)));
}

TMN_INLINE Wide operator-(const Wide& a, const Wide& b) {
  const V difference = a.high - b.high, part = difference - a.high;
  const V lost = (a.high - (difference - part)) - (b.high + part);
  return normalised(difference, lost + (a.low - b.low));
}

TMN_INLINE Wide select(M where, const Wide& a, const Wide& b) {
  return {select(where, a.high, b.high), select(where, a.low, b.low)};
}

// 1 / sqrt(a), by one Newton step from the double result.
TMN_INLINE Wide inverse_root(const Wide& a) {
  const Wide y{1.0 / sqrt(a.high), 0};
  const Wide one = a * y * y;
  return normalised(y.high, 0.5 * y.high * ((1.0 - one.high) - one.low));
}

// y - a x, rounded once. An infinite y stays infinite.
TMN_INLINE V residual(V y, const Wide& a, V x) {
  const Wide p = exact_product(a.high, x);
  return (y - p.high) - fma(a.low, x, p.low);
}

}  // namespace tmn::TMN_TARGET
