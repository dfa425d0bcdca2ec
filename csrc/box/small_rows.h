// The rows of a batch that quadrature integrates.
#pragma once

#include "box/batch.h"
#include "box/deferred.h"

namespace tmn::TMN_TARGET {

// Screens every row, and settles all but those that it defers to kToSolver.
void integrate_small_rows(const Batch& batch, Deferred& deferred);

}  // namespace tmn::TMN_TARGET
