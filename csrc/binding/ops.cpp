// The kernels as operators of LibTorch's stable ABI. They write into tensors that the caller
// allocates; torchmnorm/_ops wraps them in functional, differentiable operators.
#include "api/density.h"
#include "api/matrices.h"
#include "api/special.h"
#include "binding/run.h"

namespace tmn {
namespace {

// With a weight, gives gradients in place of values.
Statuses density(int64_t rows, Tensor x, OptionalTensor mean, Tensor sigma, OptionalTensor index,
                 bool is_factor, double tolerance, bool log, OptionalTensor weight,
                 OptionalTensor value, OptionalTensor d_x, OptionalTensor d_mean,
                 OptionalTensor d_sigma) {
  DensityJob job{};
  const int64_t m = dimension_of(sigma);
  job.m = m;
  job.rows = rows;
  job.x = rows_of(x, rows, m);
  job.mean = rows_of(mean, rows, m);
  job.sigma = matrices_of(sigma, index, rows);
  job.is_factor = is_factor;
  job.tolerance = tolerance;
  job.log = log;
  STD_TORCH_CHECK(weight || value, "nothing to compute");
  job.value = result_data(value, rows);
  if (!weight) return run(kernel::density_values, job, rows);
  job.weight = column_of(*weight, rows);
  job.d_x = row_output(d_x, rows, m);
  job.d_mean = row_output(d_mean, rows, m);
  job.d_sigma = matrix_output(d_sigma, job.sigma, m * m);
  return run(kernel::density_gradients, job, rows);
}

// Sweeps on `given`; without it, takes square roots. Without a result, only checks.
Statuses matrix(Tensor sigma, OptionalTensor given, double tolerance, OptionalTensor result,
                OptionalTensor summary) {
  const int64_t m = dimension_of(sigma), count = sigma.size(0);
  STD_TORCH_CHECK(!result == !summary, "a result needs a summary");
  const MatrixJob job{m,
                      matrices_of(sigma, std::nullopt, count),
                      tolerance,
                      given ? contiguous_data<bool>(*given, ScalarType::Bool, count * m) : nullptr,
                      result_data(result, count * m * m),
                      result_data(summary, count)};
  return run(given ? kernel::sweep : kernel::square_root, job, count);
}

Statuses matvec(Tensor matrices, Tensor right, OptionalTensor index, Tensor result) {
  ProductJob job{};
  job.rows = result.size(0);
  job.matrix = matrices_of(matrices, index, job.rows);
  job.height = matrices.size(1);
  job.width = matrices.size(2);
  job.right = rows_of(right, job.rows, job.width);
  job.result.data = result_data(result, job.rows * job.height);
  return run(kernel::matvec, job, 0);
}

Statuses outer_sum(int64_t rows, Tensor left, Tensor right, OptionalTensor index, Tensor result) {
  ProductJob job{};
  const Matrices shape = matrices_of(result, index, rows);
  job.rows = rows;
  job.height = result.size(1);
  job.width = result.size(2);
  job.left = rows_of(left, rows, job.height);
  job.right = rows_of(right, rows, job.width);
  job.result = matrix_output(result, shape, job.height * job.width);
  return run(kernel::outer_sum, job, 0);
}

Statuses special(int64_t function, Tensor x, Tensor result) {
  STD_TORCH_CHECK(function >= kExp && function <= kLogQuantile, "unknown function");
  const int64_t count = x.numel();
  return run(kernel::special,
             SpecialJob{static_cast<Special>(function), count, column_of(x, count),
                        result_data(result, count)},
             0);
}

Statuses student(Tensor t, Tensor df, int64_t order, Tensor result) {
  STD_TORCH_CHECK(order >= 0 && order <= kMaxStudentOrder, "order out of range");
  const int64_t rows = t.numel();
  return run(
      kernel::student_tail,
      StudentJob{rows, column_of(t, rows), column_of(df, rows), order, result_data(result, rows)},
      0);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchmnorm_kernels, library) {
  library.def(
      "density(int rows, Tensor x, Tensor? mean, Tensor sigma, Tensor? index, bool is_factor, "
      "float tolerance, bool log, Tensor? weight, Tensor(a!)? value, Tensor(b!)? d_x, "
      "Tensor(c!)? d_mean, Tensor(d!)? d_sigma) -> Tensor?");
  library.def(
      "matrix(Tensor sigma, Tensor? given, float tolerance, Tensor(a!)? result, "
      "Tensor(b!)? summary) -> Tensor?");
  library.def("matvec(Tensor matrices, Tensor right, Tensor? index, Tensor(a!) result) -> Tensor?");
  library.def(
      "outer_sum(int rows, Tensor left, Tensor right, Tensor? index, Tensor(a!) result) -> "
      "Tensor?");
  library.def("special(int function, Tensor x, Tensor(a!) result) -> Tensor?");
  library.def("student(Tensor t, Tensor df, int order, Tensor(a!) result) -> Tensor?");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("density", TORCH_BOX(&density));
  library.impl("matrix", TORCH_BOX(&matrix));
  library.impl("matvec", TORCH_BOX(&matvec));
  library.impl("outer_sum", TORCH_BOX(&outer_sum));
  library.impl("special", TORCH_BOX(&special));
  library.impl("student", TORCH_BOX(&student));
}

}  // namespace tmn
