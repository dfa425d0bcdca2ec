// The rules that integrate over the factors. Each fills a cloud, and has a file of its own.
#pragma once

#include "ghk/points.h"
#include "lowrank/cloud.h"
#include "lowrank/sites.h"

namespace tmn::TMN_TARGET::lowrank {

// Beside one for each factor, the complement's draws take these.
constexpr int64_t kUnionAxes = 1 + kSpareAxes;

// For rank 1 and 2, unless the limits are too sharp for it: then it gives false. The lattice also
// resolves the intervals of `queries`, if there are any.
bool lattice_rule(const Sites& sites, const FactorRow* queries, Cloud& cloud, Estimate& estimate,
                  const Runtime& runtime);

// For rank 1 and 2, however sharp the limits.
Estimate panel_rule(const Sites& sites, Cloud& cloud);

// The draws double from `first` until the error bound is below `tolerance`, or they reach `most`.
// With `pilot`, they stop there if the bound is so large that a better guide would pay.
struct Budget {
  int64_t first, most;
  double tolerance;
  int64_t pilot = 0;
};

// The normal distribution that the factors are drawn from, in mirrored pairs.
class Guide {
 public:
  // The sites' Gaussian, a little wider; or the prior, if they are null.
  void start(const Sites* sites, int64_t rank);
  // Moves towards the mean and covariance of the last draws. Needs the sites.
  void refit(Cloud& cloud, const Runtime& runtime);
  Estimate draw(const Points& points, Budget budget, Cloud& cloud) const;

 private:
  const Gaussian* frame_;
  double widening_;
  // The mean, and the covariance's Cholesky factor, in the frame's standard coordinates.
  Buffer<double> centre_;
  Square factor_;
};

// log(1 - P), by draws from outside the box.
class Union {
 public:
  // Gives the logarithm of the sum of the components' chances to lie outside, a bound on 1 - P.
  double prepare(const FactorRow& row);
  Estimate draw(const Points& points, Budget budget, Cloud& cloud);
  void differentiate(double log_q, Cloud& cloud, Scores& scores) const;

 private:
  const FactorRow* row_;
  double log_bound_;
  Buffer<V> sd_;
  // For the side below each component, then that above it:
  Buffer<double> log_chances_, cumulative_;
};

// Calls add(begin, end) for points of a sequence until the budget is met. The cloud holds
// `per_point` entries for each; they are scaled to their mean at the end.
template <class F>
Estimate draw_until(Budget budget, int64_t per_point, Cloud& cloud, F add) {
  constexpr int64_t kParts = 8;
  for (int64_t done = 0, count = budget.first;; count = min(2 * count, budget.most)) {
    add(done, count);
    done = count;
    // Each part of a Sobol sequence is a rule of its own, and their spread gives the error.
    const double total = cloud.log_total();
    double square = count < kParts ? kInf : 0;
    for (int64_t k = 0; k < kParts && count >= kParts; ++k) {
      const int64_t begin = k * count / kParts, end = (k + 1) * count / kParts;
      const double share = exp(cloud.log_sum(begin * per_point, end * per_point) - total);
      const double miss = share * double(count) / double(end - begin) - 1;
      square += miss * miss;
    }
    const double error = tuning::kStandardErrors * sqrt(square / (kParts * (kParts - 1)));
    const bool poor = count == budget.pilot && error > tuning::kPoorPilot;
    if (error > budget.tolerance && count < budget.most && !poor) continue;
    const double log_size = log(double(cloud.size()));
    cloud.scale(0, cloud.size(), -log_size);
    return {total - log_size, error};
  }
}

}  // namespace tmn::TMN_TARGET::lowrank
