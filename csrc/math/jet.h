// Truncated Taylor series, for exact derivatives of a formula in one parameter.
#pragma once

#include "math/elementary.h"

namespace tmn::TMN_TARGET {

// c[k] is the k-th derivative over k!.
template <int Size>
struct Jet {
  V c[Size];

  Jet() = default;
  TMN_INLINE Jet(V constant) {
    TMN_UNROLL for (int k = 0; k < Size; ++k) c[k] = k ? V(0) : constant;
  }
  TMN_INLINE Jet(double constant) : Jet(V(constant)) {}
  static Jet variable(V at) {
    return build([&](int k, const Jet&) { return k == 0 ? at : V(k == 1); });
  }

  // coefficient(k, the series so far)
  template <class F>
  static TMN_INLINE Jet build(F coefficient) {
    Jet result = 0.0;
    for (int k = 0; k < Size; ++k) result.c[k] = coefficient(k, result);
    return result;
  }

  friend TMN_INLINE Jet operator+(const Jet& a, const Jet& b) {
    return build([&](int k, const Jet&) { return a.c[k] + b.c[k]; });
  }
  friend TMN_INLINE Jet operator-(const Jet& a, const Jet& b) {
    return build([&](int k, const Jet&) { return a.c[k] - b.c[k]; });
  }
  friend TMN_INLINE Jet operator*(const Jet& a, const Jet& b) {
    return build([&](int k, const Jet&) {
      V sum = a.c[0] * b.c[k];
      for (int j = 1; j <= k; ++j) sum = fma(a.c[j], b.c[k - j], sum);
      return sum;
    });
  }
  friend TMN_OUTLINE Jet operator/(const Jet& a, const Jet& b) {
    const V inverse = 1.0 / b.c[0];
    return build([&](int k, const Jet& ratio) {
      V rest = a.c[k];
      for (int j = 1; j <= k; ++j) rest = fma(-b.c[j], ratio.c[k - j], rest);
      return rest * inverse;
    });
  }
  TMN_INLINE Jet times(V factor) const {
    return build([&](int k, const Jet&) { return c[k] * factor; });
  }
  TMN_INLINE Jet where(M mask, const Jet& otherwise) const {
    return build([&](int k, const Jet&) { return select(mask, c[k], otherwise.c[k]); });
  }

  // log(1 + this) if `plus_one`, else log(this).
  TMN_OUTLINE Jet logarithm(bool plus_one = false) const {
    return build([&](int k, const Jet& y) {
      if (k == 0) return plus_one ? log1p(c[0]) : log(c[0]);
      V rest = c[k];
      for (int j = 1; j < k; ++j) rest = fma(y.c[j] * (-double(j) / k), c[k - j], rest);
      return rest / (c[0] + double(plus_one));
    });
  }
  TMN_OUTLINE Jet exponential() const {
    return build([&](int k, const Jet& y) {
      V sum = k ? V(0) : exp(c[0]);
      for (int j = 1; j <= k; ++j) sum = fma(c[j] * (double(j) / k), y.c[k - j], sum);
      return sum;
    });
  }
};

}  // namespace tmn::TMN_TARGET
