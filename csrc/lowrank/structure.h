// Covariances of low rank plus diagonal: as a structure, and the jobs of their own.
#pragma once

#include "api/density.h"
#include "api/layers.h"
#include "problem/structure.h"

namespace tmn::TMN_TARGET::lowrank {

Structure* new_structure(const BoxJob& job, const Runtime& runtime);
void run_queries(const LowRankQueryJob& job, const Runtime& runtime);
void run_densities(const LowRankDensityJob& job, const Runtime& runtime);

}  // namespace tmn::TMN_TARGET::lowrank
