// One block of GHK draws: each component from its conditional interval, given the earlier ones.
#pragma once

#include "ghk/plan.h"
#include "ghk/points.h"

namespace tmn::TMN_TARGET {

// Fills z with the draws of points [first, first + kBlock) and gives their log weights. The
// component at place i is scale[i] (z[i] + sum over j < i of unit[i][j] z[j]).
Broad draw_block(const Plan& plan, const Points& points, int64_t first, Broad* z);

// What the reverse pass needs of one step. y is the draw before its tilt is added.
struct Step {
  Broad at_low, at_high, mean;  // as in Truncated
  Broad y_low, y_high;          // the derivatives of y in the two limits
  Broad low_from, high_from;    // which follower set each limit; 0 for the leader itself
};

// The same without the last draw, which affects no weight. Fills `tape` unless it is null.
Broad weigh_block(const Plan& plan, const Points& points, int64_t first, Broad* z, Step* tape);

// The older spelling of draw_block.
template <bool Taped>
Broad draw_block(const Plan& plan, const Points& points, int64_t first, bool, Broad* z, Step*) {
  return draw_block(plan, points, first, z);
}

}  // namespace tmn::TMN_TARGET
