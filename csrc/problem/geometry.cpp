// If the mean is outside the box, the nearest point lies on one of the limits c_i that exclude it:
//
//   D(box) = min over those i of  c_i^2 + D(the other components, given X_i = c_i).
//
// The recursion has at most m! / 2 leaves. Unlike an active-set method it fills the lanes, cannot
// cycle, and keeps the double-double correlations that a nearly singular matrix needs.
#include "problem/geometry.h"

#include "problem/fixed_box.h"

namespace tmn::TMN_TARGET {
namespace {

// Round-off must not cut a point off a singular box where more limits meet than its rank.
V slack_at(V value) { return 1e-14 * abs(value); }

V nearest_end(const Interval<V>& x) { return clamp(V(0), x.low, x.high); }

struct NearestFace {
  V squared_distance;
  V component;  // -1 if the box holds the mean, or is out of reach
};

NearestFace nearest_face(const Box& box, M active) {
  M holds_mean = all_lanes(), occupied = all_lanes();
  for (int i = 0; i < box.m; ++i) {
    holds_mean = holds_mean & (nearest_end(box.x[i]) == 0.0);
    occupied = occupied & (box.x[i].width > 0.0);
  }
  NearestFace best{select(holds_mean & occupied, V(0), V(kInf)), -1};
  for (int i = 0; i < box.m; ++i) {
    const V end = nearest_end(box.x[i]);
    const M candidate = active & occupied & ~(end == 0.0) & (end * end < best.squared_distance);
    if (!any(candidate)) continue;
    V distance = end * end;
    if (box.m > 1) {
      Conditional rest(box, i);
      distance += squared_distance(rest.at(end, slack_at(end)), candidate);
    }
    const M nearer = candidate & (distance < best.squared_distance);
    best = {select(nearer, distance, best.squared_distance), select(nearer, i, best.component)};
  }
  return best;
}

}  // namespace

ResidualVariances::ResidualVariances(const Box& box) : least(1) {
  with_size(box.m, [&](auto tag) { FixedBox<tag.kSize>(box).residual_variances(of); });
  for (int i = 0; i < box.m; ++i) {
    of[i] = select(of[i] > 0.0, of[i], 0);
    least = min(least, of[i]);
  }
}

V squared_distance(const Box& box, M active) {
  if (box.m != 2) return nearest_face(box, active).squared_distance;
  const V variance = unexplained(box.r[0]).high;
  const M regular = (variance > 0.0) & (box.x[0].width > 0.0) & (box.x[1].width > 0.0);
  const V distance = squared_distance_of_pair(box, 1.0 / variance);
  if (!any(active & ~regular)) return distance;
  return select(regular, distance, nearest_face(box, active & ~regular).squared_distance);
}

NearestPoint nearest_point(const Box& box, M active) {
  const NearestFace face = nearest_face(box, active);
  NearestPoint nearest{face.squared_distance, {}, {}};
  for (int i = 0; i < box.m; ++i) {
    const M binds = active & (face.component == i);
    if (!any(binds)) continue;
    const auto put = [&](int k, V point, V multiplier) {
      nearest.point[k] = select(binds, point, nearest.point[k]);
      nearest.multiplier[k] = select(binds, multiplier, nearest.multiplier[k]);
    };
    const V end = nearest_end(box.x[i]);
    Conditional rest(box, i);
    const NearestPoint inner = nearest_point(rest.at(end, slack_at(end)), binds);
    V own_multiplier = end;
    for (int j = 0; j < box.m - 1; ++j) {
      const V inverse_sd = rest.inverse_sd[j], multiplier = inner.multiplier[j] * inverse_sd;
      const V deviation = select(inverse_sd > 0.0, inner.point[j] / inverse_sd, 0);
      put(rest.other(j), fma(rest.slope(j).high, end, deviation), multiplier);
      own_multiplier -= rest.slope(j).high * multiplier;
    }
    put(i, end, own_multiplier);
  }
  return nearest;
}

// Each limit is judged without those dropped before it: two may each make the other needless.
void drop_limits_beyond(V reach, M active, Box& box) {
  for (int i = 0; i < box.m; ++i) {
    M lower = Folded<V>(box.x[i]).mirrored;
    for (int end = 0; end < 2; ++end) {
      const Interval<V> x = box.x[i];
      const V limit = select(lower, x.low, x.high);
      const M finite = active & is_finite(limit);
      if (any(finite)) {
        const Interval<V> below{-kInf, limit, kInf}, above{limit, kInf, kInf};
        box.x[i] = select(lower, below, above);
        const M needless = finite & (squared_distance(box, finite) > reach);
        const Interval<V> widened{select(lower, -kInf, x.low), select(lower, x.high, kInf), kInf};
        box.x[i] = select(needless, widened, x);
      }
      lower = ~lower;
    }
  }
}

}  // namespace tmn::TMN_TARGET
