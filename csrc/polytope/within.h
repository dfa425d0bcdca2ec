// One draw of the standard normal on an interval, however far out or narrow.
#pragma once

#include "math/normal.h"

namespace tmn::TMN_TARGET::polytope {

// Beyond these, a difference of two tails underflows or loses its digits.
constexpr double kDeep = -30, kNarrow = 1e-7;

template <class T>
TMN_OUTLINE void draw_delicate(const Interval<T>& x, T share, typename T::Flags lanes, T& z,
                               T& log_p) {
  for_lanes(lanes, [&](int lane) {
    const double low = x.low[lane], high = x.high[lane], width = x.width[lane];
    const double own = log_p.at(lane) = log_mass<Slim>({low, high, width})[0];
    if (width * max(-high, 1.0) < 1e-5) {
      z.at(lane) = high - (1 - share[lane]) * width;
      return;
    }
    const double below = log_mass<Slim>({-kInf, high, kInf})[0];
    const double rest = log1p(Slim(-(1 - share[lane]) * exp(min(own - below, 0.0))))[0];
    z.at(lane) = log_quantile(Slim(below + rest))[0];
  });
}

// The quantile of the standard normal on an interval, and the log of its mass.
template <class T>
TMN_INLINE T draw_within(const Interval<T>& x, T share, T& log_p) {
  const Folded<T> f(x);
  share = select(f.mirrored, 1.0 - share, share);
  const T below = any(f.far > -kLinearRange) ? tail(f.far) : 0;
  const T inside = max(cdf(f.near) - below, T(1e-290));
  T z = quantile(min(fma(share, inside, below), T(1 - 1e-16)));
  log_p = log_in_range(inside);
  const auto delicate = (f.near < kDeep) | (x.width < kNarrow);
  if (any(delicate)) draw_delicate<T>({f.far, f.near, x.width}, share, delicate, z, log_p);
  z = clamp(z, f.far, f.near);
  return select(f.mirrored, -z, z);
}

}  // namespace tmn::TMN_TARGET::polytope
