// The shape of a small box: how near its matrix is to singular, and its point nearest the mean.
//
// Distances are Mahalanobis's. With D the squared distance to the box, P <= exp(-D / 2).
#pragma once

#include "problem/small_box.h"

namespace tmn::TMN_TARGET {

// The variance of each component given all the others, for two or more components.
struct ResidualVariances {
  V of[kMaxQuadrature];
  V least;

  explicit ResidualVariances(const Box& box);
};

// D, which is infinite if the box is empty or misses the range of a singular matrix.
V squared_distance(const Box& box, M active);

// The same for a pair whose 1 - r^2 is positive, and is 1 / inverse_variance.
TMN_INLINE V squared_distance_of_pair(const Box& box, V inverse_variance) {
  V least = kInf;
  for (int i = 0; i < 2; ++i) {
    const V end = clamp(V(0), box.x[i].low, box.x[i].high), mean = box.r[0].high * end;
    const V gap = clamp(mean, box.x[1 - i].low, box.x[1 - i].high) - mean;
    least = min(end * end + gap * gap * inverse_variance, least);
  }
  return least;
}

struct NearestPoint {
  V squared_distance;
  V point[kMaxQuadrature];
  V multiplier[kMaxQuadrature];  // Lagrange's: point = R multiplier, and 0 where no limit binds
};

NearestPoint nearest_point(const Box& box, M active);

// Makes infinite each limit that excludes only points at a squared distance above `reach`.
void drop_limits_beyond(V reach, M active, Box& box);

}  // namespace tmn::TMN_TARGET
