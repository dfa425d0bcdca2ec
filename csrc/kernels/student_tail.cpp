// The tail of Student's t in log space, and its derivatives in the degrees of freedom.
#include "math/jet.h"
#include "math/normal.h"
#include "runtime/tasks.h"

namespace tmn::TMN_TARGET {

template <int Size>
class StudentTail {
 public:
  using Series = Jet<Size>;

  TMN_OUTLINE void prepare(V df) {
    df_ = Series::variable(df);
    const Series a = df_.times(0.5);
    // log(Gamma(a + 1/2) / Gamma(a) / sqrt(2 pi a)), by Stirling's series 16 steps further on.
    Series steps = 1.0, stirling = 0.0;
    for (int k = 0; k < 16; ++k) steps = steps * (1.0 - 0.5 / (a + (k + 0.5)));
    const Series b = 1.0 / (a + 16.0);
    constexpr double kStirling[] = {-31. / 18432, 17. / 14336, -1. / 640, 1. / 192, -1. / 8};
    for (const double coefficient : kStirling) stirling = stirling * b * b + coefficient;
    log_constant_ =
        steps.logarithm() + (16.0 / a).logarithm(true).times(0.5) + stirling * b - kLogSqrt2Pi;
    log_df_ = df_.logarithm();
    for (int j = 1; j <= kTerms; ++j) {
      const double n = j / 2;
      const Series top = j % 2 ? (a + n).times(n + 0.5) : (a + (n - 0.5)).times(n);
      fraction_[j - 1] = top / (a + double(j - 1)) * (df_ / (a + double(j)));
      series_[j - 1] = (a + (j - 0.5)).times(1 / (j + 0.5));
    }
  }

  // log P(T > |t|). Both expansions have positive terms only.
  TMN_OUTLINE Series at(V t) const {
    t = abs(t);
    const V square = t * t;
    const M outer = square * fma(df_.c[0], 1. / 9, 3) > df_.c[0];
    const Series power = df_.times(0.5) + 0.5, spread = (square / df_).logarithm(true);
    Series result = kNaN;
    if (any(outer)) {
      // Gauss's continued fraction for 2F1(1/2, 1; df / 2 + 1; -df / t^2), as a ratio.
      const V inverse = 1.0 / square, log_t = log(t);
      Series top = 1.0, bottom = 1.0;
      for (int j = kTerms - 1; j >= 0; --j) {
        const Series next = top + fraction_[j].times(inverse) * bottom;
        bottom = top, top = next;
      }
      const Series safe_spread = spread.where(t < 1e100, 2.0 * log_t - log_df_);
      result = log_constant_ - (power - 1.0) * safe_spread - log_t + (bottom / top).logarithm();
    }
    if (any(~outer)) {
      // 1/2 less t f(t) 2F1((df + 1) / 2, 1; 3/2; t^2 / (df + t^2)).
      const Series y = square / (df_ + square);
      Series sum = 1.0;
      for (int j = kTerms - 1; j >= 0; --j) sum = 1.0 + series_[j] * y * sum;
      const Series density = (log_constant_ - power * spread).exponential();
      result = result.where(outer, (0.5 - density.times(t) * sum).logarithm());
    }
    return Series(-kInf).where(t == kInf, result);
  }

 private:
  static constexpr int kTerms = 56;
  Series df_, log_df_, log_constant_, fraction_[kTerms], series_[kTerms];
};

template <int Size>
void student_derivative(const StudentJob& job, const Runtime& runtime) {
  constexpr double kFactorials[] = {1, 1, 2, 6, 24};
  parallel_ranges(runtime, job.rows, 4096, [&](int64_t begin, int64_t end) {
    StudentTail<Size> student;
    for (int64_t first = begin; first < end; first += kLanes) {
      const Lanes<V> lanes(first, end);
      if (first == begin || job.df.stride != 0) student.prepare(lanes.column(job.df));
      lanes.put(job.result, student.at(lanes.column(job.t)).c[job.order] * kFactorials[job.order]);
    }
  });
}

void student_tail(const StudentJob& job, const Runtime& runtime) {
  if (job.order == 0) return student_derivative<1>(job, runtime);
  if (job.order == 1) return student_derivative<2>(job, runtime);
  student_derivative<kMaxStudentOrder + 1>(job, runtime);
}

}  // namespace tmn::TMN_TARGET
