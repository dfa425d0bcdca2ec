// Normal densities and their gradients.
#include "density/large.h"
#include "density/small.h"

namespace tmn::TMN_TARGET {

template <bool Gradients>
void density(const DensityJob& job, const Runtime& runtime) {
  const Output outputs[] = {job.d_x, job.d_mean, job.d_sigma};
  const int64_t m = job.m;
  start_sums(outputs);
  if (m <= kMaxLaneMatrix) {
    return reduce_ranges(runtime, job.rows, {grain_for(m * m)}, outputs,
                         [&](int64_t begin, int64_t end, Sink* sinks) {
                           SmallDensity<Gradients>(job, runtime).run(begin, end, sinks);
                         });
  }
  const bool shared = is_shared(job.sigma), indexed = job.sigma.index && job.sigma.count > 1;
  LargeFactor common;
  if (shared && job.rows) common.prepare(job, 0, runtime);
  Buffer<int64_t> sorted;
  if (indexed) sort_by_matrix(job.sigma, job.rows, sorted);
  const auto matrix = [&](int64_t k) { return matrix_of(job.sigma, indexed ? sorted[k] : k); };
  const int64_t grain =
      shared || indexed ? max<int64_t>(512, grain_for(m * m)) : ceil_div(100000, m * m * m);
  reduce_ranges(runtime, job.rows, {.grain = grain, .sorted = true}, outputs,
                [&](int64_t begin, int64_t end, Sink* sinks) {
                  LargeDensity<Gradients> kernel(job, runtime);
                  LargeFactor own;
                  for (int64_t first = begin, stop; first < end; first = stop) {
                    for (stop = first + 1;
                         stop < end && ((shared && !indexed) || matrix(stop) == matrix(first));)
                      ++stop;
                    if (!shared) own.prepare(job, matrix(first), runtime);
                    kernel.run(shared ? common : own, sorted, first, stop, sinks);
                  }
                });
}

void density_values(const DensityJob& job, const Runtime& runtime) { density<false>(job, runtime); }
void density_gradients(const DensityJob& job, const Runtime& runtime) {
  density<true>(job, runtime);
}

}  // namespace tmn::TMN_TARGET
