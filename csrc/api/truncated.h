// The truncated distribution's mode, its expectations, and the gradient of its draws.
#pragma once

#include "api.h"

namespace tmn {

// Mirrored in torchmnorm/_truncated/expectation.py.
constexpr int kMaxQuadraticForms = 4;

struct ModeJob {
  Boxes boxes;
  double* mode;  // (rows, m)
};

// With v = (1, x - origin), and zeros in v for the free components, the expectation of v v' times
// the product of v' form v over the forms.
struct ExpectationJob {
  Boxes boxes;
  GhkOptions ghk;
  Rows origin;  // the mode
  int64_t form_count;
  const double* forms;  // (rows, form_count, m + 1, m + 1)
  bool pathwise;        // one form is a cotangent, so draws give the gradient of their own estimate
  double* products;     // (rows, m + 1, m + 1)
  double* log_volume;   // (rows,): the bounded components' P over their density at the origin
  bool* doubtful;       // (rows,): the usual accuracy was not reached
};

// The gradients of the sum of weight * draw over the bounded components. Each row is one draw.
struct DrawGradientJob {
  Boxes boxes;
  Rows draws, weight;
  const int64_t* seeds;  // (rows,)
  Output d_lower, d_upper, d_mean, d_sigma;
  bool* doubtful;  // (rows,): a series was cut short
};

TMN_KERNEL(truncated_mode, ModeJob);
TMN_KERNEL(truncated_expectation, ExpectationJob);
TMN_KERNEL(truncated_draw_gradient, DrawGradientJob);

}  // namespace tmn
