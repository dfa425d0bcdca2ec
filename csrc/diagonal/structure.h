// Independent components, as a structure.
#pragma once

#include "problem/structure.h"

namespace tmn::TMN_TARGET {

Structure* new_diagonal_structure(const BoxJob& job, const Runtime& runtime);

}  // namespace tmn::TMN_TARGET
