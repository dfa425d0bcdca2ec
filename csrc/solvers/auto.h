// The method "auto" above the quadrature limit: for each row, the cheapest that is accurate enough.
//
// 1. Expectation propagation with its pair correction, if its own error bound is small enough.
//    An orthant along a common factor is the exception: EP's errors add up there, while GHK's
//    integral has only that one dimension.
// 2. Otherwise GHK, which may take EP's sites as its guide. If that rests on a few draws and EP
//    has done better, EP's result stands.
// 3. Where 1 - P is small, and neither of those would give it to relative accuracy, the solver of
//    complement/ instead.
#pragma once

#include "complement/solver.h"
#include "ep/solver.h"
#include "ghk/common_factor.h"
#include "solvers/exits.h"
#include "solvers/simulation.h"

namespace tmn::TMN_TARGET {

// Steps 1 and 2, for a box that is known not to be nearly certain.
class Cascade : public DenseSolver {
 public:
  Cascade(const BoxJob& job, const Points& points, Threads threads, const Runtime& runtime);
  void solve(DenseRow* rows, int count) override;

  // Step 1 for a group of rows. Sets settled[k] for those that it settles, which needs an error
  // in 1 - P below `outside_rtol` too.
  void propagate(DenseRow* rows, int count, double outside_rtol, bool* settled);
  // Step 2 for a row, or a pair, at this place in that group.
  void simulate(DenseRow* rows, int count, int place);

 private:
  // May raise the first row's bound.
  bool settles(DenseRow* rows, bool paired, double outside_rtol);

  const BoxJob& job_;
  const Runtime& runtime_;
  CommonFactor common_factor_;
  Ep ep_;
  Simulation simulation_;
  Sites sites_[kLanes];
  bool fitted_[kLanes];
};

class Auto : public DenseSolver {
 public:
  Auto(const BoxJob& job, const Points& points, Threads threads, const Runtime& runtime);
  void solve(DenseRow* rows, int count) override;

 private:
  // Step 3, which gives log(1 - P).
  void solve_outside(DenseRow* rows, int count);
  // Replaces the gradient of a row that holds log(1 - P). GHK's own is too noisy for the
  // complement's promise under high correlations.
  void differentiate_by_faces(DenseRow& row);
  Complement complement() const;

  const BoxJob& job_;
  const Points& points_;
  const Threads threads_;
  const Runtime& runtime_;
  Cascade cascade_;
};

}  // namespace tmn::TMN_TARGET
