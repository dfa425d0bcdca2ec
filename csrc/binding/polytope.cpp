// The operator for exact draws and Markov chains in a polytope.
#include "api/polytope.h"

#include "binding/run.h"

namespace tmn {
namespace {

Statuses draws(Tensor lower, Tensor upper, Tensor mean, Tensor root, OptionalTensor index,
               Tensor seeds, OptionalTensor starts, int64_t warmup, int64_t thin, Tensor result,
               Tensor centres, Tensor mixing) {
  STD_TORCH_CHECK(warmup >= 0 && thin >= 0 && result.dim() == 3, "expected a chain's lengths");
  PolytopeJob job{};
  const int64_t rows = seeds.numel(), columns = columns_of(root);
  job.box.boxes = boxes_of(rows, packed_size(root), lower, upper, mean, root, index, 0);
  job.box.columns = columns;
  job.seeds = contiguous_data<int64_t>(seeds, ScalarType::Long, rows);
  if (starts) job.starts = contiguous_data<double>(*starts, ScalarType::Double, rows * columns);
  job.samples = result.size(1);
  job.warmup = warmup;
  job.thin = thin;
  job.draws = result_data(result, rows * job.samples * columns);
  job.centres = result_data(centres, rows * columns);
  job.mixing = result_data(mixing, rows);
  return run(kernel::polytope_draws, job, rows);
}

Statuses gradient(Tensor lower, Tensor upper, Tensor mean, Tensor root, OptionalTensor index,
                  Tensor seeds, Tensor points, Tensor weights, Tensor d_lower, Tensor d_upper,
                  Tensor d_mean, Tensor d_covariance, Tensor left) {
  STD_TORCH_CHECK(points.dim() == 3, "expected draws for each row");
  PolytopeGradientJob job{};
  const int64_t rows = seeds.numel(), m = packed_size(root), columns = columns_of(root);
  job.box.boxes = boxes_of(rows, m, lower, upper, mean, root, index, 0);
  job.box.columns = columns;
  job.seeds = contiguous_data<int64_t>(seeds, ScalarType::Long, rows);
  job.samples = points.size(1);
  job.draws = contiguous_data<double>(points, ScalarType::Double, rows * job.samples * columns);
  job.weights = contiguous_data<double>(weights, ScalarType::Double, rows * job.samples * columns);
  job.d_lower = result_data(d_lower, rows * m);
  job.d_upper = result_data(d_upper, rows * m);
  job.d_mean = result_data(d_mean, rows * columns);
  job.d_covariance = result_data(d_covariance, rows * columns * columns);
  job.left = result_data(left, rows);
  return run(kernel::polytope_gradient, job, rows);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchmnorm_kernels, library) {
  library.def(
      "polytope_draws(Tensor lower, Tensor upper, Tensor mean, Tensor root, Tensor? index, "
      "Tensor seeds, Tensor? starts, int warmup, int thin, Tensor(a!) result, Tensor(b!) centres, "
      "Tensor(c!) mixing) -> Tensor?");
  library.def(
      "polytope_gradient(Tensor lower, Tensor upper, Tensor mean, Tensor root, Tensor? index, "
      "Tensor seeds, Tensor points, Tensor weights, Tensor(a!) d_lower, Tensor(b!) d_upper, "
      "Tensor(c!) d_mean, Tensor(d!) d_covariance, Tensor(e!) left) -> Tensor?");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("polytope_draws", TORCH_BOX(&draws));
  library.impl("polytope_gradient", TORCH_BOX(&gradient));
}

}  // namespace tmn
