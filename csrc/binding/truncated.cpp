// The operators of the truncated distribution.

#include "api/truncated.h"
#include "binding/run.h"

namespace tmn {
namespace {

GhkOptions sobol_draws(int64_t draws, const Tensor& sobol, int64_t m) {
  STD_TORCH_CHECK(draws > 0 && sobol.scalar_type() == ScalarType::Int, "expected Sobol draws");
  GhkOptions options{};
  options.draws = draws;
  options.max_draws = draws;
  set_points(options, sobol, m);
  return options;
}

Statuses sample(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, OptionalTensor index,
                double tolerance, Tensor seeds, Tensor draws) {
  TruncatedJob job{};
  const int64_t rows = seeds.numel();
  job.boxes = boxes_of(rows, dimension_of(sigma), lower, upper, mean, sigma, index, tolerance);
  job.samples = draws.size(1);
  job.seeds = contiguous_data<int64_t>(seeds, ScalarType::Long, rows);
  job.draws = result_data(draws, rows * job.samples * job.boxes.m);
  return run(kernel::truncated_sample, job, rows);
}

Statuses moments(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, OptionalTensor index,
                 double tolerance, int64_t draws, Tensor sobol, Tensor first, Tensor second) {
  TruncatedJob job{};
  const int64_t rows = first.size(0), m = dimension_of(sigma);
  job.boxes = boxes_of(rows, dimension_of(sigma), lower, upper, mean, sigma, index, tolerance);
  job.ghk = sobol_draws(draws, sobol, m);
  job.mean = result_data(first, rows * m);
  job.covariance = result_data(second, rows * m * m);
  return run(kernel::truncated_moments, job, rows);
}

Statuses mode(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, OptionalTensor index,
              double tolerance, Tensor result) {
  ModeJob job{};
  const int64_t rows = result.size(0);
  job.boxes = boxes_of(rows, dimension_of(sigma), lower, upper, mean, sigma, index, tolerance);
  job.mode = result_data(result, rows * job.boxes.m);
  return run(kernel::truncated_mode, job, rows);
}

Statuses expectation(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, OptionalTensor index,
                     double tolerance, Tensor origin, Tensor forms, bool pathwise, int64_t draws,
                     Tensor sobol, double rtol, bool single, bool apart, OptionalTensor watched,
                     Tensor products, Tensor log_volume) {
  ExpectationJob job{};
  const int64_t rows = log_volume.numel(), m = dimension_of(sigma), area = (m + 1) * (m + 1);
  job.boxes = boxes_of(rows, dimension_of(sigma), lower, upper, mean, sigma, index, tolerance);
  job.ghk = sobol_draws(draws, sobol, m);
  job.origin = rows_of(origin, rows, m);
  STD_TORCH_CHECK(forms.dim() == 4 && forms.size(1) <= kMaxQuadraticForms, "expected a few forms");
  job.form_count = forms.size(1);
  job.forms = contiguous_data<double>(forms, ScalarType::Double, rows * job.form_count * area);
  job.pathwise = pathwise;
  job.goal = {rtol, single};
  job.apart = apart;
  if (watched) job.watched = contiguous_data<double>(*watched, ScalarType::Double, rows * area);
  job.products = result_data(products, rows * area);
  job.log_volume = result_data(log_volume, rows);
  return run(kernel::truncated_expectation, job, rows);
}

Statuses draw_gradient(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, OptionalTensor index,
                       double tolerance, Tensor draws, Tensor seeds, Tensor weight,
                       OptionalTensor d_lower, OptionalTensor d_upper, OptionalTensor d_mean,
                       OptionalTensor d_sigma) {
  DrawGradientJob job{};
  const int64_t rows = seeds.numel(), m = dimension_of(sigma);
  job.boxes = boxes_of(rows, dimension_of(sigma), lower, upper, mean, sigma, index, tolerance);
  job.draws = rows_of(draws, rows, m);
  job.weight = rows_of(weight, rows, m);
  job.seeds = contiguous_data<int64_t>(seeds, ScalarType::Long, rows);
  job.d_lower = row_output(d_lower, rows, m);
  job.d_upper = row_output(d_upper, rows, m);
  job.d_mean = row_output(d_mean, rows, m);
  job.d_sigma = matrix_output(d_sigma, job.boxes.sigma, m * m);
  return run(kernel::truncated_draw_gradient, job, rows);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchmnorm_kernels, library) {
  library.def(
      "sample(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, Tensor seeds, Tensor(a!) draws) -> Tensor?");
  library.def(
      "moments(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, int draws, Tensor sobol, Tensor(a!) first, Tensor(b!) second) -> Tensor?");
  library.def(
      "mode(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, Tensor(a!) result) -> Tensor?");
  library.def(
      "expectation(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, Tensor origin, Tensor forms, bool pathwise, int draws, Tensor sobol, "
      "float rtol, bool single, bool apart, Tensor? watched, Tensor(a!) products, "
      "Tensor(b!) log_volume) -> Tensor?");
  library.def(
      "draw_gradient(Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, "
      "float tolerance, Tensor draws, Tensor seeds, Tensor weight, Tensor(a!)? d_lower, "
      "Tensor(b!)? d_upper, Tensor(c!)? d_mean, Tensor(d!)? d_sigma) -> "
      "Tensor?");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("sample", TORCH_BOX(&sample));
  library.impl("moments", TORCH_BOX(&moments));
  library.impl("mode", TORCH_BOX(&mode));
  library.impl("expectation", TORCH_BOX(&expectation));
  library.impl("draw_gradient", TORCH_BOX(&draw_gradient));
}

}  // namespace tmn
