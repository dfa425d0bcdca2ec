// The batch driver: normal box probabilities and their gradients, for every structure.
#pragma once

#include "problem/structure.h"

namespace tmn::TMN_TARGET {

// The structure of the job's kind. The job's matrices and options must outlive it.
Structure* new_structure(const BoxJob& job, const Runtime& runtime);

void integrate_normal(const BoxJob& job, const Structure& structure, const Runtime& runtime);

}  // namespace tmn::TMN_TARGET
