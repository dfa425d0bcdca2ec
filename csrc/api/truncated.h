// The truncated distribution's draws, mode and expectations, and the gradient of its draws.
#pragma once

#include "api/box.h"

namespace tmn {

constexpr int kMaxQuadraticForms = 4;

struct TruncatedJob {
  Boxes boxes;
  GhkOptions ghk;
  int64_t samples;
  const int64_t* seeds;  // one per row
  double* draws;         // (rows, samples, m)
  double* mean;          // (rows, m)
  double* covariance;    // (rows, m, m)
};

struct ModeJob {
  Boxes boxes;
  double* mode;  // (rows, m)
};

// With v = (1, x - origin), and zeros in v for the free components, the expectation of v v' times
// the product of v' form v over the forms.
struct ExpectationJob {
  Boxes boxes;
  GhkOptions ghk;
  Goal goal;    // its rtol is for the moments, and for the sum that is watched
  bool apart;   // whether blocks may be integrated apart, and EP may serve
  Rows origin;  // the mode
  int64_t form_count;
  const double* forms;    // (rows, form_count, m + 1, m + 1)
  bool pathwise;          // a single form is a cotangent, and not a tangent
  const double* watched;  // null, or a form for each row: log_volume plus its mean is wanted
  double* products;       // (rows, m + 1, m + 1)
  double* log_volume;     // (rows,): the bounded components' P over their density at the origin
};

// The gradients of the sum of weight * draw over the bounded components. Each row is one draw.
struct DrawGradientJob {
  Boxes boxes;
  Rows draws, weight;
  const int64_t* seeds;  // (rows,)
  Output d_lower, d_upper, d_mean, d_sigma;
};

TMN_KERNEL(truncated_mode, ModeJob);
TMN_KERNEL(truncated_expectation, ExpectationJob);
TMN_KERNEL(truncated_draw_gradient, DrawGradientJob);
TMN_KERNEL(truncated_sample, TruncatedJob);
TMN_KERNEL(truncated_moments, TruncatedJob);

}  // namespace tmn
