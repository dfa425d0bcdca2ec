// Draws of a standard normal z within lower <= mean + B z <= upper.
#pragma once

#include "api/box.h"

namespace tmn {

struct PolytopeJob {
  BoxJob box;            // of the kind kRoot; only its boxes and columns count
  const int64_t* seeds;  // (rows,)
  const double* starts;  // (rows, columns): a point of each polytope, or null
  int64_t samples, warmup;
  int64_t thin;     // the steps of a chain between its draws; 0 for exact draws
  double* draws;    // (rows, samples, columns)
  double* centres;  // (rows, columns): a point of each polytope, well inside unless it was given
  double* mixing;   // (rows,): the least, over the constraints, of 1 less the autocorrelation
};

// The gradients of the sum of weights * draws, where z has a mean and a covariance of 0 and I.
// Each is contiguous, with a block for each row, and starts at zero.
struct PolytopeGradientJob {
  BoxJob box;
  const int64_t* seeds;
  int64_t samples;
  const double *draws, *weights;  // (rows, samples, columns)
  double *d_lower, *d_upper, *d_mean, *d_covariance;
  double* left;  // (rows,): the mean share of a weight that these leave out
};

TMN_KERNEL(polytope_draws, PolytopeJob);
TMN_KERNEL(polytope_gradient, PolytopeGradientJob);

}  // namespace tmn
