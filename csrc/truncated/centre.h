// A row's origin, and its log density about that, in standard units.
#pragma once

#include "truncated/rows.h"

namespace tmn::TMN_TARGET {

struct Centre {
  Precision precision;
  Buffer<double> origin;  // in the caller's units
  Buffer<double> mode, slope;
  double squared_distance = 0, log_density = 0;

  Fault read(const Rows& origins, const TruncatedRow& row, const Runtime& runtime) {
    const int64_t size = row.size();
    if (!precision.update(row.problem(), runtime)) return kSingular;
    origin.reserve(size);
    mode.reserve(size);
    slope.reserve(size);
    for (int64_t i = 0; i < size; ++i) {
      origin[i] = row.of(origins, i);
      mode[i] = (origin[i] - row.mean(i)) * row.inverse_sd(i);
      if (!(origin[i] >= row.lower(i) && origin[i] <= row.upper(i) && is_finite(mode[i]))) {
        return kEmptyBox;
      }
    }
    for (int64_t i = 0; i < size; ++i) slope[i] = -dot(precision.matrix[i], mode, size);
    squared_distance = -dot(slope, mode, size);
    log_density = -0.5 * (squared_distance + precision.log_determinant) - size * kLogSqrt2Pi;
    return kSound;
  }
};

}  // namespace tmn::TMN_TARGET
