// Cholesky's factorisation a = U'U, in its left-looking form (Golub and Van Loan 2013, section
// 4.2), and triangular solves.
#pragma once

#include "linalg/dense.h"

namespace tmn::TMN_TARGET {

// Overwrites the upper triangle of `a` with U, where a = U'U. Gives the smallest ratio of a pivot
// to its diagonal entry, and stops at the first that is not positive.
inline double cholesky(Square& a, const Runtime& runtime) {
  constexpr int64_t kPanel = 32, kColumns = 64;
  double weights[kPanel], diagonals[kPanel], smallest = 1;
  Buffer<double> panel;
  for (int64_t j = 0; j < a.size; ++j) {
    const int64_t top = j / kPanel * kPanel, rows = min(kPanel, a.size - top);
    for (int64_t r = 0; r < rows && j == top; ++r) diagonals[r] = a[top + r][top + r];
    if (j == top && top > 0) {
      // The earlier rows update a whole panel at once, a block of columns at a time.
      panel.reserve(kPanel * a.size);
      for (int64_t k = 0; k < top; ++k) {
        for (int64_t r = 0; r < rows; ++r) panel[k * kPanel + r] = -a[k][top + r];
      }
      const auto update = [&](int64_t begin, int64_t end) {
        for (int64_t r = 0; r < rows; ++r)
          add_rows(a[top + r], a[0], a.stride, panel + r, kPanel, top, top + begin, top + end);
      };
      if (a.size < kThreadedSize) {
        update(0, a.size - top);
      } else {
        parallel_ranges(runtime, a.size - top, kColumns, update);
      }
    }
    double* row = a[j];
    for (int64_t k = top; k < j; ++k) weights[k - top] = -a[k][j];
    add_rows(row, a[top], a.stride, weights, 1, j - top, j, a.size);
    if (!(row[j] > 0)) return 0;
    smallest = min(smallest, row[j] / diagonals[j - top]);
    const double root = sqrt(row[j]), inverse = 1 / root;
    fill(row, j, 0.0);
    row[j] = root;
    for (int64_t i = j + 1; i < a.size; ++i) row[i] *= inverse;
  }
  return smallest;
}

// The same arithmetic with one matrix per lane, on the upper triangle of a[i * m + j].
TMN_INLINE V cholesky(V* a, int m) {
  V smallest = 1;
  for (int j = 0; j < m; ++j) {
    V* row = a + j * m;
    const V diagonal = row[j];
    for (int k = 0; k < j; ++k) {
      for (int i = j; i < m; ++i) row[i] = fma(-a[k * m + j], a[k * m + i], row[i]);
    }
    smallest = min(smallest, select(row[j] > 0.0, row[j] / diagonal, 0));
    row[j] = sqrt(row[j]);
    const V inverse = 1.0 / row[j];
    for (int i = j + 1; i < m; ++i) row[i] *= inverse;
  }
  return smallest;
}

// Solves U'U x = b in place.
inline void cholesky_solve(const Square& u, double* x) {
  for (int64_t j = 0; j < u.size; ++j) {
    const double* row = u[j];
    const double solved = x[j] / row[j];
    x[j] = solved;
    for (int64_t i = j + 1; i < u.size; ++i) x[i] = fma(-solved, row[i], x[i]);
  }
  for (int64_t j = u.size - 1; j >= 0; --j) {
    x[j] = (x[j] - dot(u[j] + j + 1, x + j + 1, u.size - j - 1)) / u[j][j];
  }
}

// Overwrites b with U^-1 b, for an upper triangular U.
inline void solve_upper(const Square& u, Square& b, const Runtime& runtime) {
  Buffer<double> weights(u.size);
  for (int64_t j = u.size - 1; j >= 0; --j) {
    if (j % 64 == 63) runtime.poll();
    const int64_t later = u.size - j - 1;
    for (int64_t k = 0; k < later; ++k) weights[k] = -u[j][j + 1 + k];
    add_rows(b[j], b[j + 1], b.stride, weights, 1, later, 0, b.size);
    const double inverse = 1 / u[j][j];
    for (int64_t i = 0; i < b.size; ++i) b[j][i] *= inverse;
  }
}

}  // namespace tmn::TMN_TARGET
