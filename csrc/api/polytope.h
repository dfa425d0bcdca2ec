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

TMN_KERNEL(polytope_draws, PolytopeJob);

}  // namespace tmn
