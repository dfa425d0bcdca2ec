// The operator for box probabilities.
#include "binding/run.h"

namespace tmn {
namespace {

// With a weight, gives gradients too. The arguments from `quadrature_limit` to `points` are the
// fields of Routing in torchmnorm/_methods/base.py.
Integers box(int64_t rows, OptionalTensor lower, OptionalTensor upper, OptionalTensor mean,
             Tensor sigma, OptionalTensor index, double tolerance, int64_t quadrature_limit,
             int64_t solver, int64_t closed_form, int64_t draws, int64_t max_draws, double rtol,
             int64_t ordering, bool tilt, OptionalTensor points, bool log, bool complement,
             bool precise, bool paired, OptionalTensor weight, OptionalTensor known,
             OptionalTensor value, OptionalTensor error, OptionalTensor d_lower,
             OptionalTensor d_upper, OptionalTensor d_mean, OptionalTensor d_sigma) {
  BoxJob job{};
  job.boxes = boxes_of(rows, lower, upper, mean, sigma, index, tolerance);
  const int64_t m = job.boxes.m;
  job.quadrature_limit = option("quadrature limit", quadrature_limit, kMaxQuadrature);
  job.solver = option("solver", solver, kAuto);
  job.closed_form = option("closed form", closed_form, kWarnOfNoisyRows);
  job.ghk.draws = draws;
  job.ghk.max_draws = max_draws;
  job.ghk.rtol = rtol;
  job.ghk.ordering = option("ordering", ordering, kOrderVariance);
  job.ghk.tilt = tilt;
  if (job.solver == kGhk || job.solver == kAuto) {
    STD_TORCH_CHECK(points, "GHK needs points");
    set_points(job.ghk, *points, m);
  }
  job.log = log;
  job.complement = complement;
  job.precise = precise;
  job.paired = paired;
  job.value = result_data(value, rows);
  job.error = result_data(error, rows);
  if (!weight) return run(kernel::box_values, job);
  job.weight = column_of(*weight, rows);
  job.known = known ? contiguous_data<double>(*known, ScalarType::Double, rows) : nullptr;
  job.d_lower = row_output(d_lower, rows, m);
  job.d_upper = row_output(d_upper, rows, m);
  job.d_mean = row_output(d_mean, rows, m);
  job.d_sigma = matrix_output(d_sigma, job.boxes.sigma, m * m);
  return run(kernel::box_gradients, job);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchmnorm_kernels, library) {
  library.def(
      "box(int rows, Tensor? lower, Tensor? upper, Tensor? mean, Tensor sigma, Tensor? index, "
      "float tolerance, int quadrature_limit, int solver, int closed_form, int draws, "
      "int max_draws, float rtol, int ordering, bool tilt, Tensor? points, bool log, "
      "bool complement, bool precise, bool paired, Tensor? weight, Tensor? known, "
      "Tensor(a!)? value, Tensor(b!)? error, Tensor(c!)? d_lower, Tensor(d!)? d_upper, "
      "Tensor(e!)? d_mean, Tensor(f!)? d_sigma) -> int[]");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("box", TORCH_BOX(&box));
}

}  // namespace tmn
