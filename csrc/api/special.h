// Special functions, and the copula's gamma and count margins.
#pragma once

#include "api/core.h"

namespace tmn {

constexpr int kMaxStudentOrder = 4, kMaxMarginOrder = 4;

TMN_ENUM(Special, int, kExp, kLog, kCdf, kLogCdf, kScaledTail, kQuantile, kLogQuantile);
TMN_ENUM(MarginKind, int, kGamma, kPoisson, kNegativeBinomial, kBinomial, kBeta);

struct SpecialJob {
  Special function;
  int64_t count;
  Rows x;
  double* result;
};

struct StudentJob {
  int64_t rows;
  Rows t, df;
  int64_t order;  // of the derivative in df
  double* result;
};

struct MarginJob {
  MarginKind kind;
  int64_t rows;
  Rows count;      // the gamma has none
  Rows shape;      // or the total count; Poisson has none
  Rows log_scale;  // the log of the gamma's standardised value, the log rate, or the logit
  // The beta has the logit of its value in `count`, and its two shapes in the other two.
  int64_t order;
  // Each is (order + 1, rows). Row j is the derivative j times in log_scale, and the rest in shape.
  double *low, *high, *log_mass;
};

TMN_KERNEL(special, SpecialJob);
TMN_KERNEL(student_tail, StudentJob);
TMN_KERNEL(margin_scores, MarginJob);

}  // namespace tmn
