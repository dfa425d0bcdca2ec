#include "linalg/cholesky.h"

namespace tmn::TMN_TARGET {

double cholesky(Square& a, const Runtime& runtime) {
  // The earlier rows update this many at once. It is the panel of the solves in blocked.cpp.
  constexpr int64_t kPanel = 96;
  double weights[kPanel], diagonals[kPanel], smallest = 1;
  for (int64_t top = 0; top < a.size; top += kPanel) {
    const int64_t rows = min(kPanel, a.size - top);
    for (int64_t r = 0; r < rows; ++r) diagonals[r] = a[top + r][top + r];
    const View earlier = view_of(a, 0, top);
    add_matrix_product(a[top] + top, a.stride, earlier.transposed(), earlier,
                       {.rows = rows, .columns = a.size - top, .depth = top, .scale = -1}, runtime);
    for (int64_t j = top; j < top + rows; ++j) {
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
  }
  return smallest;
}

void cholesky_solve(const Square& u, double* x) {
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

}  // namespace tmn::TMN_TARGET
