// The jobs of api/low_rank.h.
#pragma once

#include "lowrank/row.h"

namespace tmn::TMN_TARGET::lowrank {

void run_boxes(const LowRankBoxJob& job, const Runtime& runtime);
void run_queries(const LowRankQueryJob& job, const Runtime& runtime);
void run_densities(const LowRankDensityJob& job, const Runtime& runtime);

}  // namespace tmn::TMN_TARGET::lowrank
