// Expectation propagation as a row solver. See docs/methods/ep.md.
#pragma once

#include "ep/couplings.h"
#include "ep/sites.h"
#include "problem/solver.h"

namespace tmn::TMN_TARGET {

struct EpRequest {
  bool pairs;   // add the correction
  bool error;   // without the correction: take it all the same, for the error
  bool second;  // with a gradient: sigma's too
  Convergence convergence;
  // A tolerance loosens the convergence, and leaves a small correction out of the gradient. A row
  // with a single result is fitted in single precision, unless it cancels.
  Goal goal = {};
};

// It keeps its memory between rows. The runtime must outlive it.
class Ep : public DenseSolver {
 public:
  Ep(const EpRequest& request, const Runtime& runtime);
  Ep(const Ep&) = delete;
  ~Ep() override;

  void solve(DenseRow* rows, int count) override;

  // The same in two steps, for at most capacity(size) rows. The last four speak of the rows of the
  // latest estimate, and skip one whose gradient has been set to null since.
  static int capacity(int64_t size);
  void estimate(DenseRow* rows, int count);
  // Where `slopes` has an entry, it is the derivative of a further correction of that row.
  void differentiate(DenseRow* rows, int count, const Couplings* const* slopes = nullptr);
  // Whether the pairs' series does, so that the gradient may be far worse than the value.
  bool diverges(int place) const;
  void read_couplings(int place, Couplings& couplings) const;
  void read_sites(int place, Sites& sites) const;

 private:
  class Fits;
  Fits* fits_;
};

}  // namespace tmn::TMN_TARGET
