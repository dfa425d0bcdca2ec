// A gradient from the draws of a plan that has far less noise, entry by entry, than the pathwise
// one has under many strongly correlated components.
//
// Write x = y + e, where e is independent noise with the largest variances that r allows, and take
// its sds as the units. Then y has the covariance S = r - I, and P is the mean of exp(l(y)), with l
// the sum of the log masses of the intervals about y. So the derivatives of P in the mean are
// means of those of l, over y given the box. A draw x gives such a y = U'(U x + normal noise),
// where U'U = I - r^-1. A common factor that the plan draws is part of y as it is, and this step
// is taken on the rest.
//
// Stein's identity takes out what a Gaussian site of precision T for each interval would explain.
// With h = l'(y) + T y, W = (S + T^-1)^-1 and B = I - W S, for any diagonal T,
//
//   shift = B E h,      second = shift shift' - W + B (Cov h + diag(E l'' + T)) B'.
//
// T comes from expectation propagation, whose own result is the first two terms.
#pragma once

#include "ep/sites.h"
#include "ghk/blocks.h"

namespace tmn::TMN_TARGET {

class LatentGradient {
 public:
  LatentGradient(const Points& points, const Runtime& runtime)
      : points_(points), runtime_(runtime) {}

  // These give false if the matrix leaves no room for the noise. The problem and its plan must
  // outlive the draws. `sites` may be null.
  bool start(const Problem& problem, const Plan& plan, const Sites* sites, bool second);
  // For a slightly moved problem, with the last sites and the last share of noise.
  bool follow(const Problem& problem, const Plan& plan);

  // Brings the draws to at least so many.
  void extend(int64_t draws);
  int64_t count() const { return count_; }

  void give_gradient(Gradient& gradient);

  // The same in place of the pathwise gradient, but with that one's slopes along two matrices: the
  // covariances of e and of y. Summed over so many entries, those have the less noise.
  void replace(Gradient& gradient);

 private:
  // The weighted sums over the draws of h, of l'' + 1, and of the densities at the limits.
  enum Sum { kSlope, kVariance, kAtLow, kAtHigh, kSums };

  bool scale_precision(const Problem& problem, const Plan& plan);
  bool split_off_noise(double share);
  bool prepare_draws();
  bool weigh_by_sites();
  void draw_round(Broad* log_weights);
  void add_round(const Broad* log_weights);
  void raise_level(double level);
  void to_problem_units(Square& second) const;
  void find_totals(const Square& second, double* totals) const;
  void give_second(const double* shift, Square& second);
  double loading(int64_t i) const { return (*plan_->extended)[0][i + 1]; }
  double* sum(Sum which) const { return sums_ + which * size_; }

  const Points& points_;
  const Runtime& runtime_;
  const Problem* problem_ = nullptr;
  const Plan* plan_ = nullptr;
  bool second_ = false;
  int64_t size_ = 0, count_ = 0;
  Buffer<double> tau_;  // the sites' precisions, in the problem's units
  double share_ = 0;    // of the noise in each variance given the other components
  Buffer<double> inverse_sd_, precision_;  // of e, and T
  Square root_, gain_, damped_;            // U, B and W
  double level_ = 0, weight_ = 0;          // the sums are in units of exp(level)
  Buffer<double> sums_;
  Square products_, work_;  // the sum of h h', empty unless sigma's gradient is wanted
  Buffer<Broad> z_;
  Buffer<double> values_, image_;  // a row of a round's draws for each component
};

}  // namespace tmn::TMN_TARGET
