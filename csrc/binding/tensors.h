// Views of torch tensors as the kernels' plain structs. Every shape and index is checked here, so
// that no call of an operator can make a kernel read or write out of bounds.
#pragma once

#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <optional>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "api/core.h"

namespace tmn {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;
using OptionalTensor = std::optional<Tensor>;

inline bool is_single(const Tensor& x) {
  STD_TORCH_CHECK(x.is_cpu(), "expected a CPU tensor");
  const ScalarType type = x.scalar_type();
  STD_TORCH_CHECK(type == ScalarType::Float || type == ScalarType::Double,
                  "expected float32 or float64");
  return type == ScalarType::Float;
}

template <class T>
T* contiguous_data(const Tensor& x, ScalarType type, int64_t size) {
  STD_TORCH_CHECK(x.is_cpu() && x.scalar_type() == type && x.is_contiguous() && x.numel() == size,
                  "expected a contiguous CPU tensor of ", size, " elements, of the right dtype");
  return static_cast<T*>(x.data_ptr());
}

// Where to write `size` doubles; null if the tensor is absent. Page faults on a large fresh result
// can cost more than the kernel, so it asks for huge pages, as NumPy does.
inline double* result_data(const OptionalTensor& x, int64_t size) {
  if (!x) return nullptr;
  double* data = contiguous_data<double>(*x, ScalarType::Double, size);
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20;
  const uintptr_t begin = (reinterpret_cast<uintptr_t>(data) + kHugePage - 1) & -kHugePage;
  const uintptr_t end = reinterpret_cast<uintptr_t>(data + size) & -kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
  return data;
}

// Of shape (rows or 1, width). A single row may come without its leading axis, here and below.
inline Rows rows_of(const OptionalTensor& x, int64_t rows, int64_t width, double fill = 0) {
  if (!x) return {nullptr, false, 1, 0, 0, fill};
  if (x->dim() == 1 && x->size(0) == width) {
    return {x->data_ptr(), is_single(*x), 1, 0, x->stride(0), fill};
  }
  STD_TORCH_CHECK(x->dim() == 2 && x->size(1) == width && (x->size(0) == rows || x->size(0) == 1),
                  "expected a tensor of shape (", rows, " or 1, ", width, ")");
  return {x->data_ptr(), is_single(*x), x->size(0), x->size(0) == 1 ? 0 : x->stride(0),
          x->stride(1),  fill};
}

// Of shape (rows,).
inline Rows column_of(const Tensor& x, int64_t rows) {
  if (x.dim() == 0 && rows == 1) return {x.data_ptr(), is_single(x), 1, 0, 0, 0};
  STD_TORCH_CHECK(x.dim() == 1 && x.size(0) == rows, "expected a tensor of shape (", rows, ",)");
  return {x.data_ptr(), is_single(x), rows, x.stride(0), 0, 0};
}

inline const int64_t* index_of(const OptionalTensor& index, int64_t rows, int64_t count) {
  STD_TORCH_CHECK(index || count == 1 || count == rows, "expected one matrix, or one per row");
  if (!index) return nullptr;
  // An empty tensor has no address, and null means that there is no index.
  static constexpr int64_t kEmpty = 0;
  if (rows == 0) return &kEmpty;
  const int64_t* data = contiguous_data<int64_t>(*index, ScalarType::Long, rows);
  for (int64_t row = 0; row < rows; ++row) {
    STD_TORCH_CHECK(data[row] >= 0 && data[row] < count, "matrix index out of range");
  }
  return data;
}

inline Matrices matrices_of(const Tensor& x, const OptionalTensor& index, int64_t rows) {
  const int64_t stacked = x.dim() - 2;
  STD_TORCH_CHECK(stacked == 0 || stacked == 1, "expected a stack of matrices");
  const int64_t count = stacked ? x.size(0) : 1, stride = stacked ? x.stride(0) : 0;
  return {x.data_ptr(),
          is_single(x),
          count,
          stride,
          x.stride(stacked),
          x.stride(stacked + 1),
          index_of(index, rows, count)};
}

inline int64_t columns_of(const Tensor& sigma) {
  STD_TORCH_CHECK(sigma.dim() >= 2, "expected a stack of matrices");
  return sigma.size(sigma.dim() - 1);
}

inline int64_t packed_size(const Tensor& sigma) {
  STD_TORCH_CHECK(columns_of(sigma) > 0 && sigma.size(sigma.dim() - 2) > 0,
                  "expected a stack of packed matrices");
  return sigma.size(sigma.dim() - 2);
}

inline int64_t dimension_of(const Tensor& sigma) {
  const int64_t m = packed_size(sigma);
  STD_TORCH_CHECK(columns_of(sigma) == m, "expected a stack of square matrices");
  return m;
}

inline bool is_packed_chain(const Tensor& sigma) {
  return packed_size(sigma) <= INT32_MAX && (columns_of(sigma) == 3 || columns_of(sigma) == 4);
}

inline Output row_output(const OptionalTensor& x, int64_t rows, int64_t width) {
  if (!x) return {};
  const int64_t count = x->dim() == 1 || x->size(0) == 1 ? 1 : rows;
  return {result_data(x, count * width), count, width, nullptr};
}

inline Output matrix_output(const OptionalTensor& x, const Matrices& like, int64_t width) {
  return {result_data(x, like.count * width), like.count, width, like.index};
}

}  // namespace tmn
