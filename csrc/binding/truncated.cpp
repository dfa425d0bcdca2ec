// The operators of the truncated distribution.
#include "binding/run.h"

namespace tmn {
namespace {

Integers sample(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, OptionalTensor index,
                double tolerance, Tensor seeds, Tensor draws) {
  TruncatedJob job{};
  const int64_t rows = seeds.numel();
  job.boxes = boxes_of(rows, lower, upper, mean, sigma, index, tolerance);
  job.samples = draws.size(1);
  job.seeds = contiguous_data<int64_t>(seeds, ScalarType::Long, rows);
  job.draws = result_data(draws, rows * job.samples * job.boxes.m);
  return run(kernel::truncated_sample, job);
}

Integers moments(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, OptionalTensor index,
                 double tolerance, int64_t draws, Tensor sobol, Tensor first, Tensor second) {
  TruncatedJob job{};
  const int64_t rows = first.size(0), m = dimension_of(sigma);
  job.boxes = boxes_of(rows, lower, upper, mean, sigma, index, tolerance);
  job.ghk.draws = job.ghk.max_draws = draws;
  STD_TORCH_CHECK(draws > 0 && sobol.scalar_type() == ScalarType::Int, "expected Sobol draws");
  set_points(job.ghk, sobol, m);
  job.mean = result_data(first, rows * m), job.covariance = result_data(second, rows * m * m);
  return run(kernel::truncated_moments, job);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchmnorm_kernels, library) {
  library.def(
      "sample(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, Tensor seeds, Tensor(a!) draws) -> int[]");
  library.def(
      "moments(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, int draws, Tensor sobol, Tensor(a!) first, Tensor(b!) second) -> int[]");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("sample", TORCH_BOX(&sample));
  library.impl("moments", TORCH_BOX(&moments));
}

}  // namespace tmn
