// Kernels for sigma = F F' + D. Its Matrices are m x (rank + 1): the columns of F, then D.
#pragma once

#include "api.h"

namespace tmn {

// Draws of the factors are kept for the gradient, which bounds their number.
constexpr int64_t kMaxFactorDraws = 1 << 20;
// Beside one for each factor, the complement's draws take these.
constexpr int64_t kUnionAxes = 3;

struct LowRankBoxJob {
  Boxes boxes;
  int64_t rank;
  int64_t dense_limit;  // rows with at most this many bounded components are handed over
  Solver solver;
  GhkOptions ghk;
  bool log, complement;
  double* value;
  double* error;         // null: not wanted
  int64_t* handed_over;  // the number of bounded components of a row left to the dense rules, or 0

  Rows weight;
  Output d_lower, d_upper, d_mean, d_sigma;
};

// P(query_lower <= X_j <= query_upper | box), for the components j that the box leaves unbounded.
struct LowRankQueryJob {
  Boxes boxes;
  int64_t rank;
  GhkOptions ghk;
  Rows query_lower, query_upper;
  double* result;  // (rows, m)
};

struct LowRankDensityJob {
  int64_t rows, m, rank;
  Rows x, mean;
  Matrices sigma;
  bool log;
  double* value;

  Rows weight;
  Output d_x, d_mean, d_sigma;
};

TMN_KERNEL(low_rank_box, LowRankBoxJob);
TMN_KERNEL(low_rank_query, LowRankQueryJob);
TMN_KERNEL(low_rank_density, LowRankDensityJob);

}  // namespace tmn
