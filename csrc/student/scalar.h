// Functions of one number. They come from libm, as the work here is row by row and needs NaN and
// infinities to pass through.
#pragma once

#include "math/normal.h"

namespace tmn::TMN_TARGET::student {

inline double exp(double x) { return __builtin_exp(x); }
inline double expm1(double x) { return __builtin_expm1(x); }
inline double log(double x) { return __builtin_log(x); }
inline double log1p(double x) { return __builtin_log1p(x); }
inline bool is_nan(double x) { return x != x; }
// NaN stays NaN.
inline double positive_part(double x) { return x < 0 ? 0 : x; }

// log(1 + exp(x)).
inline double softplus(double x) { return positive_part(x) + log1p(exp(-abs(x))); }

// log(1 - exp(x)), for x <= 0.
inline double log_complement(double x) { return x > -kLn2 ? log(-expm1(x)) : log1p(-exp(x)); }

// lgamma(a) less (a - 1/2) log a - a + log sqrt(2 pi), and its derivative. Stirling's series
// (DLMF 5.11.1) is right to 3e-16 from a = 15 on, and the recurrence of gamma leads there.
struct StirlingRemainder {
  double value = 0, slope = 0;

  explicit StirlingRemainder(double a) {
    constexpr double kSeries[] = {1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188};
    double b = a, product = 1;
    for (; b < 15; b += 1) {
      product *= b;
      slope -= 1 / b;
    }
    if (b > a) {
      value = (b - 0.5) * log(b) - (a - 0.5) * log(a) - (b - a) - log(product);
      slope += log(b) - log(a) + 0.5 / a - 0.5 / b;
    }
    double power = 1 / b;
    for (int k = 0; k < 5; ++k) {
      value += kSeries[k] * power;
      slope -= (2 * k + 1) * kSeries[k] * power / b;
      power /= b * b;
    }
  }
};

}  // namespace tmn::TMN_TARGET::student
