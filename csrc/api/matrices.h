// Sweeps, roots and products of matrices.
#pragma once

#include "api/core.h"

namespace tmn {

struct MatrixJob {
  int64_t m;
  Matrices sigma;
  double tolerance;
  const bool* given;  // (sigma.count, m), for the sweep
  double* result;     // (sigma.count, m, m)
  double* summary;    // (sigma.count,)
};

struct ProductJob {
  int64_t rows, height, width;
  Matrices matrix;   // height x width
  Rows left, right;  // of length height and width
  Output result;
};

TMN_KERNEL(sweep, MatrixJob);
TMN_KERNEL(square_root, MatrixJob);
TMN_KERNEL(matvec, ProductJob);
TMN_KERNEL(outer_sum, ProductJob);

}  // namespace tmn
