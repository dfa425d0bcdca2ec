// The Gaussian sites that expectation propagation fits to a row's intervals.
#pragma once

#include "problem/problem.h"

namespace tmn::TMN_TARGET {

// Site i is exp(shift x - precision x^2 / 2), in the problem's standard units. Its cavity is the
// distribution of component i under the prior and all the other sites.
struct Sites {
  Buffer<double> precision, shift, cavity_mean, cavity_variance;
};

// Passes end once no site would move q's mean or variance by more than this, in its cavity's units.
struct Convergence {
  double tolerance;
  int max_passes;
};

// Gives false if they do not converge.
bool fit_sites(const Problem& problem, Sites& sites, const Runtime& runtime,
               Convergence convergence = {1e-2, 30});

}  // namespace tmn::TMN_TARGET
