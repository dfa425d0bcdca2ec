// Dense linear algebra with a fixed order of operations: see Note [Same bits].
#pragma once

#include "runtime/tasks.h"

namespace tmn::TMN_TARGET {

// Rows of a matrix are padded to whole vectors, so that loops over them need no remainder.
TMN_INLINE int64_t padded(int64_t size) { return round_up(size, Slim::kLanes); }

// Rows of a register tile: as many as leave registers for the operands.
constexpr int kTile = native::kWidth == 8 ? 4 : 2;

// sums[r] += sum over j in [begin, end) of a[r * row_step + j * step] * x[j], in order of j.
template <class T>
TMN_INLINE void tile_product(const double* a, int64_t row_step, int64_t step, const T* x,
                             int64_t begin, int64_t end, T (&sums)[kTile]) {
  for (int64_t j = begin; j < end; ++j) {
    const T column = x[j];
    TMN_UNROLL for (int r = 0; r < kTile; ++r) {
      sums[r] = fma(T(a[r * row_step + j * step]), column, sums[r]);
    }
  }
}

// y[i] += sum over k < count of weights[k * weight_step] * rows[k * stride + i], in order of k.
// The range of i is [begin, end) widened to whole vectors.
inline void add_rows(double* y, const double* rows, int64_t stride, const double* weights,
                     int64_t weight_step, int64_t count, int64_t begin, int64_t end) {
  const auto run = [&](auto sum, int64_t i) {
    using T = decltype(sum);
    for (int64_t k = 0; k < count; ++k) {
      sum = fma(T(weights[k * weight_step]), T::load(rows + k * stride + i), sum);
    }
    sum.store(y + i);
  };
  int64_t i = begin / Slim::kLanes * Slim::kLanes;
  for (; i + Pack<8>::kLanes <= end; i += Pack<8>::kLanes) run(Pack<8>::load(y + i), i);
  for (; i + V::kLanes <= padded(end); i += V::kLanes) run(V::load(y + i), i);
  for (; i < end; i += Slim::kLanes) run(Slim::load(y + i), i);
}

inline double dot(const double* a, const double* b, int64_t count) {
  Slim sums = 0;
  int64_t i = 0;
  for (; i + Slim::kLanes <= count; i += Slim::kLanes) {
    sums = fma(Slim::load(a + i), Slim::load(b + i), sums);
  }
  double sum = lane_sum(sums);
  for (; i < count; ++i) sum = fma(a[i], b[i], sum);
  return sum;
}

// Below this size, starting the threads costs more than a pass over a matrix.
constexpr int64_t kThreadedSize = 128;

// body(i) for the rows of a matrix, shared among the threads if it is large.
template <class F>
TMN_INLINE void for_rows(const Runtime& runtime, int64_t size, F body) {
  const auto range = [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) body(i);
  };
  if (size < kThreadedSize) return range(0, size);
  parallel_ranges(runtime, size, 32, range);
}

// A square matrix with padded rows, and spare rows so that a last tile may overhang.
struct Square {
  int64_t size = 0, stride = 0;
  Buffer<double> data;

  void zeros(int64_t new_size) { fill_from(0, reserve(new_size)); }
  // Touching fresh pages is much of the cost of a large matrix, so the threads share that too.
  void zeros(int64_t new_size, const Runtime& runtime) {
    fill_from(new_size, reserve(new_size));
    for_rows(runtime, size, [&](int64_t i) { __builtin_memset((*this)[i], 0, stride * 8); });
  }
  void assign(const Square& other, const Runtime& runtime) {
    fill_from(other.size, reserve(other.size));
    for_rows(runtime, size, [&](int64_t i) { __builtin_memcpy((*this)[i], other[i], stride * 8); });
  }
  TMN_INLINE double* operator[](int64_t row) const { return data + row * stride; }

 private:
  int64_t reserve(int64_t new_size) {
    size = new_size;
    stride = padded(size);
    // A power of two would map a whole column to one cache set.
    if (stride % 64 == 0) stride += Slim::kLanes;
    const int64_t count = (size + kTile) * stride + kTile;
    data.reserve(count);
    return count;
  }
  void fill_from(int64_t row, int64_t count) {
    __builtin_memset((*this)[row], 0, (count - row * stride) * 8);
  }
};

// y += a x, for a symmetric `a`.
inline void add_product(const Square& a, const double* x, double* y, const Runtime& runtime) {
  const auto columns = [&](int64_t begin, int64_t end) {
    add_rows(y, a[0], a.stride, x, 1, a.size, begin, end);
  };
  if (a.size < 2 * kThreadedSize) return columns(0, a.size);
  parallel_ranges(runtime, a.size, kThreadedSize, columns);
}

inline void transpose(Square& a) {
  for (int64_t i = 0; i < a.size; ++i) {
    for (int64_t j = 0; j < i; ++j) swap(a[i][j], a[j][i]);
  }
}

// sums[i][j] += left[i] * right[j] for j <= i, summed over the lanes of `blocks` vectors that lie
// `step` apart. Both arrays have four spare entries after the last.
template <class T>
void add_lower_products(Square& sums, const T* left, const T* right, int64_t blocks, int64_t step) {
  constexpr int kParts = T::kLanes / Slim::kLanes, kColumns = 4;
  for (int64_t i = 0; i < sums.size; i += kTile) {
    for (int64_t j = 0; j < min(i + kTile, sums.size); j += kColumns) {
      Slim tile[kTile][kColumns];
      TMN_UNROLL for (auto& row : tile) TMN_UNROLL for (Slim& sum : row) sum = 0;
      for (int64_t block = 0; block < blocks * step; block += step) {
        for (int part = 0; part < kParts; ++part) {
          TMN_UNROLL for (int r = 0; r < kTile; ++r) {
            const Slim a = Slim::load(&left[block + i + r].v[part]);
            TMN_UNROLL for (int c = 0; c < kColumns; ++c) {
              tile[r][c] = fma(a, Slim::load(&right[block + j + c].v[part]), tile[r][c]);
            }
          }
        }
      }
      TMN_UNROLL for (int r = 0; r < kTile; ++r) {
        TMN_UNROLL for (int c = 0; c < kColumns; ++c) {
          if (i + r < sums.size && j + c <= i + r) sums[i + r][j + c] += lane_sum(tile[r][c]);
        }
      }
    }
  }
}

}  // namespace tmn::TMN_TARGET
