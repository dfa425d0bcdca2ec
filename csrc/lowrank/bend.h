// A monotone map that takes a standard normal to about the posterior of the factors along one axis.
//
// With w that coordinate of EP's Gaussian q, the posterior is q times each mass over its site.
// Those ratios are taken as independent given w, so that
//
//   p(w) = phi(w) prod_i E[mass_i / site_i | w].
//
// That is exact where each component lies along the axis or across it. It has the cliff on one side
// and the exponential tail on the other that many parallel limits give, and that q lacks.
#pragma once

#include "ghk/points.h"
#include "lowrank/sites.h"

namespace tmn::TMN_TARGET::lowrank {

class Bend {
 public:
  // along[block] holds the slopes of the components in w.
  void fit(const FactorRow& row, const Sites& sites, const V* along);
  // Maps w, and gives the map's slope.
  Broad apply(Broad& w) const;

 private:
  static constexpr int kKnots = 41;
  static constexpr double kKnotStep = 0.25, kFirstKnot = -5;

  double knots_[kKnots];  // quantiles of p: the control points of a quadratic spline
};

}  // namespace tmn::TMN_TARGET::lowrank
