// Exact draws in a polytope. Botev's (2017) sampler draws from the box of the rows that bind most
// and are independent, and a draw is kept if it meets the other rows too.
#pragma once

#include "polytope/region.h"

namespace tmn::TMN_TARGET::polytope {

// Fills (samples, region.rank), or gives kHopeless. `strengths` say how much each row binds.
Fault draw_exactly(const Region& region, const double* strengths, int64_t samples, uint64_t seed,
                   double* draws, const Runtime& runtime);

}  // namespace tmn::TMN_TARGET::polytope
