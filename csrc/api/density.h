// Normal densities.
#pragma once

#include "api/core.h"

namespace tmn {

struct DensityJob {
  int64_t rows, m;
  Rows x, mean;
  Matrices sigma;
  bool is_factor;  // `sigma` holds Cholesky factors
  double tolerance;
  bool log;
  double* value;

  Rows weight;
  Output d_x, d_mean, d_sigma;
};

// `sigma` is packed as for kLowRank in api/box.h.
struct LowRankDensityJob {
  int64_t rows, m, rank;
  Rows x, mean;
  Matrices sigma;
  bool log;
  double* value;

  Rows weight;
  Output d_x, d_mean, d_sigma;
};

TMN_KERNEL(density_values, DensityJob);
TMN_KERNEL(density_gradients, DensityJob);
TMN_KERNEL(low_rank_density, LowRankDensityJob);

}  // namespace tmn
