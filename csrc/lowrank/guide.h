// Importance sampling of the factors for P, on quasi-random points in mirrored pairs.
//
// A draw starts as a standard normal x in the coordinates of EP's Gaussian, turned so that the
// first few axes span the slopes of the most binding components. Along each of those slopes it is
// then bent to the posterior's own shape, so the guide is a Gaussian copula.
#pragma once

#include "lowrank/bend.h"
#include "lowrank/draws.h"

namespace tmn::TMN_TARGET::lowrank {

class Guide {
 public:
  void start_from_prior(int64_t rank);
  // Without bends, the draws are a smooth function of the row.
  void start(const FactorRow& row, const Sites& sites, bool bent, const Runtime& runtime);
  // Moves x towards its weighted mean and covariance in the last draws. Gives false, and stays, if
  // their weights are so even that it would gain less than the noise of that fit.
  bool refit(const Points& points, const Cloud& cloud, const Runtime& runtime);

  Estimate draw(const Points& points, Budget budget, Cloud& cloud) const;
  // Brings the cloud to this many pairs.
  void extend(const Points& points, int64_t pairs, Cloud& cloud) const;

 private:
  bool add_axis(const FactorRow& row, const Sites& sites);
  void reflect(const double* normal, int64_t from);
  Broad spread(Broad* uniforms) const;
  Broad place(Broad* x) const;

  int64_t rank_ = 0, bent_ = 0;
  // z = centre_ + frame_ x, after the bends.
  Buffer<double> centre_;
  Square frame_;
  double log_volume_ = 0;
  Slopes turned_;  // the slopes in x
  Square axes_;    // of the bends: unit rows, and lower triangular
  Buffer<Bend> bends_;
  // The mean of x, and the Cholesky factor of its covariance before it is widened.
  Buffer<double> mean_;
  Square factor_;
  double widening_ = 1;
};

}  // namespace tmn::TMN_TARGET::lowrank
