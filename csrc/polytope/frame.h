// A polytope in terms of the values u of its pivots, which are `rank` independent rows. Every row
// is a combination of those, and a sparse one for orders, tables and comparisons of pairs.
#pragma once

#include "polytope/region.h"

namespace tmn::TMN_TARGET::polytope {

struct Term {
  int64_t index;
  double value;
};

// Lists of terms, one after another.
struct Lists {
  List<Term> terms;
  Buffer<int64_t> starts;

  struct Range {
    const Term *first, *last;
    const Term* begin() const { return first; }
    const Term* end() const { return last; }
  };
  Range operator[](int64_t i) const {
    return {terms.begin() + starts[i], terms.begin() + starts[i + 1]};
  }
};

// With y the standard normal coordinates on the echelon's axes, u = T y for a lower triangular T.
class Frame {
 public:
  Echelon echelon;
  Lists rows;     // each row's coefficients on the pivots, the last pivot first
  Lists columns;  // the same by pivot
  Table edges;    // row k is the change in y that moves pivot k alone, by 1

  void build(const Region& region, const double* priorities, const Runtime& runtime);
  // How much a row binds then counts for more than its angle to the others.
  void build_on_tightest(const Region& region, const double* strengths, const Runtime& runtime);
  const double* triangle(int64_t k) const { return echelon.coordinates[echelon.pivots[k]]; }
  double work() const;  // of one draw

  TMN_INLINE Broad value_of(int64_t j, const Broad* u) const {
    Broad sum = 0;
    for (const Term& term : rows[j]) sum = fma(Broad(term.value), u[term.index], sum);
    return sum;
  }
  // These turn moments of u into those of y, and those into the region's own coordinates.
  void from_pivots(Table& moments) const;
  void from_axes(Table& moments) const;
};

TMN_INLINE Broad combination(const double* weights, const Broad* x, int64_t count) {
  Broad sum = 0;
  for (int64_t i = 0; i < count; ++i) sum = fma(Broad(weights[i]), x[i], sum);
  return sum;
}

}  // namespace tmn::TMN_TARGET::polytope
