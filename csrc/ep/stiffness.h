// Whether a row's matrix is so near a singular one that some limits meet in a sharp corner.
//
// A coupling above 1 then means that the pairs' series diverges, and not only that a site is sharp.
#pragma once

#include "ep/tuning.h"
#include "problem/problem.h"

namespace tmn::TMN_TARGET {

// It keeps its answer while the matrix stays the same.
class Stiffness {
 public:
  bool is_stiff(const Problem& problem, Square& work, const Runtime& runtime) {
    if (problem.edition == edition_) return stiff_;
    edition_ = problem.edition;
    work.assign(problem.r, runtime);
    for (int64_t i = 0; i < work.size; ++i) work[i][i] -= kStiffEigenvalue / double(work.size);
    stiff_ = !(cholesky(work, runtime) > 0);
    return stiff_;
  }

 private:
  int64_t edition_ = -1;
  bool stiff_ = false;
};

}  // namespace tmn::TMN_TARGET
