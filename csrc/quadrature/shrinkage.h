// Four to six components with a singular or nearly singular matrix R, to an absolute error.
//
// Gassmann's path leaves the other components as singular as they are, and its integrand then has
// kinks. Along (1 - t) I + t R every eigenvalue is at least 1 - t, so Plackett's integrand is
// smooth in log(1 - t). The price is a term for every pair. `depth` is -log of the error allowed.
#pragma once

#include "quadrature/path.h"

namespace tmn::TMN_TARGET {

// t as a function of v in [0, length], which puts both singular matrices on its line at infinity.
template <int Size>
class ShrinkagePath {
 public:
  struct Point {
    V t, speed;  // the second is dt/dv
  };

  explicit ShrinkagePath(const PathBox<Size>& box) {
    V variances[Size], inverse_trace = 0;
    residual_variances(box.r, variances);
    for (const V& variance : variances) inverse_trace += 1.0 / max(variance, V(1e-13));
    least_ = 1.0 / inverse_trace;
    length = log_in_range(Size * inverse_trace);
  }
  TMN_INLINE Point at(V v) const {
    const V decay = exp_in_range(-v), inverse = 1.0 / fma(decay, Size - 1, 1.0 - least_);
    return {(1.0 - decay) * inverse, decay * (Size - least_) * inverse * inverse};
  }

  V length;

