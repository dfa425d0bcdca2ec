// Two ways to fill a vector, so that one algorithm serves many small matrices and one large one.
//
// An algorithm keeps its numbers as Entry, walks along arrays kStep entries at a time, and works
// on one entry as a Cell.
#pragma once

#include "runtime/tasks.h"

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

// sums[i][j] += the sum over k < depth of left[k][i] * right[k][j], in order of k.
template <class Layout>
TMN_OUTLINE void add_products(const Grid<Layout>& sums, const Grid<Layout>& left,
                              const Grid<Layout>& right, int64_t depth, const Region& region,
                              const Runtime& runtime) {
  // A block of `right` of this shape stays in the second-level cache for a band of rows.
  constexpr int64_t kDepthBlock = 32, kColumnBlock = 512, kBand = 64;
  const auto tile = [&](int64_t i, int64_t j, int64_t first, int64_t last) {
    V totals[kProductTile];
    TMN_UNROLL for (int r = 0; r < kProductTile; ++r) totals[r] = Layout::load(sums[i + r] + j);
    for (int64_t k = first; k < last; ++k) {
      const V factor = Layout::load(right[k] + j);
      TMN_UNROLL for (int r = 0; r < kProductTile; ++r) {
        totals[r] = fma(V(left[k][i + r]), factor, totals[r]);
      }
    }
    TMN_UNROLL for (int r = 0; r < kProductTile; ++r) Layout::store(totals[r], sums[i + r] + j);
  };
  const auto band = [&](int64_t top, int64_t bottom) {
    for (int64_t first = 0; first < depth; first += kDepthBlock) {
      const int64_t last = min(first + kDepthBlock, depth);
      for (int64_t begin = 0; begin < region.size; begin += kColumnBlock) {
        for (int64_t i = top; i < bottom; i += kProductTile) {
          if (i >= region.skip_from && i < region.skip_to) continue;
          const int64_t width = region.lower ? min(i + kProductTile, region.size) : region.size;
          const int64_t end = min(width, begin + kColumnBlock);
          for (int64_t j = begin; j < end; j += Layout::kStep) tile(i, j, first, last);
        }
      }
    }
  };
  if (region.size < 4 * kBand) return band(0, region.size);
  parallel_ranges(runtime, region.size, kBand, band);
}

}  // namespace tmn::TMN_TARGET
