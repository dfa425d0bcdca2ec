// One row of any size, and what a method finds for it.
#pragma once

#include "api/box.h"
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
    low[i] = x.low;
    high[i] = x.high;
    width[i] = x.width;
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
  int64_t edition = 0;  // tells this r from every other, so that work on it can be kept

  // Call it whenever r changes.
  void renew() {
    static int64_t latest = 0;
    edition = __atomic_add_fetch(&latest, 1, __ATOMIC_RELAXED);
  }
  int64_t size() const { return r.size; }
};

struct Estimate {
  double log_p, error;
  unsigned doubts = 0;  // Doubt bits
  Rule rule = kSimulation;
};

// The error in log P from a few roundings of each correlation. With `pulls` the sum of the absolute
// derivatives p of log P in the means, those in the correlations are about p p' / 2.
template <class T>
TMN_INLINE T round_off_of_correlations(T pulls) {
  return 4e-16 * pulls * pulls;
}

// Derivatives of P, divided by P.
struct Gradient {
  Buffer<double> at_low, at_high;  // in the limits, both taken as positive
  Buffer<double> shift;            // in the mean
  Square second;                   // twice in the mean: 2 dP/dsigma

  void zeros(int64_t size) {
    at_low.zeros(size);
    at_high.zeros(size);
    shift.zeros(size);
    second.zeros(size);
  }
};

}  // namespace tmn::TMN_TARGET
