// The operator for box probabilities.
#include "binding/run.h"

namespace tmn {
namespace {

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
  if (!weight) return run(kernel::box_values, job);
  job.weight = column_of(*weight, rows);
  job.known = known ? contiguous_data<double>(*known, ScalarType::Double, rows) : nullptr;
  job.d_lower = row_output(d_lower, rows, m), job.d_upper = row_output(d_upper, rows, m);
  job.d_mean = row_output(d_mean, rows, m);
  job.d_sigma = matrix_output(d_sigma, job.boxes.sigma, m * m);
  job.noisy = result_data(noisy, rows), job.skip_noisy = settings[8];
  return run(kernel::box_gradients, job);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchmnorm_kernels, library) {
  library.def(
      "box(int rows, Tensor? lower, Tensor? upper, Tensor? mean, Tensor sigma, Tensor? index, "
      "float tolerance, int[] settings, float rtol, Tensor? points, Tensor? weight, Tensor? known, "
      "Tensor(a!)? value, Tensor(b!)? error, Tensor(c!)? d_lower, Tensor(d!)? d_upper, "
      "Tensor(e!)? d_mean, Tensor(f!)? d_sigma, Tensor(g!)? noisy) -> int[]");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("box", TORCH_BOX(&box));
}

}  // namespace tmn
