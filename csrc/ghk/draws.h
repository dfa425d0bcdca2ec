// One block of GHK draws: each component from its conditional interval, given the earlier ones.
#pragma once

#include "ghk/plan.h"
#include "ghk/points.h"

namespace tmn::TMN_TARGET {

// Fills z with the draws of points [first, first + kBlock) and gives their log weights. Under a
// Planner's plan, the component at place i is scale[i] (z[i] + sum over j < i of unit[i][j] z[j]).
Broad draw_block(const Plan& plan, const Points& points, int64_t first, Broad* z);

}  // namespace tmn::TMN_TARGET
