// The tail of Student's t in log space, with its derivative in the degrees of freedom.
// torchmnorm/_ops/student.py states the same series for higher derivatives.
#pragma once

#include "../simd/normal.h"
#include "tasks.h"

namespace tmn::TMN_TARGET {

// A value and its derivative.
struct Dual {
  V v, d;
  Dual() = default;
  TMN_INLINE Dual(V value, V derivative = 0) : v(value), d(derivative) {}
  TMN_INLINE Dual(double value) : v(value), d(0) {}
  friend TMN_INLINE Dual operator+(Dual a, Dual b) { return {a.v + b.v, a.d + b.d}; }
  friend TMN_INLINE Dual operator-(Dual a, Dual b) { return {a.v - b.v, a.d - b.d}; }
  friend TMN_INLINE Dual operator*(Dual a, Dual b) { return {a.v * b.v, fma(a.v, b.d, a.d * b.v)}; }
  friend TMN_INLINE Dual operator/(Dual a, Dual b) {
    const V inverse = 1.0 / b.v, ratio = a.v * inverse;
    return {ratio, fma(-ratio, b.d, a.d) * inverse};
  }
  friend TMN_INLINE Dual select(M m, Dual a, Dual b) {
    return {select(m, a.v, b.v), select(m, a.d, b.d)};
  }
};
TMN_OUTLINE Dual log_dual(Dual a) { return {log(a.v), a.d / a.v}; }
TMN_OUTLINE Dual log1p_dual(Dual a) { return {log1p(a.v), a.d / (1.0 + a.v)}; }

class StudentTail {
 public:
  void prepare(V df) {
    df_ = {df, 1};
    const Dual a = 0.5 * df_;
    // log(Gamma(a + 1/2) / Gamma(a) / sqrt(2 pi a)), by Stirling's series 16 steps further on.
    Dual steps = 1;
    for (int k = 0; k < 16; ++k) steps = steps * (1.0 - 0.5 / (a + (k + 0.5)));
    const Dual b = 1.0 / (a + 16.0), b2 = b * b;
    const Dual series =
        b *
        (-1. / 8 + b2 * (1. / 192 + b2 * (-1. / 640 + b2 * (17. / 14336 - b2 * (31. / 18432)))));
    log_constant_ = log_dual(steps) + 0.5 * log1p_dual(16.0 / a) + series - kLogSqrt2Pi;
    log_df_ = log_dual(df_);
    for (int j = 1; j <= kTerms; ++j) {
      const double n = j / 2;
      const Dual top = j % 2 ? (n + 0.5) * (a + n) : n * (a + (n - 0.5));
      fraction_[j - 1] = top / (a + double(j - 1)) * (df_ / (a + double(j)));
      series_[j - 1] = (a + (j - 0.5)) * (1 / (j + 0.5));
    }
  }

  // log P(T > |t|). Both expansions have positive terms only.
  Dual at(V t) const {
    t = abs(t);
    const V square = t * t;
    const M outer = square * fma(df_.v, 1. / 9, 3) > df_.v;
    const Dual power = 0.5 * df_ + 0.5;
    Dual result = V(kNaN);
    if (any(outer)) {
      // Gauss's continued fraction for 2F1(1/2, 1; df / 2 + 1; -df / t^2), as a ratio.
      const V inverse = 1.0 / square, log_t = log(t);
      Dual top = 1, bottom = 1;
      for (int j = kTerms - 1; j >= 0; --j) {
        const Dual next = top + Dual(fraction_[j].v * inverse, fraction_[j].d * inverse) * bottom;
        bottom = top, top = next;
      }
      const Dual spread = select(t < 1e100, log1p_dual(square / df_), Dual(2.0 * log_t) - log_df_);
      result = log_constant_ - (power - 1.0) * spread - log_t + log_dual(bottom / top);
    }
    if (any(~outer)) {
      // 1/2 less t f(t) 2F1((df + 1) / 2, 1; 3/2; t^2 / (df + t^2)).
      const Dual y = square / (df_ + square);
      Dual sum = 1;
      for (int j = kTerms - 1; j >= 0; --j) sum = 1.0 + series_[j] * y * sum;
      const Dual log_density = log_constant_ - power * log1p_dual(square / df_);
      const V density = t * exp(log_density.v);
      result = select(outer, result, log_dual(0.5 - Dual(density, density * log_density.d) * sum));
    }
    return select(t == kInf, Dual(-kInf), result);
  }

 private:
  static constexpr int kTerms = 56;
  Dual df_, log_df_, log_constant_, fraction_[kTerms], series_[kTerms];
};

inline void student_tail(const StudentJob& job, const Runtime& runtime) {
  parallel_ranges(runtime, job.rows, 4096, [&](int64_t begin, int64_t end) {
    StudentTail student;
    for (int64_t first = begin; first < end; first += kLanes) {
      const Lanes<V> lanes(first, end);
      if (first == begin || job.df.stride != 0) student.prepare(lanes.column(job.df));
      const Dual result = student.at(lanes.column(job.t));
      lanes.put(job.log_tail, result.v), lanes.put(job.d_df, result.d);
    }
  });
}

}  // namespace tmn::TMN_TARGET
