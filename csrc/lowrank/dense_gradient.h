// The gradient of a dense row whose matrix is a few factors and noise, taken over those factors.
//
// With H the Hessian of P in the mean over P, the gradient for loadings g is H g. In the upper
// tail of a large cluster that is a small difference of large terms, which magnifies the noise of
// any draws of the components. Over the factors z it is the mean of s z', where s are the slopes of
// the log masses, and nothing cancels.
//
// So H starts as the mean of s s', and is moved as little as gives it that H g, and the diagonal
// that the gradient for the noise has. Each entry moves in proportion to how its two limits bind.
#pragma once

#include "lowrank/factor_fit.h"
#include "lowrank/solver.h"
#include "problem/solver.h"

namespace tmn::TMN_TARGET::lowrank {

class DenseGradient {
 public:
  // The job and the points must outlive it.
  DenseGradient(const BoxJob& job, const Points& points, const Runtime& runtime);

  // Of log P. Gives false if the matrix is of another kind, the factors gain nothing, or the
  // result is in doubt.
  bool differentiate(const Problem& problem, Gradient& gradient);
  // Next for the problem that is nearby that one. Gives false unless quadrature has served, and the
  // matrix has moved along the factors. Otherwise it sets both rows' estimates.
  bool follow(DenseRow* pair);
  // The same from another method's H, and only where P is large. Otherwise `gradient` stays.
  void refine(const Problem& problem, double log_p, Gradient& gradient);

 private:
  bool find_scores(const Problem& problem);
  void put_scores(Gradient& gradient) const;
  void put_all(Gradient& gradient);
  void read(const Problem& problem, FactorRow& row) const;
  int64_t most_points() const;
  void sum_products(Square& second);
  void match_scores(Square& second) const;

  double unit(int64_t i) const { return row_.inverse_sd[i / kLanes][int(i % kLanes)]; }

  const bool second_;
  const int64_t most_work_;
  const Runtime& runtime_;
  FactorFit fit_;
  FactorRow row_, last_row_;
  Estimate estimate_{};
  FactorSolver solver_;
  Scores scores_;
};

}  // namespace tmn::TMN_TARGET::lowrank
