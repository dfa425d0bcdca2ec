// The kernels as operators of LibTorch's stable ABI. They write into tensors that the caller
// allocates; torchmnorm/_ops wraps them in functional, differentiable operators.
#include <torch/csrc/stable/library.h>

#include <limits>
#include <vector>

#include "pool.h"
#include "tensors.h"

namespace tmn {
namespace {

constexpr double kInf = std::numeric_limits<double>::infinity();
using Integers = std::vector<int64_t>;

// Gives Report's two numbers.
template <class Job>
Integers run(void (*kernel)(const Job&, const Runtime&), const Job& job) {
  Report report;
  kernel(job, Call(&report).runtime);
  return {report.first_fault == INT64_MAX ? -1 : report.first_fault, report.capped_rows};
}

Boxes boxes_of(int64_t rows, const OptionalTensor& lower, const OptionalTensor& upper,
               const OptionalTensor& mean, const Tensor& sigma, const OptionalTensor& index,
               double tolerance) {
  const int64_t m = dimension_of(sigma);
  return {rows,
          m,
          rows_of(lower, rows, m, -kInf),
          rows_of(upper, rows, m, kInf),
          rows_of(mean, rows, m),
          matrices_of(sigma, index, rows),
          tolerance};
}

// `points` holds Sobol direction numbers as int32, or uniforms as float64.
void set_points(GhkOptions& ghk, const Tensor& points, int64_t m) {
  STD_TORCH_CHECK(ghk.draws >= 0 && ghk.draws <= ghk.max_draws && ghk.max_draws <= 1 << kSobolBits,
                  "number of draws out of range");
  STD_TORCH_CHECK(points.dim() == 2, "expected a matrix of points");
  if (points.scalar_type() == ScalarType::Int) {
    STD_TORCH_CHECK(points.size(0) > m, "too few Sobol axes");
    ghk.sobol =
        contiguous_data<int32_t>(points, ScalarType::Int, points.size(0) * (kSobolBits + 1));
    return;
  }
  ghk.point_stride = points.size(1);
  STD_TORCH_CHECK(ghk.point_stride >= m - 1 && ghk.draws > 0 && ghk.draws == ghk.max_draws,
                  "too few points");
  ghk.points = contiguous_data<double>(points, ScalarType::Double, ghk.draws * ghk.point_stride);
}

// With a weight, gives gradients too. `settings` is as Settings.for_kernel in _ops/settings.py.
Integers box(int64_t rows, OptionalTensor lower, OptionalTensor upper, OptionalTensor mean,
             Tensor sigma, OptionalTensor index, double tolerance, Integers settings, double rtol,
             OptionalTensor points, OptionalTensor weight, OptionalTensor known,
             OptionalTensor value, OptionalTensor error, OptionalTensor d_lower,
             OptionalTensor d_upper, OptionalTensor d_mean, OptionalTensor d_sigma,
             OptionalTensor noisy) {
  STD_TORCH_CHECK(settings.size() == 9 && settings[0] >= 0 && settings[0] <= kMaxQuadrature,
                  "bad settings");
  BoxJob job{};
  job.boxes = boxes_of(rows, lower, upper, mean, sigma, index, tolerance);
  const int64_t m = job.boxes.m;
  job.quadrature_limit = static_cast<int>(settings[0]);
  job.quadrature_only = settings[1], job.precise = settings[2], job.log = settings[3];
  job.ghk = {settings[4],      settings[5], rtol,    static_cast<Ordering>(settings[6] & 3),
             settings[7] != 0, nullptr,     nullptr, 0};
  if (m > job.quadrature_limit && !job.quadrature_only) {
    STD_TORCH_CHECK(points, "GHK needs points");
    set_points(job.ghk, *points, m);
  }
  job.value = result_data(value, rows), job.error = result_data(error, rows);
  if (!weight) return run(active_kernels().box, job);
  job.weight = column_of(*weight, rows);
  job.known = known ? contiguous_data<double>(*known, ScalarType::Double, rows) : nullptr;
  job.d_lower = row_output(d_lower, rows, m), job.d_upper = row_output(d_upper, rows, m);
  job.d_mean = row_output(d_mean, rows, m);
  job.d_sigma = matrix_output(d_sigma, job.boxes.sigma, m * m);
  job.noisy = result_data(noisy, rows), job.skip_noisy = settings[8];
  return run(active_kernels().box_gradient, job);
}

// With a weight, gives gradients in place of values.
Integers density(int64_t rows, Tensor x, OptionalTensor mean, Tensor sigma, OptionalTensor index,
                 bool is_factor, double tolerance, bool log, OptionalTensor weight,
                 OptionalTensor value, OptionalTensor d_x, OptionalTensor d_mean,
                 OptionalTensor d_sigma) {
  DensityJob job{};
  const int64_t m = job.m = dimension_of(sigma);
  job.rows = rows, job.x = rows_of(x, rows, m), job.mean = rows_of(mean, rows, m);
  job.sigma = matrices_of(sigma, index, rows);
  job.is_factor = is_factor, job.tolerance = tolerance, job.log = log;
  STD_TORCH_CHECK(weight || value, "nothing to compute");
  job.value = result_data(value, rows);
  if (!weight) return run(active_kernels().density, job);
  job.weight = column_of(*weight, rows);
  job.d_x = row_output(d_x, rows, m), job.d_mean = row_output(d_mean, rows, m);
  job.d_sigma = matrix_output(d_sigma, job.sigma, m * m);
  return run(active_kernels().density_gradient, job);
}

Integers sample(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, OptionalTensor index,
                double tolerance, Tensor seeds, Tensor draws) {
  TruncatedJob job{};
  const int64_t rows = seeds.numel();
  job.boxes = boxes_of(rows, lower, upper, mean, sigma, index, tolerance);
  job.samples = draws.size(1);
  job.seeds = contiguous_data<int64_t>(seeds, ScalarType::Long, rows);
  job.draws = result_data(draws, rows * job.samples * job.boxes.m);
  return run(active_kernels().truncated_sample, job);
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
  return run(active_kernels().truncated_moments, job);
}

// Sweeps on `given`; without it, takes square roots. Without a result, only checks.
Integers matrix(Tensor sigma, OptionalTensor given, double tolerance, OptionalTensor result,
                OptionalTensor summary) {
  const int64_t m = dimension_of(sigma), count = sigma.size(0);
  STD_TORCH_CHECK(!result == !summary, "a result needs a summary");
  const MatrixJob job{m,
                      matrices_of(sigma, std::nullopt, count),
                      tolerance,
                      given ? contiguous_data<bool>(*given, ScalarType::Bool, count * m) : nullptr,
                      result_data(result, count * m * m),
                      result_data(summary, count)};
  return run(given ? active_kernels().sweep : active_kernels().square_root, job);
}

Integers matvec(Tensor matrices, Tensor right, OptionalTensor index, Tensor result) {
  ProductJob job{};
  job.rows = result.size(0), job.matrix = matrices_of(matrices, index, job.rows);
  job.height = matrices.size(1), job.width = matrices.size(2);
  job.right = rows_of(right, job.rows, job.width);
  job.result.data = result_data(result, job.rows * job.height);
  return run(active_kernels().matvec, job);
}

Integers outer_sum(int64_t rows, Tensor left, Tensor right, OptionalTensor index, Tensor result) {
  ProductJob job{};
  const Matrices shape = matrices_of(result, index, rows);
  job.rows = rows, job.height = result.size(1), job.width = result.size(2);
  job.left = rows_of(left, rows, job.height), job.right = rows_of(right, rows, job.width);
  job.result = matrix_output(result, shape, job.height * job.width);
  return run(active_kernels().outer_sum, job);
}

Integers special(int64_t function, Tensor x, Tensor result) {
  STD_TORCH_CHECK(function >= kExp && function <= kLogQuantile, "unknown function");
  const int64_t count = x.numel();
  return run(active_kernels().special, SpecialJob{static_cast<Special>(function), count,
                                                  column_of(x, count), result_data(result, count)});
}

Integers student(Tensor t, Tensor df, int64_t order, Tensor result) {
  STD_TORCH_CHECK(order >= 0 && order <= kMaxStudentOrder, "order out of range");
  const int64_t rows = t.numel();
  return run(
      active_kernels().student_tail,
      StudentJob{rows, column_of(t, rows), column_of(df, rows), order, result_data(result, rows)});
}

}  // namespace

STABLE_TORCH_LIBRARY(torchmnorm_kernels, library) {
  library.def(
      "box(int rows, Tensor? lower, Tensor? upper, Tensor? mean, Tensor sigma, Tensor? index, "
      "float tolerance, int[] settings, float rtol, Tensor? points, Tensor? weight, Tensor? known, "
      "Tensor(a!)? value, Tensor(b!)? error, Tensor(c!)? d_lower, Tensor(d!)? d_upper, "
      "Tensor(e!)? d_mean, Tensor(f!)? d_sigma, Tensor(g!)? noisy) -> int[]");
  library.def(
      "density(int rows, Tensor x, Tensor? mean, Tensor sigma, Tensor? index, bool is_factor, "
      "float tolerance, bool log, Tensor? weight, Tensor(a!)? value, Tensor(b!)? d_x, "
      "Tensor(c!)? d_mean, Tensor(d!)? d_sigma) -> int[]");
  library.def(
      "sample(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, Tensor seeds, Tensor(a!) draws) -> int[]");
  library.def(
      "moments(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, int draws, Tensor sobol, Tensor(a!) first, Tensor(b!) second) -> int[]");
  library.def(
      "matrix(Tensor sigma, Tensor? given, float tolerance, Tensor(a!)? result, "
      "Tensor(b!)? summary) -> int[]");
  library.def("matvec(Tensor matrices, Tensor right, Tensor? index, Tensor(a!) result) -> int[]");
  library.def(
      "outer_sum(int rows, Tensor left, Tensor right, Tensor? index, Tensor(a!) result) -> int[]");
  library.def("special(int function, Tensor x, Tensor(a!) result) -> int[]");
  library.def("student(Tensor t, Tensor df, int order, Tensor(a!) result) -> int[]");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("box", TORCH_BOX(&box));
  library.impl("density", TORCH_BOX(&density));
  library.impl("sample", TORCH_BOX(&sample));
  library.impl("moments", TORCH_BOX(&moments));
  library.impl("matrix", TORCH_BOX(&matrix));
  library.impl("matvec", TORCH_BOX(&matvec));
  library.impl("outer_sum", TORCH_BOX(&outer_sum));
  library.impl("special", TORCH_BOX(&special));
  library.impl("student", TORCH_BOX(&student));
}

}  // namespace tmn
