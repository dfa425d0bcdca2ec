// The covariance B B' of linear constraints, given by its rectangular root B.
#pragma once

#include "problem/structure.h"

namespace tmn::TMN_TARGET::polytope {

Structure* new_structure(const BoxJob& job, const Runtime& runtime);

}  // namespace tmn::TMN_TARGET::polytope
