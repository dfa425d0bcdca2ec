// A polytope low <= B z <= high for a standard normal z, in the span of the rows of B.
#pragma once

#include "polytope/tuning.h"
#include "problem/structure.h"

namespace tmn::TMN_TARGET::polytope {

// A matrix with padded rows.
struct Table {
  int64_t rows = 0, columns = 0, stride = 0;
  Buffer<double> data;

  void zeros(int64_t new_rows, int64_t new_columns) {
    rows = new_rows;
    columns = new_columns;
    stride = padded(columns);
    data.zeros(rows * stride);
  }
  double* operator[](int64_t row) const { return data + row * stride; }
};

// y += a x, for padded arrays.
TMN_INLINE void add_multiple(double* y, double a, const double* x, int64_t count) {
  for (int64_t i = 0; i < count; i += Slim::kLanes) {
    fma(Slim(a), Slim::load(x + i), Slim::load(y + i)).store(y + i);
  }
}

// Gram and Schmidt's process on unit rows, which takes one row as the pivot of each new axis.
struct Echelon {
  int64_t rank = 0;
  Table axes;         // orthonormal
  Table coordinates;  // of each row on the axes
  Buffer<int64_t> pivots;
  Buffer<int64_t> last_axis;  // that each row needs

  // Without `priorities`, the pivot is the row farthest from the span so far.
  void build(const Table& rows, const double* priorities, const Runtime& runtime);
};

class Region {
 public:
  int64_t count = 0, rank = 0;
  Intervals x;
  Buffer<double> inverse_sd;

  enum Space { kSpan, kEveryColumn };

  void read_rows(const BoxJob& job, const Row& row, const Runtime& runtime, Space space = kSpan);
  // Gives false if an interval is empty.
  bool read_limits(const BoxJob& job, const Row& row);

  // Of unit length, in `rank` coordinates.
  const Table& rows() const { return space_ == kSpan ? span_.coordinates : unit_; }
  // The span's axes among the columns of B.
  const Table& axes() const { return span_.axes; }

 private:
  Space space_ = kSpan;
  Table unit_;
  Echelon span_;
  int64_t matrix_ = -1;
};

// The integrals of the density over each face, over P. They are the derivatives of log P in the
// limits, and `moments`, those of z over the lower face less the upper, are its derivatives in B.
struct Faces {
  Buffer<double> at_low, at_high;
  Table moments;  // no columns: not wanted

  void zeros(const Region& region, bool with_moments) {
    at_low.zeros(region.count);
    at_high.zeros(region.count);
    moments.zeros(region.count, with_moments ? region.rank : 0);
  }
  void scale(int64_t j, double factor) {
    at_low[j] *= factor;
    at_high[j] *= factor;
    for (int64_t k = 0; k < moments.columns; ++k) moments[j][k] *= factor;
  }
};

}  // namespace tmn::TMN_TARGET::polytope
