// Truncated Taylor series in two variables, for exact partial derivatives of a formula.
#pragma once

#include "math/elementary.h"

namespace tmn::TMN_TARGET {

// c[at(i, j)] is the derivative i times in the first variable and j times in the second, over i!
// j!.
template <int Order>
struct Taylor {
  static constexpr int kSize = (Order + 1) * (Order + 2) / 2;
  static constexpr int at(int i, int j) { return (i + j) * (i + j + 1) / 2 + j; }
  V c[kSize];

  Taylor() = default;
  TMN_INLINE Taylor(V constant) {
    for (int k = 0; k < kSize; ++k) c[k] = k ? V(0) : constant;
  }
  TMN_INLINE Taylor(double constant) : Taylor(V(constant)) {}
  // `which` is 0 for the first variable, and 1 for the second.
  static TMN_INLINE Taylor variable(V value, int which) {
    Taylor result = value;
    if constexpr (Order > 0) result.c[1 + which] = 1;
    return result;
  }

  TMN_INLINE V value() const { return c[0]; }
  TMN_INLINE Taylor with_value(V value) const {
    Taylor result = *this;
    result.c[0] = value;
    return result;
  }

  friend TMN_INLINE Taylor operator+(const Taylor& a, const Taylor& b) {
    return each([&](int k) { return a.c[k] + b.c[k]; });
  }
  friend TMN_INLINE Taylor operator-(const Taylor& a, const Taylor& b) {
    return each([&](int k) { return a.c[k] - b.c[k]; });
  }
  friend TMN_INLINE Taylor operator-(const Taylor& a) {
    return each([&](int k) { return -a.c[k]; });
  }
  friend TMN_INLINE Taylor operator+(const Taylor& a, double b) { return a.with_value(a.c[0] + b); }
  friend TMN_INLINE Taylor operator-(const Taylor& a, double b) { return a.with_value(a.c[0] - b); }
  friend TMN_INLINE Taylor operator*(const Taylor& a, V b) {
    return each([&](int k) { return a.c[k] * b; });
  }
  friend TMN_INLINE Taylor operator*(const Taylor& a, double b) { return a * V(b); }
  friend TMN_INLINE Taylor operator*(const Taylor& a, const Taylor& b) {
    if constexpr (Order > 1) return long_product(a, b);
    return each([&](int k) { return k ? fma(a.c[0], b.c[k], a.c[k] * b.c[0]) : a.c[0] * b.c[0]; });
  }
  friend TMN_INLINE Taylor select(M where, const Taylor& a, const Taylor& b) {
    return each([&](int k) { return select(where, a.c[k], b.c[k]); });
  }

  // f(this), where coefficient(k) is f's k-th Taylor coefficient in (this - its value) * `unit`.
  template <class F>
  TMN_INLINE Taylor through(V value, V unit, F coefficient) const {
    if constexpr (Order == 0) return value;
    const Taylor step = with_value(0) * unit;
    Taylor sum = step * coefficient(Order);
    for (int k = Order - 1; k > 0; --k) sum = sum.with_value(coefficient(k)) * step;
    return sum.with_value(value);
  }

  friend TMN_INLINE Taylor inverse(const Taylor& a) {
    const V value = 1.0 / a.c[0];
    return a.through(value, -value, [&](int) { return value; });
  }
  friend TMN_OUTLINE Taylor log(const Taylor& a) { return a.logarithm(log(a.c[0]), a.c[0]); }
  friend TMN_OUTLINE Taylor log1p(const Taylor& a) {
    return a.logarithm(log1p(a.c[0]), 1.0 + a.c[0]);
  }
  friend TMN_OUTLINE Taylor exp(const Taylor& a) {
    const V value = exp(a.c[0]);
    return a.through(value, 1, [&](int k) { return value * (1 / factorial(k)); });
  }

  static constexpr double factorial(int k) { return k > 1 ? k * factorial(k - 1) : 1; }

 private:
  template <class F>
  static TMN_INLINE Taylor each(F coefficient) {
    Taylor result;
    if constexpr (Order > 1) {
      for (int k = 0; k < kSize; ++k) result.c[k] = coefficient(k);
    } else {
      TMN_UNROLL for (int k = 0; k < kSize; ++k) result.c[k] = coefficient(k);
    }
    return result;
  }

  static TMN_OUTLINE Taylor long_product(const Taylor& a, const Taylor& b) {
    Taylor result = 0.0;
    for (int m = 0; m <= Order; ++m) {
      for (int n = 0; m + n <= Order; ++n) {
        for (int i = 0; i <= m; ++i) {
          V* to = result.c + at(m + n - i, i);
          for (int j = 0; j <= n; ++j) to[j] = fma(a.c[at(m - i, i)], b.c[at(n - j, j)], to[j]);
        }
      }
    }
    return result;
  }

  TMN_INLINE Taylor logarithm(V value, V argument) const {
    return through(value, 1.0 / argument, [](int k) { return V((k % 2 ? 1.0 : -1.0) / k); });
  }
};

// The polynomial with these coefficients, the constant first.
template <int Order, int Size>
TMN_OUTLINE Taylor<Order> polynomial(const Taylor<Order>& x, const double (&coefficients)[Size]) {
  Taylor<Order> sum = coefficients[Size - 1];
  for (int k = Size - 2; k >= 0; --k) sum = sum * x + coefficients[k];
  return sum;
}

}  // namespace tmn::TMN_TARGET
