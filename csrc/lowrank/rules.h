// The quadratures over one or two factors. Each fills a cloud, and has a file of its own.
#pragma once

#include "lowrank/cloud.h"
#include "lowrank/sites.h"

namespace tmn::TMN_TARGET::lowrank {

// For rank 1 and 2, unless the limits are too sharp for it: then it gives false. The lattice also
// resolves the intervals of `queries`, if there are any.
bool lattice_rule(const Sites& sites, const FactorRow* queries, Cloud& cloud, Estimate& estimate,
                  const Runtime& runtime);

// For rank 1 and 2, however sharp the limits.
Estimate panel_rule(const Sites& sites, Cloud& cloud);

}  // namespace tmn::TMN_TARGET::lowrank
