// Two ways to fill a vector, so that one algorithm serves many small matrices and one large one.
//
// An algorithm keeps its numbers as Entry, walks along arrays kStep entries at a time, and works
// on one entry as a Cell.
#pragma once

#include "linalg/blocked.h"

namespace tmn::TMN_TARGET {

// Each lane holds its own problem.
struct AcrossProblems {
  using Entry = V;
  using Cell = V;
  static constexpr int kStep = 1, kProblems = kLanes;

  static TMN_INLINE V load(const V* from) { return *from; }
  static TMN_INLINE void store(V values, V* to) { *to = values; }
  static TMN_INLINE V entry(V cell) { return cell; }
  static TMN_INLINE V sum(V values) { return values; }
  static TMN_INLINE V greatest(V values) { return values; }
  static TMN_INLINE double of_problem(const V& entry, int problem) { return entry[problem]; }
  template <class F>
  static TMN_INLINE V generate(F of_problem) {
    return V::generate(of_problem);
  }
};

// The lanes hold consecutive entries of one problem.
struct AlongRows {
  using Entry = double;
  using Cell = Slim;
  static constexpr int kStep = kLanes, kProblems = 1;

  static TMN_INLINE V load(const double* from) { return V::load(from); }
  static TMN_INLINE void store(V values, double* to) { values.store(to); }
  static TMN_INLINE double entry(Slim cell) { return cell.v[0][0]; }
  static TMN_INLINE double sum(V values) { return lane_sum(values); }
  static TMN_INLINE double greatest(V values) { return lane_max(values); }
  static TMN_INLINE double of_problem(double entry, int) { return entry; }
  template <class F>
  static TMN_INLINE double generate(F of_problem) {
    return of_problem(0);
  }
};

// The rows of a tile in add_products.
constexpr int kProductTile = 4;
// From this size on, the operands of a product leave the second-level cache unless they are packed.
constexpr int64_t kLeastPackedSize = 192;

// A matrix whose rows are padded to whole vectors, with spare rows and columns for a last tile.
template <class Layout>
class Grid {
 public:
  using Entry = typename Layout::Entry;

  void zeros(int64_t rows, int64_t columns) {
    stride_ = round_up(columns, max(Layout::kStep, kProductTile));
    // A power of two would map a whole column to a few cache sets.
    if (stride_ * sizeof(Entry) % 512 == 0) stride_ += Layout::kStep;
    data_.zeros(round_up(rows, kProductTile) * stride_);
  }
  TMN_INLINE Entry* operator[](int64_t row) const { return data_ + row * stride_; }
  int64_t stride() const { return stride_; }

 private:
  int64_t stride_ = 0;
  Buffer<Entry> data_;
};

// The part of a square result that add_products must update; it may touch more.
struct Region {
  int64_t size;
  bool lower = false;                  // the lower triangle alone
  int64_t skip_from = 0, skip_to = 0;  // rows to leave out, in whole tiles
};

// sums[i][j] += the sum over k < depth of left[k][i] * right[k][j].
template <class Layout>
TMN_OUTLINE void add_products(const Grid<Layout>& sums, const Grid<Layout>& left,
                              const Grid<Layout>& right, int64_t depth, const Region& region,
                              const Runtime& runtime) {
  if constexpr (Layout::kProblems == 1) {
    if (region.size >= kLeastPackedSize) {
      const Product product{region.size, region.size, depth, 1, region.lower};
      add_matrix_product(sums[0], sums.stride(), {left[0], 1, left.stride()},
                         {right[0], right.stride(), 1}, product, runtime);
      return;
    }
  }
  for (int64_t i = 0; i < region.size; i += kProductTile) {
    if (i >= region.skip_from && i < region.skip_to) continue;
    const int64_t width = region.lower ? min(i + kProductTile, region.size) : region.size;
    for (int64_t j = 0; j < width; j += Layout::kStep) {
      V totals[kProductTile];
      TMN_UNROLL for (int r = 0; r < kProductTile; ++r) totals[r] = Layout::load(sums[i + r] + j);
      for (int64_t k = 0; k < depth; ++k) {
        const V column = Layout::load(right[k] + j);
        TMN_UNROLL for (int r = 0; r < kProductTile; ++r) {
          totals[r] = fma(V(left[k][i + r]), column, totals[r]);
        }
      }
      TMN_UNROLL for (int r = 0; r < kProductTile; ++r) Layout::store(totals[r], sums[i + r] + j);
    }
  }
}

}  // namespace tmn::TMN_TARGET
