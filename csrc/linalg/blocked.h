// Products, solves and inverses of large matrices, cut into blocks that stay in the caches (Goto
// and van de Geijn 2008). Each entry is summed in one fixed order: see Note [Same bits].
#pragma once

#include "linalg/dense.h"

namespace tmn::TMN_TARGET {

// A matrix, or part of one, whose entry (i, j) is data[i * row_step + j * column_step].
struct View {
  const double* data;
  int64_t row_step, column_step;

  View transposed() const { return {data, column_step, row_step}; }
};

// The part of `a` that starts at this entry.
inline View view_of(const Square& a, int64_t row = 0, int64_t column = 0) {
  return {a[row] + column, a.stride, 1};
}

struct Product {
  int64_t rows, columns, depth;
  double scale = 1;
  bool lower_only = false;  // entries right of the diagonal may be left out
};

// c[i * stride + j] += scale * sum over k < depth of a(i, k) b(k, j), in order of k.
void add_matrix_product(double* c, int64_t stride, View a, View b, const Product& product,
                        const Runtime& runtime);

// Overwrite b with U^-1 b and with U'^-1 b, for an upper triangular U.
void divide_by_upper(const Square& u, Square& b, const Runtime& runtime);
void divide_by_transposed_upper(const Square& u, Square& b, const Runtime& runtime);

// lower = U'^-1.
void invert_transposed_upper(const Square& u, Square& lower, const Runtime& runtime);

// Overwrites U with the whole of (U'U)^-1.
void invert_from_cholesky(Square& u, Square& scratch, const Runtime& runtime);

// Copies the lower triangle to the upper.
void mirror_lower(Square& a);

}  // namespace tmn::TMN_TARGET
