// The complement of a box by any row solver, to relative accuracy.
//
// 1 - P is the sum of disjoint boxes: those in which component j leaves through one of its limits
// while components 0 to j - 1 stay inside. Where P is small, 1 - P comes from P itself, and between
// the two ranges their logarithms are blended, so that a smooth solver gives a smooth result.
#pragma once

#include "problem/solver.h"

namespace tmn::TMN_TARGET {

// Turns log P into log(1 - P) or back, with its error and its gradient.
void take_complement(DenseRow& row);

class ExitSum : public DenseSolver {
 public:
  // `inside` is given up to `width` boxes at a time.
  ExitSum(DenseSolver& inside, int width) : inside_(inside), width_(width) {}

  void solve(DenseRow* rows, int count) override;

 private:
  struct Exit {
    int64_t component;
    bool upwards;
  };
  // Over the exits of one row, in units of exp(level).
  struct Sum {
    double level, mass, error;
    unsigned doubts;
    Rule rule;
    Gradient gradient;
  };

  void solve_together(DenseRow* rows, int count);
  void sum_exits(const DenseRow* rows, int count);
  void add_exits(const DenseRow* rows, int count, const Exit* exits, int exit_count);
  void blend(DenseRow& row, const Sum& sum) const;

  DenseSolver& inside_;
  const int width_;
  Problem boxes_[kLanes];
  Gradient gradients_[kLanes];
  Sum sums_[2];
};

}  // namespace tmn::TMN_TARGET
