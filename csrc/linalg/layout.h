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
  static TMN_INLINE V load_column(const V* from, int64_t) { return *from; }
  static TMN_INLINE void store_column(V values, V* to, int64_t) { *to = values; }
  static TMN_INLINE V entry(V cell) { return cell; }
  static TMN_INLINE V sum(V values) { return values; }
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
  static TMN_INLINE V load_column(const double* from, int64_t stride) {
    return V::generate([&](int lane) { return from[lane * stride]; });
  }
  static TMN_INLINE void store_column(V values, double* to, int64_t stride) {
    TMN_UNROLL for (int lane = 0; lane < kLanes; ++lane) to[lane * stride] = values[lane];
  }
  static TMN_INLINE double entry(Slim cell) { return cell.v[0][0]; }
  static TMN_INLINE double sum(V values) { return lane_sum(values); }
  static TMN_INLINE double of_problem(double entry, int) { return entry; }
  template <class F>
  static TMN_INLINE double generate(F of_problem) {
    return of_problem(0);
  }
};

// A matrix of zeros, with spare rows and columns up to a multiple of kPadding.
template <class Layout>
class Grid {
 public:
  using Entry = typename Layout::Entry;
  static constexpr int kPadding = Layout::kStep == 1 ? 4 : kLanes < 8 ? 8 : kLanes;

  void zeros(int64_t rows, int64_t columns) {
    stride_ = round_up(columns, kPadding);
    // A power of two would map a whole column to a few cache sets.
    if (stride_ * sizeof(Entry) % 512 == 0) stride_ += Layout::kStep;
    data_.zeros(round_up(rows, kPadding) * stride_);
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
  int64_t zero_from = 0, zero_to = 0;  // rows and columns where the products are known to be zero
};

// sums[i][j] += the sum over k < depth of left[k][i] * right[k][j].
void add_products(const Grid<AcrossProblems>& sums, const Grid<AcrossProblems>& left,
                  const Grid<AcrossProblems>& right, int64_t depth, const Region& region,
                  const Runtime& runtime);
void add_products(const Grid<AlongRows>& sums, const Grid<AlongRows>& left,
                  const Grid<AlongRows>& right, int64_t depth, const Region& region,
                  const Runtime& runtime);

}  // namespace tmn::TMN_TARGET
