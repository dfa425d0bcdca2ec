// Box probabilities and their gradients: quadrature for small rows, a row solver for the rest.
#include "box/large_rows.h"
#include "box/small_rows.h"

namespace tmn::TMN_TARGET {
namespace {

void integrate(const Batch& batch) {
  start_sums(batch.outputs);
  Deferred deferred(batch.boxes.rows);
  integrate_small_rows(batch, deferred);
  Buffer<int64_t> rows;
  const int64_t count = deferred.list(kToSolver, rows);
  if (count) integrate_large_rows(batch, rows, count);
}

}  // namespace

void box_values(const BoxJob& job, const Runtime& runtime) {
  integrate(Batch(job, Wanted::kValues, runtime));
}

void box_gradients(const BoxJob& job, const Runtime& runtime) {
  integrate(Batch(job, Wanted::kGradients, runtime));
}

}  // namespace tmn::TMN_TARGET
