// Cholesky's factorisation a = U'U, in its left-looking form (Golub and Van Loan 2013, section
// 4.2).
#pragma once

#include "linalg/blocked.h"

namespace tmn::TMN_TARGET {

// Overwrites the upper triangle of `a` with U, where a = U'U. Gives the smallest ratio of a pivot
// to its diagonal entry, and stops at the first that is not positive.
double cholesky(Square& a, const Runtime& runtime);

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
void cholesky_solve(const Square& u, double* x);

}  // namespace tmn::TMN_TARGET
