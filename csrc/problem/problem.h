// One row of any size, and what a method finds for it.
#pragma once

#include "linalg/cholesky.h"
#include "math/normal.h"

namespace tmn::TMN_TARGET {

// A padded array of intervals.
struct Intervals {
  Buffer<double> low, high, width;

  void resize(int64_t size) {
    fill(low.reserve(padded(size)), padded(size), -kInf);
    fill(high.reserve(padded(size)), padded(size), kInf);
    fill(width.reserve(padded(size)), padded(size), kInf);
  }
  Interval<double> get(int64_t i) const { return {low[i], high[i], width[i]}; }
  void set(int64_t i, const Interval<double>& x) {
    low[i] = x.low, high[i] = x.high, width[i] = x.width;
  }
  TMN_INLINE Interval<Slim> standardised(int64_t first, Slim mean, Slim inverse_sd) const {
    return {(Slim::load(low + first) - mean) * inverse_sd,
            (Slim::load(high + first) - mean) * inverse_sd, Slim::load(width + first) * inverse_sd};
  }
};

// One row, with zero means and unit variances.
struct Problem {
  Intervals x;
  Square r;
  bool singular = false;
  int64_t edition = 0;  // changes whenever r does
  int64_t size() const { return r.size; }
};

struct Estimate {
  double log_p, error;
  bool capped = false;  // the draws ran out before the tolerance was met
};

// Derivatives of P over P in a problem's components, as in Derivatives.
struct Gradient {
  Buffer<double> at_low, at_high, shift;
  Square second;
};

}  // namespace tmn::TMN_TARGET