 private:
  V least_;  // no eigenvalue is below it, nor above Size
};

template <int Size>
TMN_INLINE V independent_prob(const PathBox<Size>& box) {
  V product = 1;
  for (int i = 0; i < Size; ++i) {
    product *= interval_sum(box.low[i], box.high[i], any(box.low[i] > -kInf)).value;
  }
  return product;
}

template <int Size>
V shrinkage_prob(PathBox<Size>& box, M active, V depth);

// dP/dv of a folded box. `magnitude` gains the terms' sizes, were the other components certain.
template <int Size>
TMN_OUTLINE V shrinkage_slope(const PathBox<Size>& box, typename ShrinkagePath<Size>::Point point,
                              M active, V depth, V& magnitude) {
  constexpr int kInner = Size - 2;
  const V t = point.t, reach = sqrt(2.0 * depth);
  V slope = 0;
  for (int i = 1; i < Size; ++i) {
    for (int j = 0; j < i; ++j) {
      const V full = box.r[pair(i, j)], rho = t * full;
      const V inverse_sd = inverse_sqrt(max(fma(-rho, rho, 1), V(1e-30)));
      const V factor = (0.5 / kPi) * point.speed * full * inverse_sd;
      const auto other = [&](int a) { return a + (a >= j) + (a + 1 >= i); };
      V on_j[kInner + 1], on_i[kInner + 1], scale[kInner + 1], inner_r[pairs(kInner) + 1];
      bool conditioned = false;
      for (int corner = 0; corner < 4; ++corner) {
        const V x = corner & 1 ? box.low[j] : box.high[j],
                z = corner & 2 ? box.low[i] : box.high[i];
        const V y = fma(-rho, x, z) * inverse_sd, square = fma(x, x, y * y);
        const M counts = active & (square < reach * reach);
        if (!any(counts)) continue;
        for (int a = 0; a < kInner && !conditioned; ++a) {
          on_j[a] = t * box.r[pair(j, other(a))];
          on_i[a] = fma(-rho, on_j[a], t * box.r[pair(i, other(a))]) * inverse_sd;
          const V variance = fma(-on_i[a], on_i[a], fma(-on_j[a], on_j[a], 1));
          scale[a] = inverse_sqrt(max(variance, V(1e-17)));
          for (int b = 0; b < a; ++b) {
            const V whole = t * box.r[pair(other(a), other(b))];
            const V covariance = fma(-on_i[a], on_i[b], fma(-on_j[a], on_j[b], whole));
            inner_r[pair(a, b)] = clamp(covariance * scale[a] * scale[b], -1, 1);
          }
        }
        conditioned = true;
        V term = select(counts, factor * exp_in_range(-0.5 * square), 0);
        magnitude += abs(term);
        if constexpr (kInner > 0) {
          PathBox<kInner> inner;
          for (int a = 0; a < kInner; ++a) {
            const V mean = select(counts, fma(on_j[a], x, on_i[a] * y), 0);
            inner.low[a] = (box.low[other(a)] - mean) * scale[a];
            inner.high[a] = (box.high[other(a)] - mean) * scale[a];
          }
          if constexpr (kInner == 1) {
            term *= independent_prob(inner);
          } else {
            for (int k = 0; k < pairs(kInner); ++k) inner.r[k] = inner_r[k];
            term *= shrinkage_prob(inner, counts, clamp(depth + log(abs(term)), 2, 34));
          }
        }
        slope += corner % 3 ? -term : term;
      }
    }
  }
  return slope;
}

// The probabilities inside the integrand, with lanes across its nodes.
template <int Size>
V shrinkage_prob(PathBox<Size>& box, M active, V depth) {
  fold(box);
  // Near a singular matrix most components are far inside or far outside their limits.
  V uncertain = 0;
  for (int i = 0; i < Size; ++i) {
    const M within_reach = box.high[i] * box.high[i] < 2.0 * depth;
    active = active & (within_reach | (box.high[i] > 0.0));
    uncertain += select(within_reach, V(1), V(0));
  }
  active = active & (uncertain > 1.0);
  const V start = independent_prob(box);
  if (!any(active)) return start;
  const ShrinkagePath<Size> path(box);
  const Legendre rule((4.0 + 4.8 * path.length) * (0.1 + depth * (1. / 36)), active, 96);
  V sum = 0, magnitude = 0;
  for (int node = 0; node < rule.size(); ++node) {
    const auto point = path.at(path.length * rule.node(node));
    sum = fma(rule.weight(node), shrinkage_slope(box, point, active, depth, magnitude), sum);
  }
  return fma(sum, path.length, start);
}

struct AbsoluteSum {
  double value, error;
};

// `row` is the same in every lane.
template <int Size>
AbsoluteSum shrinkage_row(PathBox<Size>& row, const Runtime& runtime) {
  constexpr int kNodes = tables::kPanelSize, kLevel = level_of(kNodes), kMostPanels = 16;
  fold(row);
  double tightest = 0;
  for (int i = 0; i < Size; ++i) tightest = min(row.high[i][0], tightest);
  const double depth = 35 + 0.5 * tightest * tightest, allowed = exp(-depth);
  if (depth > 600) return {0, kInf};
  const ShrinkagePath<Size> path(row);
  AbsoluteSum total{independent_prob(row)[0], 20 * allowed};
  total.error += 1e-15 * total.value;
  double from = 0, longest = 6;
  for (int panel = 0; panel < kMostPanels; ++panel) {
    const double left = path.length[0] - from;
    const double length = left <= longest ? left : min(longest, left / 2);
    V sum = 0, even = 0, odd = 0, size = 0, round_off = 0;
    for (int first = 0; first < kNodes; first += kLanes) {
      runtime.poll();
      const V node = V::generate([&](int lane) { return kLegendre.nodes[first + lane][kLevel]; });
      const V weight =
          V::generate([&](int lane) { return kLegendre.weights[first + lane][kLevel]; });
      const auto point = path.at(fma(node, length, from));
      V magnitude = 0;
      const V slope = shrinkage_slope(row, point, V::first_lanes(kLanes), depth, magnitude);
      sum = fma(slope, weight, sum), size = fma(magnitude, weight, size);
      even = fma(slope, V::load(tables::kPanelEven + first), even);
      odd = fma(slope, V::load(tables::kPanelOdd + first), odd);
      // The conditional variances, of the order of the speed, are differences from 1.
      round_off = fma(magnitude * weight, 3e-15 + 2e-16 / point.speed, round_off);
    }
    const double floor = length * lane_sum(round_off);
    const double doubt =
        length * panel_error(lane_sum(size), abs(lane_sum(even)) + abs(lane_sum(odd)));
    if (doubt > max(total.error, floor) * 10) {
      longest = length / 2;
      continue;
    }
    total.value += length * lane_sum(sum), total.error += floor + max(doubt, 0.0);
    if (length == left) return total;
    from += length, longest *= 1.5;
  }
  return {total.value, kInf};
}

TMN_OUTLINE AbsoluteSum shrinkage(const Box& row, const Runtime& runtime) {
  return with_size<4>(row.m, [&](auto tag) {
    PathBox<tag.kSize> path(row);
    return shrinkage_row(path, runtime);
  });
}

}  // namespace tmn::TMN_TARGET
