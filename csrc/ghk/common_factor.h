// Drawing a common factor first. With r = f f' + rest, the factor becomes an unbounded first
// component; where it leaves the rest nearly independent, the integral is nearly one-dimensional.
#pragma once

#include "problem/problem.h"

namespace tmn::TMN_TARGET {

class FactorSplit {
 public:
  // The problem with the factor in front, or null where that would not pay.
  const Problem* of(const Problem& problem, const Runtime& runtime) {
    const int64_t m = problem.size();
    if (m < 4 || problem.singular) return nullptr;
    if (problem.edition != edition_) pays_ = fit(problem.r, runtime) && scale(problem.r, runtime);
    edition_ = problem.edition;
    if (!pays_) return nullptr;
    split_.x.resize(m + 1);
    for (int64_t i = 0; i < m; ++i) split_.x.set(i + 1, problem.x.get(i));
    return &split_;
  }

 private:
  // The share of the total correlation, -log det r, that may be left. Above it the extra axis
  // costs more accuracy than it brings, on factor, autoregressive and Wishart matrices alike.
  static constexpr double kMostLeft = 0.2;

  // Least squares on the correlations, by iterated principal axes. Gives false for a poor fit.
  bool fit(const Square& r, const Runtime& runtime) {
    const int64_t m = r.size, room = padded(m);
    double *f = loadings_.zeros(room), *image = work_.zeros(room), total = 0;
    int64_t heaviest = 0;
    for (int64_t i = 0; i < m; ++i) {
      total += image[i] = dot(r[i], r[i], room) - 1;
      if (image[i] > image[heaviest]) heaviest = i;
    }
    copy(f, r[heaviest], room);
    double eigenvalue = 0;
    for (int step = 0; step < 16; ++step) {
      for (int64_t i = 0; i < room; ++i) image[i] = (min(f[i] * f[i], 1.0) - 1) * f[i];
      add_product(r, f, image, runtime);
      eigenvalue = dot(f, image, room) / dot(f, f, room);
      const double length = sqrt(eigenvalue / dot(image, image, room));
      for (int64_t i = 0; i < room; ++i) f[i] = length * image[i];
    }
    double explained = eigenvalue * eigenvalue;
    for (int64_t i = 0; i < m; ++i) explained -= f[i] * f[i] * f[i] * f[i];
    return total > 1e-6 && explained > (1 - kMostLeft) * total;
  }

  // Scales f f' by the t that leaves the least total correlation, which with q = f' r^-1 f is
  // sum log(1 - t f^2) - log(1 - t q) - log det r. The rest is positive definite for t q < 1.
  bool scale(const Square& r, const Runtime& runtime) {
    const int64_t m = r.size;
    double* f = loadings_;
    Square& u = split_.r;
    u.assign(r, runtime);
    if (!(cholesky(u, runtime) > 0)) return false;
    copy<double>(work_, f, m);
    cholesky_solve(u, work_);
    const double q = dot(f, work_, m);
    double low = 0, high = 1 / q;
    for (int step = 0; step < 40; ++step) {
      const double t = 0.5 * (low + high);
      Slim gain = 0;
      for (int64_t i = 0; i < m; i += Slim::kLanes) {
        const Slim square = Slim::load(f + i) * Slim::load(f + i);
        gain += square / (1.0 - t * square);
      }
      (lane_sum(gain) * (1 - t * q) > q ? low : high) = t;
    }
    double total = 0, removed = log(1 - low * q);
    for (int64_t i = 0; i < m; ++i) {
      total -= 2 * log(u[i][i]);
      removed -= log(1 - low * f[i] * f[i]);
    }
    if (!(removed > (1 - kMostLeft) * total)) return false;
    split_.r.zeros(m + 1, runtime);
    split_.r[0][0] = 1;
    for_rows(runtime, m, [&](int64_t i) {
      split_.r[0][i + 1] = split_.r[i + 1][0] = sqrt(low) * f[i];
      copy(split_.r[i + 1] + 1, r[i], m);
    });
    return true;
  }

  int64_t edition_ = -1;
  bool pays_ = false;
  Problem split_;
  Buffer<double> loadings_, work_;
};

}  // namespace tmn::TMN_TARGET
