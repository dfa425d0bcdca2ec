#include "linalg/layout.h"

#include "linalg/blocked.h"

namespace tmn::TMN_TARGET {
namespace {

// From this size on, the operands of a product leave the second-level cache unless they are packed.
constexpr int64_t kLeastPackedSize = 192;

// body(i, begin, end) for each band of `Rows` rows, and each run of its columns that can change.
template <int Rows, class F>
TMN_INLINE void for_each_run(const Region& region, F body) {
  for (int64_t i = 0; i < region.size; i += Rows) {
    if (i >= region.zero_from && i < region.zero_to) continue;
    const int64_t width = region.lower ? min(i + Rows, region.size) : region.size;
    if (region.zero_from > 0) body(i, 0, min(width, region.zero_from));
    if (region.zero_to < width) body(i, region.zero_to, width);
  }
}

// The terms from k = first on. Two rows' factors stay in registers, one register of lanes at a
// time.
template <int Depth>
TMN_OUTLINE void add_few_products(const Grid<AcrossProblems>& sums,
                                  const Grid<AcrossProblems>& left,
                                  const Grid<AcrossProblems>& right, int64_t first,
                                  const Region& region) {
  const V* columns[Depth];
  for (int k = 0; k < Depth; ++k) columns[k] = right[first + k];
  for_each_run<2>(region, [&](int64_t i, int64_t begin, int64_t end) {
    V *upper = sums[i], *lower = sums[i + 1];
    for (int part = 0; part < kLanes / native::kWidth; ++part) {
      native::Real above[Depth], below[Depth];
      TMN_UNROLL for (int k = 0; k < Depth; ++k) {
        above[k] = left[first + k][i].v[part];
        below[k] = left[first + k][i + 1].v[part];
      }
      for (int64_t j = begin; j < end; ++j) {
        native::Real a = upper[j].v[part], b = lower[j].v[part];
        TMN_UNROLL for (int k = 0; k < Depth; ++k) {
          const native::Real column = columns[k][j].v[part];
          a = native::fma(above[k], column, a);
          b = native::fma(below[k], column, b);
        }
        upper[j].v[part] = a;
        lower[j].v[part] = b;
      }
    }
  });
}

}  // namespace

void add_products(const Grid<AcrossProblems>& sums, const Grid<AcrossProblems>& left,
                  const Grid<AcrossProblems>& right, int64_t depth, const Region& region,
                  const Runtime&) {
  int64_t k = 0;
  for (; k + 4 <= depth; k += 4) add_few_products<4>(sums, left, right, k, region);
  for (; k + 2 <= depth; k += 2) add_few_products<2>(sums, left, right, k, region);
  if (k < depth) add_few_products<1>(sums, left, right, k, region);
}

void add_products(const Grid<AlongRows>& sums, const Grid<AlongRows>& left,
                  const Grid<AlongRows>& right, int64_t depth, const Region& region,
                  const Runtime& runtime) {
  const int64_t stride = sums.stride(), left_stride = left.stride(), right_stride = right.stride();
  if (region.size >= kLeastPackedSize) {
    const Product product{region.size, region.size, depth, 1, region.lower};
    add_matrix_product(sums[0], stride, {left[0], 1, left_stride}, {right[0], right_stride, 1},
                       product, runtime);
    return;
  }
  constexpr int kRows = 4;
  for_each_run<kRows>(region, [&](int64_t i, int64_t begin, int64_t end) {
    double* to = sums[i];
    const double *first_factors = left[0] + i, *first_row = right[0];
    for (int64_t j = begin; j < end; j += kLanes) {
      V totals[kRows];
      TMN_UNROLL for (int r = 0; r < kRows; ++r) totals[r] = V::load(to + r * stride + j);
      _Pragma("GCC unroll 4") for (int64_t k = 0; k < depth; ++k) {
        const V row = V::load(first_row + k * right_stride + j);
        const double* factors = first_factors + k * left_stride;
        TMN_UNROLL for (int r = 0; r < kRows; ++r) totals[r] = fma(V(factors[r]), row, totals[r]);
      }
      TMN_UNROLL for (int r = 0; r < kRows; ++r) totals[r].store(to + r * stride + j);
    }
  });
}

}  // namespace tmn::TMN_TARGET
