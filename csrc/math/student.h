// The tail of Student's t in log space, as a series in the degrees of freedom v. With f its
// density, and F Gauss's hypergeometric function (DLMF 8.17.8 and 15.7.5):
//
//   far out      P(T > t) = f(t) (v + t^2) / (v t) F(1/2, 1; v / 2 + 1; -v / t^2)
//   near 0       P(T > t) = 1/2 - t f(t) F((v + 1) / 2, 1; 3/2; t^2 / (v + t^2))
//
// The first is a continued fraction and the second a power series, both with positive terms only.
// Their coefficients depend on v alone, so rows that share it share them.
#pragma once

#include "math/jet.h"
#include "math/normal.h"

namespace tmn::TMN_TARGET {

template <int Size>
class StudentTail {
 public:
  using Series = Jet<Size>;

  TMN_OUTLINE void prepare(V df) {
    df_ = Series::variable(df);
    const Series a = df_.times(0.5);
    log_peak_ = log_peak(a);
    log_df_ = df_.logarithm();
    for (int j = 1; j <= kTerms; ++j) {
      const double n = j / 2;
      const Series top = j % 2 ? (a + n).times(n + 0.5) : (a + (n - 0.5)).times(n);
      fraction_[j - 1] = top / (a + double(j - 1)) * (df_ / (a + double(j)));
      series_[j - 1] = (a + (j - 0.5)).times(1 / (j + 0.5));
    }
  }

  // log P(T > |t|).
  TMN_OUTLINE Series at(V t) const {
    t = abs(t);
    const V square = t * t;
    // Where the two expansions converge about equally fast.
    const M far = square * fma(df_.c[0], 1. / 9, 3) > df_.c[0];
    const Series spread = (square / df_).logarithm(/*plus_one=*/true);
    Series result = kNaN;
    if (any(far)) result = far_out(t, spread);
    if (any(~far)) result = result.where(far, near_zero(t, spread));
    return Series(-kInf).where(t == kInf, result);
  }

 private:
  // Enough for either expansion to reach round-off where they meet.
  static constexpr int kTerms = 56;

  // log f(0) = log(Gamma(a + 1/2) / Gamma(a) / sqrt(2 pi a)) for a = v / 2, by Stirling's series 16
  // steps further on.
  static Series log_peak(const Series& a) {
    Series steps = 1.0, stirling = 0.0;
    for (int k = 0; k < 16; ++k) steps = steps * (1.0 - 0.5 / (a + (k + 0.5)));
    const Series b = 1.0 / (a + 16.0);
    constexpr double kStirling[] = {-31. / 18432, 17. / 14336, -1. / 640, 1. / 192, -1. / 8};
    for (const double coefficient : kStirling) stirling = stirling * b * b + coefficient;
    const Series log_growth = (16.0 / a).logarithm(/*plus_one=*/true);
    return steps.logarithm() + log_growth.times(0.5) + stirling * b - kLogSqrt2Pi;
  }

  Series power() const { return df_.times(0.5) + 0.5; }

  // `spread` is log(1 + t^2 / v).
  Series far_out(V t, const Series& spread) const {
    const V inverse = 1.0 / (t * t), log_t = log(t);
    Series top = 1.0, bottom = 1.0;
    for (int j = kTerms - 1; j >= 0; --j) {
      const Series next = top + fraction_[j].times(inverse) * bottom;
      bottom = top;
      top = next;
    }
    // t^2 may have overflowed.
    const Series safe_spread = spread.where(t < 1e100, 2.0 * log_t - log_df_);
    return log_peak_ - (power() - 1.0) * safe_spread - log_t + (bottom / top).logarithm();
  }

  Series near_zero(V t, const Series& spread) const {
    const V square = t * t;
    const Series y = square / (df_ + square);
    Series sum = 1.0;
    for (int j = kTerms - 1; j >= 0; --j) sum = 1.0 + series_[j] * y * sum;
    const Series density = (log_peak_ - power() * spread).exponential();
    return (0.5 - density.times(t) * sum).logarithm();
  }

  Series df_, log_df_, log_peak_, fraction_[kTerms], series_[kTerms];
};

}  // namespace tmn::TMN_TARGET
