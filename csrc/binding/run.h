// What the operators share: reading a job's boxes and points, and running its kernel.
#pragma once

#include <torch/csrc/stable/library.h>

#include <limits>
#include <vector>

#include "binding/dispatch.h"
#include "binding/pool.h"
#include "binding/tensors.h"

namespace tmn {

constexpr double kInf = std::numeric_limits<double>::infinity();
using Integers = std::vector<int64_t>;

// Gives the Report: the first fault or -1, then the number of rows with each doubt.
template <class Job>
Integers run(const Kernel<Job>& kernel, const Job& job) {
  Report report;
  kernel.on[active_target()](job, Call(&report).runtime);
  Integers numbers{report.first_fault == INT64_MAX ? -1 : report.first_fault};
  numbers.insert(numbers.end(), report.doubts, report.doubts + kDoubts);
  return numbers;
}

// An integer or an enumerator from 0 to `last`.
template <class T>
T option(const char* name, int64_t value, T last) {
  STD_TORCH_CHECK(value >= 0 && value <= static_cast<int64_t>(last), name, " out of range");
  return static_cast<T>(value);
}

inline Boxes boxes_of(int64_t rows, const OptionalTensor& lower, const OptionalTensor& upper,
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
inline void set_points(GhkOptions& ghk, const Tensor& points, int64_t m) {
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

}  // namespace tmn
