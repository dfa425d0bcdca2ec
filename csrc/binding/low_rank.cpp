// The operators for a covariance of low rank plus diagonal.

#include "binding/run.h"

namespace tmn {
namespace {

int64_t rank_of(const Tensor& sigma) {
  STD_TORCH_CHECK(sigma.dim() == 3 && sigma.size(1) > 0 && sigma.size(2) > 0,
                  "expected a stack of factors, each with its diagonal as a last column");
  return sigma.size(2) - 1;
}

Boxes low_rank_boxes(int64_t rows, const OptionalTensor& lower, const OptionalTensor& upper,
                     const OptionalTensor& mean, const Tensor& sigma, const OptionalTensor& index) {
  const int64_t m = sigma.size(1);
  return {.rows = rows,
          .m = m,
          .lower = rows_of(lower, rows, m, -kInf),
          .upper = rows_of(upper, rows, m, kInf),
          .mean = rows_of(mean, rows, m),
          .sigma = matrices_of(sigma, index, rows),
          .tolerance = 0};
}

// A table of uniforms for m components has m - 1 columns.
void set_factor_points(GhkOptions& ghk, const Tensor& points, int64_t rank) {
  STD_TORCH_CHECK(ghk.max_draws <= kMaxFactorDraws, "too many draws");
  set_points(ghk, points, rank + kUnionAxes + 1);
}

// With a weight, gives gradients too.
Integers box(int64_t rows, OptionalTensor lower, OptionalTensor upper, OptionalTensor mean,
             Tensor sigma, OptionalTensor index, int64_t dense_limit, int64_t solver, int64_t draws,
             int64_t max_draws, double rtol, bool tilt, Tensor points, bool log, bool complement,
             OptionalTensor weight, Tensor handed_over, OptionalTensor value, OptionalTensor error,
             OptionalTensor d_lower, OptionalTensor d_upper, OptionalTensor d_mean,
             OptionalTensor d_sigma) {
  LowRankBoxJob job{};
  job.rank = rank_of(sigma);
  job.boxes = low_rank_boxes(rows, lower, upper, mean, sigma, index);
  job.dense_limit = dense_limit;
  job.solver = option("solver", solver, kAuto);
  job.ghk.draws = draws;
  job.ghk.max_draws = max_draws;
  job.ghk.rtol = rtol;
  job.ghk.tilt = tilt;
  set_factor_points(job.ghk, points, job.rank);
  job.log = log;
  job.complement = complement;
  job.handed_over = contiguous_data<int64_t>(handed_over, ScalarType::Long, rows);
  job.value = result_data(value, rows);
  job.error = result_data(error, rows);
  if (weight) {
    const int64_t m = job.boxes.m;
    job.weight = column_of(*weight, rows);
    job.d_lower = row_output(d_lower, rows, m);
    job.d_upper = row_output(d_upper, rows, m);
    job.d_mean = row_output(d_mean, rows, m);
    job.d_sigma = matrix_output(d_sigma, job.boxes.sigma, m * (job.rank + 1));
  }
  return run(kernel::low_rank_box, job);
}

Integers query(int64_t rows, Tensor query_lower, Tensor query_upper, Tensor lower, Tensor upper,
               Tensor mean, Tensor sigma, OptionalTensor index, Tensor points, Tensor result) {
  LowRankQueryJob job{};
  job.rank = rank_of(sigma);
  job.boxes = low_rank_boxes(rows, lower, upper, mean, sigma, index);
  set_factor_points(job.ghk, points, job.rank);
  job.query_lower = rows_of(query_lower, rows, job.boxes.m);
  job.query_upper = rows_of(query_upper, rows, job.boxes.m);
  job.result = result_data(result, rows * job.boxes.m);
  return run(kernel::low_rank_query, job);
}

// With a weight, gives gradients too.
Integers density(int64_t rows, Tensor x, OptionalTensor mean, Tensor sigma, OptionalTensor index,
                 bool log, OptionalTensor weight, OptionalTensor value, OptionalTensor d_x,
                 OptionalTensor d_mean, OptionalTensor d_sigma) {
  LowRankDensityJob job{};
  job.rank = rank_of(sigma);
  job.rows = rows;
  job.m = sigma.size(1);
  job.x = rows_of(x, rows, job.m);
  job.mean = rows_of(mean, rows, job.m);
  job.sigma = matrices_of(sigma, index, rows);
  job.log = log;
  job.value = result_data(value, rows);
  if (weight) {
    job.weight = column_of(*weight, rows);
    job.d_x = row_output(d_x, rows, job.m);
    job.d_mean = row_output(d_mean, rows, job.m);
    job.d_sigma = matrix_output(d_sigma, job.sigma, job.m * (job.rank + 1));
  }
  return run(kernel::low_rank_density, job);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchmnorm_kernels, library) {
  library.def(
      "low_rank_box(int rows, Tensor? lower, Tensor? upper, Tensor? mean, Tensor sigma, "
      "Tensor? index, int dense_limit, int solver, int draws, int max_draws, float rtol, "
      "bool tilt, Tensor points, bool log, bool complement, Tensor? weight, "
      "Tensor(a!) handed_over, Tensor(b!)? value, Tensor(c!)? error, Tensor(d!)? d_lower, "
      "Tensor(e!)? d_upper, Tensor(f!)? d_mean, Tensor(g!)? d_sigma) -> int[]");
  library.def(
      "low_rank_query(int rows, Tensor query_lower, Tensor query_upper, Tensor lower, "
      "Tensor upper, Tensor mean, Tensor sigma, Tensor? index, Tensor points, Tensor(a!) result) "
      "-> int[]");
  library.def(
      "low_rank_density(int rows, Tensor x, Tensor? mean, Tensor sigma, Tensor? index, bool log, "
      "Tensor? weight, Tensor(a!)? value, Tensor(b!)? d_x, Tensor(c!)? d_mean, "
      "Tensor(d!)? d_sigma) -> int[]");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("low_rank_box", TORCH_BOX(&box));
  library.impl("low_rank_query", TORCH_BOX(&query));
  library.impl("low_rank_density", TORCH_BOX(&density));
}

}  // namespace tmn
