// The entry points for a Markov covariance.
#include "markov/structure.h"

namespace tmn::TMN_TARGET {

void markov_terms(const MarkovTermsJob& job, const Runtime& runtime) {
  markov::run_terms(job, runtime);
}

void markov_posteriors(const MarkovPosteriorJob& job, const Runtime& runtime) {
  markov::run_posteriors(job, runtime);
}

void markov_draws(const MarkovDrawsJob& job, const Runtime& runtime) {
  markov::run_draws(job, runtime);
}

void recurrences(const RecurrenceJob& job, const Runtime& runtime) {
  markov::run_recurrences(job, runtime);
}

}  // namespace tmn::TMN_TARGET
