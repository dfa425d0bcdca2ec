// A rank test for a matrix that came in single precision and has passed Cholesky's factorisation.
//
// Rounding moves each zero eigenvalue of a singular matrix's correlations by a few ulps, up or
// down. So such a matrix passes only if it has few of them. Many small eigenvalues that are all
// positive are no accident: they are the floor that a jitter has laid.
#pragma once

#include "problem/covariance.h"

namespace tmn::TMN_TARGET {

constexpr double kSingleUlp = 0x1p-23;

// From the job's tolerance: see eigenvalue_tolerance in torchmnorm/_runtime/rows.py.
inline bool came_in_single(double tolerance) { return tolerance > kSingleUlp && tolerance < 1e20; }

// Sample covariances of up to m draws in float32 gave at most 2 ulps up to 12 components, and 4 at
// 100. A thousand draws of dependent columns gave up to 6 in nine of ten. A correlation of
// 1 - 1e-6 has 8, nn.Correlation leaves 4 sqrt(m) before it rounds, and add_jitter 16 sqrt(m).
inline double rounded_zero(int64_t m) {
  const double root = sqrt(double(m));
  return kSingleUlp * max(min(7.0, 2.5 * root), root);
}

// Takes each pivot as a share of its variance.
class Pivots {
 public:
  void add(double share) {
    least_ = min(share, least_);
    small_ += share < kSmall;
  }
  // Whether to compare the least eigenvalue with `rounded_zero`.
  bool are_suspect() const { return least_ < kSuspect && small_ <= kMostByChance; }

 private:
  // Five zero eigenvalues all round upwards about once in 10,000 matrices.
  static constexpr int64_t kMostByChance = 4;
  static constexpr double kSuspect = 1e-2, kSmall = 1e-4;

  double least_ = 1;
  int64_t small_ = 0;
};

// The test itself, given the matrix's Cholesky factor.
inline bool has_rounded_zero(const Matrices& sigma, int64_t matrix, int64_t m, const Square& u) {
  Pivots pivots;
  for (int64_t i = 0; i < m; ++i) pivots.add(u[i][i] * u[i][i] / entry(sigma, matrix, i, i));
  const auto factor = [&](int64_t i, int64_t j) { return u[i][j]; };
  return pivots.are_suspect() && least_eigenvalue(sigma, matrix, m, factor) <= rounded_zero(m);
}

}  // namespace tmn::TMN_TARGET
