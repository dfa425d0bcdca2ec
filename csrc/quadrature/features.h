// Where the integrand of nested.h turns sharply, so that its panels can end there.
#pragma once

#include "quadrature/standard_box.h"

namespace tmn::TMN_TARGET {

// A value of the pivot, less an origin, where the integrand turns within about `width`.
struct Feature {
  double place, width;
};

class Features {
 public:
  // For five other components: their limits, and the corners of their pairs and triples.
  static constexpr int kMost = 2 * 5 + 8 * pairs(5) + 8 * 10;
  static_assert(kMaxQuadrature <= 6);

  Features(const Box& row, const Conditional& rest, double origin)
      : row_(row), rest_(rest), origin_(origin) {
    find_all();
  }
  const Feature* begin() const { return found_; }
  const Feature* end() const { return found_ + count_; }

 private:
  // Steps, where another component's limit meets its conditional mean, and ridges, where the
  // active limit passes from one component to another.
  void find_all() {
    for (int j = 0; j < row_.m - 1; ++j) {
      const Interval<V>& x = row_.x[rest_.other(j)];
      const double scale = rest_.inverse_sd[j][0], slope = rest_.slope(j).high[0];
      const double limits[] = {x.low[0], x.high[0]};
      for (const double limit : limits) add(limit, slope, scale > 0 ? 1 / scale : 0);
      for (int k = 0; k < row_.m - 1; ++k) {
        if (k == j) continue;
        const Interval<V>& y = row_.x[rest_.other(k)];
        const double r = rest_.correlation(j, k).high[0], pull = r * rest_.inverse_sd[k][0];
        const double sd = sqrt(max(1 - r * r, 0.0)), others[] = {y.low[0], y.high[0]};
        for (const double limit : limits) {
          for (const double other : others) {
            add(limit * scale - other * pull, slope * scale - rest_.slope(k).high[0] * pull, sd);
          }
        }
      }
      for (int k = 0; k < j; ++k) {
        for (int l = 0; l < k; ++l) find_meetings({j, k, l});
      }
    }
  }

  // Where the limits of three nearly dependent components meet in one point. Their dependence is
  // the largest column of the adjugate.
  void find_meetings(const int (&three)[3]) {
    double r[3], weights[3];
    int free = 0;
    for (int a = 0; a < 3; ++a) {
      r[a] = rest_.correlation(three[(a + 1) % 3], three[(a + 2) % 3]).high[0];
      if (abs(r[a]) < abs(r[free])) free = a;
    }
    const int b = (free + 1) % 3, c = (free + 2) % 3;
    weights[free] = 1 - r[free] * r[free];
    weights[b] = r[b] * r[free] - r[c], weights[c] = r[c] * r[free] - r[b];
    const double determinant = weights[free] + weights[b] * r[c] + weights[c] * r[b];
    for (int corner = 0; corner < 8; ++corner) {
      double offset = 0, slope = 0;
      for (int a = 0; a < 3; ++a) {
        const Interval<V>& x = row_.x[rest_.other(three[a])];
        const double weight = weights[a] * rest_.inverse_sd[three[a]][0];
        offset += weight * (corner >> a & 1 ? x.low[0] : x.high[0]);
        slope += weight * rest_.slope(three[a]).high[0];
      }
      add(offset, slope, sqrt(max(determinant * weights[free], 0.0)));
    }
  }

  void add(double offset, double slope, double sd) {
    const double place = offset / slope - origin_;
    if (is_finite(place)) found_[count_++] = {place, sd / abs(slope)};
  }

  const Box& row_;
  const Conditional& rest_;
  const double origin_;
  Feature found_[kMost];
  int count_ = 0;
};

}  // namespace tmn::TMN_TARGET
