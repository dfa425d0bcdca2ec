// What a Gibbs sweep needs: the law of each component given the others, with a chain in each lane.
#pragma once

#include "truncated/implicit.h"
#include "truncated/rows.h"

namespace tmn::TMN_TARGET {

// Minus the precision, without its diagonal. Times the other components, a row of it gives the
// natural mean: the conditional mean over the conditional variance.
class Conditionals {
 public:
  Square couplings;
  double width = 0;  // the mean number of entries that a row's product takes

  void read(const Square& precision) {
    const int64_t size = precision.size;
    couplings.zeros(size);
    bands_.reserve(ceil_div(size, kTile));
    width = 0;
    for (int64_t i = 0; i < size; ++i) {
      Band& band = bands_[i / kTile];
      if (i % kTile == 0) band = {i, i};
      for (int64_t j = 0; j < size; ++j) {
        const double scale = sqrt(precision[i][i] * precision[j][j]);
        if (i == j || abs(precision[i][j]) < truncated_tuning::kFaintCoupling * scale) continue;
        couplings[i][j] = -precision[i][j];
        band = {min(band.begin, j), max(band.end, j + 1)};
      }
      width += double(band.end - band.begin) / double(size);
    }
  }

  // Adds the products of x with a tile of rows.
  TMN_INLINE void add_products(int64_t top, const Broad* x, Broad (&sums)[kTile]) const {
    const Band band = bands_[top / kTile];
    tile_product(couplings[top], couplings.stride, 1, x, band.begin, band.end, sums);
  }

 private:
  struct Band {
    int64_t begin, end;
  };

  Buffer<Band> bands_;  // outside which a tile's rows are 0
};

// The value of place_at, for less. In an interval of width w it is off by 1e-14 / w of that.
TMN_INLINE Broad quantile_in(const Interval<Broad>& x, Broad u) {
  constexpr double kReach = 30;  // within which the product of a mass and a uniform is normal
  const Folded<Broad> f(x);
  if (any(f.near < -kReach)) return place_at(Interval<Broad>(x), u).value;
  const Broad before = any(f.far > -kInf) ? tail(f.far) : Broad(0);
  const Broad below = fma(select(f.mirrored, 1.0 - u, u), cdf(f.near) - before, before);
  const Broad z = quantile(clamp(below, 1e-300, 1 - 0x1p-53));
  return select(f.mirrored, -z, z);
}

}  // namespace tmn::TMN_TARGET
