// Expectation propagation for a polytope (Cunningham, Hennig and Lacoste-Julien 2011), in the span
// of its rows. Row j has the site exp(shift[j] x - precision[j] x^2 / 2) in its value x.
#pragma once

#include "math/truncated.h"
#include "polytope/region.h"

namespace tmn::TMN_TARGET::polytope {

class Sites {
 public:
  enum Outcome { kConverged, kUnsettled, kNoInterior };

  Buffer<double> precision, shift;
  Buffer<double> strength;  // the share of its row's precision that a site gives
  Buffer<double> mean;
  Table root;  // S, where S S' is the covariance

  Sites(const Region& region, const Runtime& runtime) : region_(region), runtime_(runtime) {}

  // Only the rows with a positive entry in `used` get a site. Null: all.
  Outcome fit(double tolerance, const double* used = nullptr);
  double sd(int64_t j) { return sqrt(look(j).variance); }
  double log_p();
  void differentiate(Faces& faces);

 private:
  struct Site {
    double mean, variance, cavity_mean, cavity_sd;
    IntervalMoments<Slim> tilted;
  };

  Site look(int64_t j);
  void find_covariances();
  double update(int64_t j, const Site& site, double most_precision, double negligible);
  bool has_collapsed(const Site& site) const;

  const Region& region_;
  const Runtime& runtime_;
  Buffer<double> whitened_, covariances_;  // S' b and S S' b, for the last row b
  double log_determinant_ = 0;             // of S
};

}  // namespace tmn::TMN_TARGET::polytope
