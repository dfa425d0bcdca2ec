// How the loadings f of a common factor move with the matrix r = f f' + rest.
//
// P does not depend on f, but the noise of its derivatives does. Under a fixed f, a change of a
// common variance falls on the rest, whose small variances magnify it. So f moves by the fit of
// f df' + df f' to dr off the diagonal, by least squares with the weights 1 / (d_i d_j), where
// d = 1 - f^2. With u = f / d and c = f'u, its normal equations are
//
//   (diag((c - 2 f u) / d) + u u') df = (dr u) / d.
#pragma once

#include "ghk/tuning.h"
#include "linalg/dense.h"

namespace tmn::TMN_TARGET {

class Loadings {
 public:
  // `extended` is r with the factor in front, and must outlive this.
  explicit Loadings(const Square& extended)
      : extended_(extended), size_(extended.size - 1), f_(extended[0] + 1), u_(size_) {
    for (int64_t i = 0; i < size_; ++i) u_[i] = f_[i] / own_variance(i);
  }

  // The loadings for a slightly moved r.
  void follow(const Square& moved, double* loadings) const {
    for (int64_t i = 0; i < size_; ++i) {
      double sum = 0;
      for (int64_t j = 0; j < size_; ++j) sum = fma(moved[i][j] - r(i, j), u_[j], sum);
      loadings[i] = sum / own_variance(i);
    }
    solve(loadings);
    for (int64_t i = 0; i < size_; ++i) loadings[i] += f_[i];
  }

  // Adds to Gradient::second what reaches it through an estimate's slopes in the loadings. Their
  // mean is 0, so they are a control variate.
  void pull_back(const double* slopes, Square& second) const {
    Buffer<double> pull(size_);
    copy<double>(pull, slopes, size_);
    solve(pull);
    for (int64_t i = 0; i < size_; ++i) pull[i] /= own_variance(i);
    for (int64_t i = 0; i < size_; ++i) {
      // A variance scales its loading and its correlations.
      second[i][i] += slopes[i] * f_[i];
      for (int64_t j = 0; j < size_; ++j) {
        if (j == i) continue;
        const double term = pull[i] * u_[j] + pull[j] * u_[i];
        second[i][j] += term;
        second[i][i] -= term * r(i, j);
      }
    }
  }

 private:
  double r(int64_t i, int64_t j) const { return extended_[i + 1][j + 1]; }
  double own_variance(int64_t i) const { return fma(-f_[i], f_[i], 1.0); }

  // The normal equations, in place, by the formula of Sherman and Morrison.
  void solve(double* x) const {
    const double c = dot(f_, u_, size_);
    Buffer<double> image(size_);
    for (int64_t i = 0; i < size_; ++i) {
      const double pivot = max(c - 2 * f_[i] * u_[i], ghk_tuning::kLeastPivotShare * c);
      x[i] *= own_variance(i) / pivot;
      image[i] = f_[i] / pivot;
    }
    const double along = dot(u_, x, size_) / (1 + dot(u_, image, size_));
    for (int64_t i = 0; i < size_; ++i) x[i] -= along * image[i];
  }

  const Square& extended_;
  const int64_t size_;
  const double* f_;
  Buffer<double> u_;
};

}  // namespace tmn::TMN_TARGET
