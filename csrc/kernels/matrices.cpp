// Conditioning on some components of a covariance matrix, and its square root.
#include "problem/matrices.h"

namespace tmn::TMN_TARGET {

// The matrix swept on the given components, with the log determinant of their block as summary.
void sweep(const MatrixJob& job, const Runtime& runtime) {
  for_each_matrix(job, runtime, sweep_matrix);
}

// F with F F' = sigma: the Cholesky factor, with a summary of 0; or for a singular matrix a
// pivoted factor, with a summary of 1.
void square_root(const MatrixJob& job, const Runtime& runtime) {
  for_each_matrix(job, runtime, root_of_matrix);
}

}  // namespace tmn::TMN_TARGET
