// The entry points of the truncated normal distribution.
#include "api/truncated.h"
#include "truncated/rows.h"

namespace tmn::TMN_TARGET {

void truncated_sample(const TruncatedJob& job, const Runtime& runtime) {
  sample_rows(job, runtime);
}

void truncated_moments(const TruncatedJob& job, const Runtime& runtime) {
  simulate_moments_of_rows(job, runtime);
}

void truncated_mode(const ModeJob& job, const Runtime& runtime) { find_modes(job, runtime); }

void truncated_expectation(const ExpectationJob& job, const Runtime& runtime) {
  find_expectations(job, runtime);
}

void truncated_draw_gradient(const DrawGradientJob& job, const Runtime& runtime) {
  differentiate_draws(job, runtime);
}

}  // namespace tmn::TMN_TARGET
