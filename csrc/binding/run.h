// What the operators share: reading a job's boxes and points, and running its kernel.
#pragma once

#include <torch/csrc/stable/library.h>

#include <cstdlib>
#include <cstring>
#include <limits>
#include <memory>
#include <vector>

#include "api/box.h"
#include "binding/dispatch.h"
#include "binding/pool.h"
#include "binding/tensors.h"

namespace tmn {

constexpr double kInf = std::numeric_limits<double>::infinity();
using Integers = std::vector<int64_t>;

// Each row's Status, as (rows, 3) integers. Absent if all are zero.
using Statuses = OptionalTensor;

template <class Job>
Statuses run(const Kernel<Job>& kernel, const Job& job, int64_t rows) {
  // calloc touches no page of a large block that the kernel does not write.
  const std::unique_ptr<Status[], void (*)(void*)> statuses(
      static_cast<Status*>(std::calloc(rows + 1, sizeof(Status))), std::free);
  if (!statuses) throw std::bad_alloc();
  Report report{statuses.get(), false};
  kernel.on[active_target()](job, Call(&report).runtime);
  if (!report.written) return std::nullopt;
  const Tensor result = torch::stable::empty({rows, 3}, ScalarType::Short);
  std::memcpy(result.data_ptr(), statuses.get(), rows * sizeof(Status));
  return result;
}

// An integer or an enumerator from 0 to `last`.
template <class T>
T option(const char* name, int64_t value, T last) {
  STD_TORCH_CHECK(value >= 0 && value <= static_cast<int64_t>(last), name, " out of range");
  return static_cast<T>(value);
}

inline Boxes boxes_of(int64_t rows, int64_t m, const OptionalTensor& lower,
                      const OptionalTensor& upper, const OptionalTensor& mean, const Tensor& sigma,
                      const OptionalTensor& index, double tolerance) {
  return {rows,
          m,
          rows_of(lower, rows, m, -kInf),
          rows_of(upper, rows, m, kInf),
          rows_of(mean, rows, m),
          matrices_of(sigma, index, rows),
          tolerance};
}

// `points` holds Sobol direction numbers as int32, or uniforms as float64.
inline void set_points(GhkOptions& ghk, const Tensor& points, int64_t m) {
  STD_TORCH_CHECK(ghk.draws >= 0 && ghk.draws <= ghk.max_draws && ghk.max_draws <= 1 << kSobolBits,
                  "number of draws out of range");
  STD_TORCH_CHECK(points.dim() == 2, "expected a matrix of points");
  if (points.scalar_type() == ScalarType::Int) {
    STD_TORCH_CHECK(points.size(0) > m, "too few Sobol axes");
    ghk.most_components = points.size(0) - 1;
    ghk.sobol =
        contiguous_data<int32_t>(points, ScalarType::Int, points.size(0) * (kSobolBits + 1));
    return;
  }
  ghk.point_stride = points.size(1);
  ghk.most_components = ghk.point_stride + 1;
  STD_TORCH_CHECK(ghk.point_stride >= m - 1 && ghk.draws > 0 && ghk.draws == ghk.max_draws,
                  "too few points");
  ghk.points = contiguous_data<double>(points, ScalarType::Double, ghk.draws * ghk.point_stride);
}

}  // namespace tmn
