// The rows of a batch that go to a row solver.
#pragma once

#include "box/batch.h"

namespace tmn::TMN_TARGET {

// `rows` lists them in order.
void integrate_large_rows(const Batch& batch, const int64_t* rows, int64_t count);

}  // namespace tmn::TMN_TARGET
