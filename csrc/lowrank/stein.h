// Takes the noise of sharp limits out of drawn derivatives, along the moves of a row that an affine
// map of the factors undoes: a common shift of the means, or a common variance.
//
// With s_i the slope of log mass_i, integration by parts (Stein's identity) gives
//
//   sum_i g_i E[s_i] = E[z],    sum_i g_i E[s_i z'] + I = E[z z'].
//
// The left sides rest on the few draws near an edge, and the right sides on all. The misfit serves
// as a control variate: with n_i the variance of s_i and J = I + sum n_i g_i g_i', component i
// takes the share n_i g_i' J^-1 of it. The same weights give the map that best carries draws to a
// row that is near.
#pragma once

#include "lowrank/scorer.h"
#include "lowrank/sites.h"

namespace tmn::TMN_TARGET::lowrank {

class Stein {
 public:
  void prepare(const FactorRow& row, const Sites& sites, const Runtime& runtime);
  // Adds the corrected derivatives from these points of the cloud to `scores`, which must be 0.
  void differentiate(Cloud& cloud, int64_t begin, int64_t end, Scores& scores);
  // Moves the cloud from its row to another, so that its points keep their places on the edges.
  void carry(Cloud& cloud, const FactorRow& to);

 private:
  // Adds sum_i g_i values_i to a column of the misfit.
  void add_to_misfit(const Slopes& slopes, int64_t column, int64_t block, V values);
  void solve_misfit();
  double* misfit(int64_t column) const { return misfit_ + column * rank_; }

  const Sites* sites_ = nullptr;
  int64_t rank_ = 0;
  Buffer<V> noise_;  // n_i
  Gaussian information_;
  Buffer<double> misfit_;  // a column for each entry of z less EP's centre, and one for 1
  Scorer scorer_;
};

}  // namespace tmn::TMN_TARGET::lowrank
