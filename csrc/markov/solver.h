// The filter as a solver of rows.
#pragma once

#include "problem/structure.h"

namespace tmn::TMN_TARGET::markov {

RowSolver* new_filter_solver(const BoxJob& job, const Runtime& runtime);

}  // namespace tmn::TMN_TARGET::markov
