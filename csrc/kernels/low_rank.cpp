// The entry points for a covariance of low rank plus diagonal.
#include "lowrank/structure.h"

namespace tmn::TMN_TARGET {

void low_rank_query(const LowRankQueryJob& job, const Runtime& runtime) {
  lowrank::run_queries(job, runtime);
}

void low_rank_density(const LowRankDensityJob& job, const Runtime& runtime) {
  lowrank::run_densities(job, runtime);
}

}  // namespace tmn::TMN_TARGET
