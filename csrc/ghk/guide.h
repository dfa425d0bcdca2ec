// Draws guided by Gaussian sites t[i](x) = exp(nu[i] x - tau[i] x^2 / 2), which stand in for the
// intervals of the components not yet drawn. Efficient importance sampling (Liesenfeld and Richard
// 2010) draws in the same way, and fits its sites by regression; these come from expectation
// propagation.
//
// With K = r^-1, the Cholesky factor of K + diag(tau), taken from the last place to the first,
// gives each component's normal law given the earlier draws and the later sites. In units of that
// law's sd s, its mean is B + D, with B = plan.tilt[i] and D = sum over j < i of unit[i][j] z[j].
// The draw z[i] = x[i] / s comes from that law on its interval, and
//
//   log w = log det K / 2 + sum of (log s + B^2 / 2 + log mass + slope D + curvature D^2 / 2),
//
// where slope = (tau s^2 B - nu s) / (1 + tau s^2) and curvature = tau s^2 / (1 + tau s^2). The
// mean of w is P for any sites.
#pragma once

#include "ep/sites.h"
#include "ghk/plan.h"

namespace tmn::TMN_TARGET {

struct Adjoint;

class Guide {
 public:
  Plan plan;
  Buffer<double> slope, curvature;
  double log_constant = 0;  // the terms of log w that are the same for every draw

  // Whether the matrix is far enough from singular. Its inverse is kept while it stays the same.
  bool suits(const Problem& problem, const Runtime& runtime);

  // These give false if they cannot make the plan. `follow` keeps the last order, and moves the
  // sites. `growth` holds each component's new sd over its old one, or is null for ones.
  bool make(const Problem& problem, const Sites& sites, Ordering ordering, const Runtime& runtime);
  bool follow(const Problem& problem, const double* growth, const Runtime& runtime);

  // Gradient::second from the mean adjoints, with the sites held fixed. Overwrites `sums`.
  void differentiate(Adjoint& sums, const Runtime& runtime, Square& second) const;

 private:
  // The factorisation's index of a place, and the place of such an index.
  int64_t reversed(int64_t i) const { return plan.size - 1 - i; }

  void invert(const Problem& problem, const Runtime& runtime);
  void choose_sites(const Problem& problem, const Sites& sites, Ordering ordering);
  void move_sites(const Problem& problem, const double* growth);
  bool factorise(const Problem& problem, const Runtime& runtime);
  void fill_adjoint_of_root(const Adjoint& sums, Square& bar) const;
  void fill_whitened_inverse(const Runtime& runtime, Square& scratch, Square& result) const;

  int64_t edition_ = -1;
  double largest_precision_ = kInf, log_determinant_ = 0;  // of K
  Square inverse_;                                         // K
  Buffer<double> tau_, nu_;                                // by the problem's component
  Buffer<double> whitened_;                                // root'^-1 nu, by reversed place
  Buffer<double> work_;
};

}  // namespace tmn::TMN_TARGET
