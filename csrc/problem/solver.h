// What the methods for a dense row of any size have in common. They work in standard units.
#pragma once

#include "problem/problem.h"

namespace tmn::TMN_TARGET {

struct DenseRow {
  const Problem* problem;
  Gradient* gradient;  // null: not wanted
  // A slightly moved copy of the row before it, to be integrated in the same way, so that the
  // difference of their gradients is smooth.
  bool nearby;
  Estimate estimate;
  const double* inverse_sd = nullptr;  // the units of a row that the caller gave
};

// body(first, together) for each row with the one that is nearby it, if there is one.
template <class F>
void for_each_pair(DenseRow* rows, int count, F body) {
  for (int first = 0; first < count;) {
    const int together = first + 1 < count && rows[first + 1].nearby ? 2 : 1;
    body(rows + first, together);
    first += together;
  }
}

class DenseSolver {
 public:
  virtual ~DenseSolver() = default;
  // Fills in the estimates and the gradients of up to kLanes rows of one size. A row's result
  // depends on no other row, but the one that it is nearby.
  virtual void solve(DenseRow* rows, int count) = 0;
};

}  // namespace tmn::TMN_TARGET
