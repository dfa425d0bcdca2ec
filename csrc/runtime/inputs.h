// Reading the strided inputs.
#pragma once

#include "api/core.h"
#include "runtime/buffer.h"

namespace tmn::TMN_TARGET {

TMN_INLINE double read(const void* data, bool single, int64_t offset) {
  return single ? static_cast<const float*>(data)[offset]
                : static_cast<const double*>(data)[offset];
}

template <class T, class Offset>
TMN_INLINE T gather(const void* data, bool single, Offset offset) {
  if (single) return T::generate([&](int i) { return static_cast<const float*>(data)[offset(i)]; });
  return T::generate([&](int i) { return static_cast<const double*>(data)[offset(i)]; });
}

TMN_INLINE Rows column_of_doubles(const double* data, int64_t count) {
  return {
      .data = data, .single = false, .count = count, .stride = 1, .column_stride = 0, .fill = 0};
}

TMN_INLINE Rows rows_of_doubles(const double* data, int64_t count, int64_t width) {
  return {.data = data,
          .single = false,
          .count = count,
          .stride = width,
          .column_stride = 1,
          .fill = 0};
}

TMN_INLINE double entry(const Rows& x, int64_t row, int64_t column = 0) {
  return x.data ? read(x.data, x.single, row * x.stride + column * x.column_stride) : x.fill;
}

TMN_INLINE double entry(const Matrices& x, int64_t matrix, int64_t i, int64_t j) {
  return read(x.data, x.single, matrix * x.stride + i * x.row_stride + j * x.column_stride);
}

TMN_INLINE double symmetric_entry(const Matrices& x, int64_t matrix, int64_t i, int64_t j) {
  return 0.5 * entry(x, matrix, i, j) + 0.5 * entry(x, matrix, j, i);
}

TMN_INLINE int64_t matrix_of(const Matrices& x, int64_t row) {
  return x.count == 1 ? 0 : x.index ? x.index[row] : row;
}

TMN_INLINE bool is_shared(const Matrices& x) { return x.count == 1 || x.stride == 0; }

// The rows in the lanes of a vector: consecutive ones, or a list. Spare lanes repeat the last.
template <class T>
struct Lanes {
  int64_t first;
  int count;
  const int64_t* list;

  Lanes(int64_t begin, int64_t end, const int64_t* rows = nullptr)
      : first(begin), count(int(min<int64_t>(end - begin, T::kLanes))), list(rows) {}

  TMN_INLINE int64_t row(int lane) const {
    const int64_t place = first + min(lane, count - 1);
    return list ? list[place] : place;
  }
  TMN_INLINE bool is_run() const { return !list && count == T::kLanes; }
  TMN_INLINE typename T::Flags used() const { return T::first_lanes(count); }

  TMN_INLINE T column(const Rows& x, int64_t column = 0) const {
    if (!x.data || x.stride == 0) return entry(x, 0, column);
    return strided(x.data, x.single, column * x.column_stride, x.stride);
  }
  // All m columns.
  TMN_INLINE void columns(const Rows& x, int64_t m, T* to) const {
    // Rows shorter than a register are read past their end, into the rows that follow.
    const bool readable =
        m >= native::kWidth || (x.stride == m && first + count + native::kWidth <= x.count);
    if (x.stride != 0 && x.column_stride == 1 && m > 2 && readable && is_run()) {
      return x.single ? transposed<float>(x, m, to) : transposed<double>(x, m, to);
    }
    for (int64_t i = 0; i < m; ++i) to[i] = column(x, i);
  }
  TMN_INLINE T element(const Matrices& x, int64_t i, int64_t j) const {
    if (is_shared(x)) return entry(x, 0, i, j);
    const int64_t offset = i * x.row_stride + j * x.column_stride;
    return x.index ? indexed(x, offset) : strided(x.data, x.single, offset, x.stride);
  }
  // Writes to[row * stride] for every row.
  TMN_INLINE void put(double* to, T values, int64_t stride = 1) const {
    if (!is_run()) {
      for (int lane = 0; lane < count; ++lane) to[row(lane) * stride] = values[lane];
    } else if (stride == 1) {
      values.store(to + first);
    } else {
      to += first * stride;
      TMN_UNROLL for (int lane = 0; lane < T::kLanes; ++lane) to[lane * stride] = values[lane];
    }
  }

 private:
  template <class Number>
  TMN_OUTLINE void transposed(const Rows& x, int64_t m, T* to) const {
    constexpr int kWidth = native::kWidth;
    for (int part = 0; part < T::kLanes / kWidth; ++part) {
      const Number* rows = static_cast<const Number*>(x.data) + (first + part * kWidth) * x.stride;
      for (int64_t next = 0; next < m; next += kWidth) {
        const int64_t left = max<int64_t>(min(next, m - kWidth), 0);
        native::Real tile[kWidth];
        TMN_UNROLL for (int r = 0; r < kWidth; ++r) {
          __builtin_prefetch(rows + (r + (m < 16 ? 8 : 1) * T::kLanes) * x.stride + left, 0, 2);
          tile[r] = native::load(rows + r * x.stride + left);
        }
        native::transpose(tile);
        TMN_UNROLL for (int c = 0; c < kWidth; ++c) {
          if (c < m) to[left + c].v[part] = tile[c];
        }
      }
    }
  }
  TMN_OUTLINE T strided(const void* data, bool single, int64_t offset, int64_t stride) const {
    if (!is_run()) return gather<T>(data, single, [&](int i) { return offset + row(i) * stride; });
    offset += first * stride;
    const char* later =
        static_cast<const char*>(data) + (single ? 4 : 8) * (offset + 8 * T::kLanes * stride);
    for (int64_t line = 0; line < T::kLanes / 4 && stride <= 2; ++line)
      __builtin_prefetch(later + 64 * line);
    if (stride == 1 && !single) return T::load(static_cast<const double*>(data) + offset);
    // A constant stride turns the loads into shuffles.
    if (stride == 2) return gather<T>(data, single, [&](int i) { return offset + i * 2; });
    return gather<T>(data, single, [&](int i) { return offset + i * stride; });
  }
  TMN_OUTLINE T indexed(const Matrices& x, int64_t offset) const {
    return gather<T>(x.data, x.single, [&](int i) { return offset + x.index[row(i)] * x.stride; });
  }
};

}  // namespace tmn::TMN_TARGET
