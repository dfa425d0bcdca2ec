// A derivative for exact draws in a polytope, as truncated/gibbs.h has for a box.
//
// A draw is taken as the last state of a stationary Gibbs sampler along the frame's edges. That
// sampler's past is simulated backwards, and differentiated until little of the cotangent is left.
// The rows stay as they are, and the normal's mean and covariance move from 0 and I.
#pragma once

#include "polytope/frame.h"
#include "polytope/noise.h"

namespace tmn::TMN_TARGET::polytope {

class Sensitivity {
 public:
  // The sums over the draws. The first two are for the region's own limits.
  Buffer<double> d_low, d_high;

  // The last two arguments are zeroed sums too, of region.rank and its square entries.
  Sensitivity(const Region& region, const double* strengths, uint64_t seed, const Runtime& runtime,
              double* d_mean, double* d_covariance);

  // Gives the share of the cotangent that was left.
  double add(const double* draw, const double* cotangent);
  void finish();

 private:
  void step_back(int64_t k);

  const Region& region_;
  const Runtime& runtime_;
  double *const d_mean_, *const d_covariance_;
  Noise noise_;
  Frame frame_;
  Table edges_, products_;  // of unit length; the covariance's gradient is edges_' products_
  Buffer<double> lengths_, shifts_;  // the mean's gradient is edges_' shifts_
  Buffer<double> y_, cotangent_, values_;
};

}  // namespace tmn::TMN_TARGET::polytope
