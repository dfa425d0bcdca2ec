// The job of the kernel behind the copula's gamma and count margins.
#pragma once

#include "api.h"

namespace tmn {

constexpr int kMaxMarginOrder = 4;

// Mirrored by Kind in torchmnorm/_ops/margins.py.
enum MarginKind { kGamma, kPoisson, kNegativeBinomial, kBinomial };

struct MarginJob {
  MarginKind kind;
  int64_t rows;
  Rows count;      // the gamma has none
  Rows shape;      // or the total count; Poisson has none
  Rows log_scale;  // the log of the gamma's standardised value, the log rate, or the logit
  int64_t order;
  // Each is (order + 1, rows). Row j is the derivative j times in log_scale, and the rest in shape.
  double *low, *high, *log_mass;
};

TMN_KERNEL(margin_scores, MarginJob);

}  // namespace tmn
