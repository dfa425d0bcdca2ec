// A Markov chain plus noise and one factor, as a structure; and what else its filter can give.
#pragma once

#include "api/markov.h"
#include "problem/structure.h"

namespace tmn::TMN_TARGET::markov {

Structure* new_structure(const BoxJob& job, const Runtime& runtime);

void run_terms(const MarkovTermsJob& job, const Runtime& runtime);
void run_posteriors(const MarkovPosteriorJob& job, const Runtime& runtime);
void run_draws(const MarkovDrawsJob& job, const Runtime& runtime);
void run_recurrences(const RecurrenceJob& job, const Runtime& runtime);

// A step costs about a microsecond, and a factor makes it twenty.
inline int64_t rows_per_task(int64_t m, int64_t columns) {
  return ceil_div(columns > 3 ? 64 : 1024, m);
}

}  // namespace tmn::TMN_TARGET::markov
