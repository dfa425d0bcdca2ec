// The correction to expectation propagation from all pairs of components (Opper, Paquet and
// Winther 2013), by the terms of order 3 and 4 of Mehler's series:
//
//   C = sum over i < j of  w3_i w3_j (e_i . e_j)^3 / 6  +  w4_i w4_j (e_i . e_j)^4 / 24,
//
// where w_n is the n-th cumulant of t under the tilted distribution, over q's variance of t to the
// n. The sums over j are contractions of the tensors sum_j w_nj e_j^n, so the cost is linear in the
// number of components. At a high rank, going through the pairs is cheaper.
#pragma once

#include "lowrank/sites.h"

namespace tmn::TMN_TARGET::lowrank {

struct Orders {
  V third, fourth;
};

class Pairs {
 public:
  double correction;
  double error;      // a bound on what is left of the error of log P
  double departure;  // the same sum with i = j too, in absolute terms: how far from normal z is

  // About how many multiply-adds a component takes.
  static int64_t cost(int64_t count, int64_t rank);

  void sum(const FactorRow& row, const Sites& sites, const Runtime& runtime);
  // The third and fourth cumulants of e . y under the posterior, to first order.
  Orders cumulants_along(const V* e);
  // Adds the correction's derivatives, through the sites too. Gives false if those do not settle.
  bool differentiate(double residual, Scores& scores, const Runtime& runtime);

 private:
  void build_tensors(const Runtime& runtime);
  void contract_tensors(const V* e);
  void contract_pairs(const V* e);
  bool reverse_pass(double residual, Damping& damping);

  // Derivatives of the correction for what one block's own site and cavity depend on.
  struct Adjoint {
    Natural target;  // for the matching site: the unknown of the adjoint equation
    Natural step;
    Natural site;
    V marginal_mean, marginal_variance;
    Scores::Block scores;
  };
  void reverse_site(int64_t block);

  const Sites* sites_;
  int64_t count_, rank_;
  bool by_tensors_;
  Buffer<Orders> cumulants_;         // of each cavity's truncated standard normal
  Buffer<Orders> weights_, others_;  // w_i, and sum over j != i of w_j (e_i . e_j)^n
  Slopes forces_;                    // dC / de_i
  Square tensors_;
  Slopes left_, right_;
  Buffer<V> monomials_, third_field_, fourth_field_;
  Buffer<Adjoint> adjoints_;
  Square for_covariance_;  // the derivatives for q's covariance and mean, in its own coordinates
  Buffer<double> for_centre_;
  Buffer<V> scratch_;
};

}  // namespace tmn::TMN_TARGET::lowrank
