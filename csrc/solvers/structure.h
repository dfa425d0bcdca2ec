// Matrices that are written out, as a structure.
#pragma once

#include "problem/structure.h"

namespace tmn::TMN_TARGET {

Structure* new_dense_structure(const BoxJob& job, const Runtime& runtime);

}  // namespace tmn::TMN_TARGET
