// The normal scores of gamma, beta and count margins for a batch, or their derivatives of an order.

#include "api/special.h"
#include "math/scores.h"
#include "runtime/tasks.h"

namespace tmn::TMN_TARGET {
namespace {

template <int Order>
Scores<Order> scores_of(const MarginJob& job, const Lanes<V>& lanes) {
  using T = Taylor<Order>;
  const V count = lanes.column(job.count), shape = lanes.column(job.shape);
  const T log_scale = T::variable(lanes.column(job.log_scale), 1);
  if (job.kind == kGamma) return gamma_scores(T::variable(shape, 0), log_scale);
  if (job.kind == kBeta) return beta_scores(count, T::variable(shape, 0), log_scale);
  if (job.kind == kPoisson) return poisson_scores(count, log_scale);
  const Chance<Order> chance = Chance<Order>::of_logit(log_scale);
  return job.kind == kBinomial
             ? count_scores(count, T(shape), Size::kTrials, chance)
             : count_scores(count, T::variable(shape, 0), Size::kFailures, chance);
}

template <int Order>
void put_derivatives(const MarginJob& job, const Lanes<V>& lanes, const Taylor<Order>& series,
                     double* to) {
  using T = Taylor<Order>;
  const int order = int(job.order);
  for (int j = 0; j <= order; ++j) {
    const V value = series.c[T::at(order - j, j)] * (T::factorial(order - j) * T::factorial(j));
    // An infinite score does not move.
    lanes.put(to + j * job.rows, order ? select(abs(series.value()) == kInf, 0, value) : value);
  }
}

template <int Order>
void run(const MarginJob& job, const Runtime& runtime) {
  parallel_ranges(runtime, job.rows, 1024, [&](int64_t begin, int64_t end) {
    for (int64_t first = begin; first < end; first += kLanes) {
      const Lanes<V> lanes(first, end);
      const Scores<Order> scores = scores_of<Order>(job, lanes);
      put_derivatives(job, lanes, scores.low, job.low);
      put_derivatives(job, lanes, scores.high, job.high);
      put_derivatives(job, lanes, scores.log_mass, job.log_mass);
    }
  });
}

}  // namespace

void margin_scores(const MarginJob& job, const Runtime& runtime) {
  if (job.order == 0) return run<0>(job, runtime);
  if (job.order == 1) return run<1>(job, runtime);
  run<kMaxMarginOrder>(job, runtime);
}

}  // namespace tmn::TMN_TARGET
