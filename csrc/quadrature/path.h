// The fast rule: integration along a path of correlation matrices.
//
// Plackett's identity (1954) makes dP/dr_ij the density of the pair (i, j) at the corners of the
// box, times the probability of the other m - 2 components. Growing one component's correlations
// from zero gives Drezner and Wesolowsky's rule for m = 2, Genz's (2004, equation 14) for m = 3
// and Gassmann's recursion (2003) above. The terms have both signs, so the error is absolute.
#pragma once

#include "math/legendre.h"
#include "quadrature/standard_box.h"

namespace tmn::TMN_TARGET {

struct PathSum {
  V value;
  V magnitude;  // the sum of the absolute terms, which scales the round-off
  V outside;    // 1 - value, which keeps its digits as the value nears 1
};

struct Effort {
  double scale;  // multiplies every node count
  int most;
  const Runtime& runtime;
};

template <int Size>
struct PathBox {
  V low[Size], high[Size], r[pairs(Size) + (Size == 1)];

  PathBox() = default;
  TMN_INLINE explicit PathBox(const Box& box) {
    for (int i = 0; i < Size; ++i) low[i] = box.x[i].low, high[i] = box.x[i].high;
    for (int k = 0; k < pairs(Size); ++k) r[k] = box.r[k].high;
  }
};

// The variance of each component given all the others: the diagonal of the inverse, by sweeping.
template <int Size>
TMN_INLINE void residual_variances(const V* r, V (&variances)[Size]) {
  V a[pairs(Size + 1)];
  TMN_UNROLL for (int i = 0; i < Size; ++i) {
    TMN_UNROLL for (int j = 0; j <= i; ++j) a[entry_of(i, j)] = i == j ? V(1) : r[pair(i, j)];
  }
  TMN_UNROLL for (int k = 0; k < Size; ++k) {
    const V inverse = 1.0 / max(a[entry_of(k, k)], V(1e-17));
    TMN_UNROLL for (int i = 0; i < Size; ++i) {
      if (i == k) continue;
      const V ratio = a[entry_of(i, k)] * inverse;
      TMN_UNROLL for (int j = 0; j <= i; ++j) {
        if (j != k) a[entry_of(i, j)] -= ratio * a[entry_of(j, k)];
      }
    }
    TMN_UNROLL for (int i = 0; i < Size; ++i) a[entry_of(i, k)] *= inverse;
    a[entry_of(k, k)] = -inverse;
  }
  TMN_UNROLL for (int i = 0; i < Size; ++i) variances[i] = -1.0 / a[entry_of(i, i)];
}

// Mirrors the components so that `high` is the finite limit of a one-sided interval.
template <int Size>
TMN_INLINE void fold(PathBox<Size>& box) {
  V sign[Size];
  TMN_UNROLL for (int i = 0; i < Size; ++i) {
    const Folded<V> f({box.low[i], box.high[i], 0});
    sign[i] = select(f.mirrored, V(-1), V(1));
    box.high[i] = clamp(f.near, -40, 40);
    box.low[i] = select(f.far > -40.0, f.far, -kInf);
    TMN_UNROLL for (int j = 0; j < i; ++j) box.r[pair(i, j)] *= sign[i] * sign[j];
  }
}

TMN_INLINE PathSum interval_sum(V low, V high, bool two_sided) {
  const V q_high = tail(high);
  const M left = high < 0.0;
  const V below_high = select(left, q_high, 1.0 - q_high);
  const V above_high = select(left, 1.0 - q_high, q_high);
  if (!two_sided) return {below_high, below_high, above_high};
  const V q_low = tail(low);
  const M right = low > 0.0;
  return {select(right, q_low - q_high, below_high - q_low),
          select(right, q_high, below_high) + q_low,
          above_high + select(right, 1.0 - q_low, q_low)};
}

TMN_INLINE PathSum combine(const PathSum& a, const PathSum& b, V integral, V magnitude) {
  return {fma(a.value, b.value, integral), fma(a.magnitude, b.magnitude, magnitude),
          fma(a.value, b.outside, a.outside) - integral};
}

// Two components. With x = tan(asin(r) / 2), one division replaces the sines, and the exponent
// splits into (h - k)^2 and hk parts that do not cancel as r nears 1.
class PairRule {
 public:
  struct Node {
    V on_gap, on_product, weight;
  };

  TMN_INLINE PairRule(V rho, M active, const Effort& effort)
      : end_(rho / (1.0 + sqrt(max((1.0 - rho) * (1.0 + rho), V(1e-30))))),
        rule_(effort.scale * (3.6 + 13.8 * end_ * inverse_sqrt(1.0 - end_)), active, effort.most) {}

  TMN_INLINE int size() const { return rule_.size(); }
  TMN_INLINE V length() const { return end_ * (1 / kPi); }
  TMN_INLINE Node operator[](int node) const {
    const V x = end_ * rule_.node(node), rest = 1.0 - x;
    const V u = fma(x, x, 1), d = fma(-x, x, 1), d2 = d * d, q = 1.0 / (d2 * u), common = u * u * q;
    return {common * u, common * (rest * rest), rule_.weight(node) * d2 * q};
  }

 private:
  V end_;
  Legendre rule_;
};

// A PairRule's nodes, kept for the rows that share its correlation.
class PairNodes {
 public:
  TMN_INLINE const PairNodes& at(V rho, const Effort& effort) {
    if (size_ == 0) {
      const PairRule rule(rho, V::first_lanes(kLanes), effort);
      size_ = rule.size(), length_ = rule.length();
      for (int node = 0; node < size_; ++node) nodes_[node] = rule[node];
    }
    return *this;
  }
  TMN_INLINE int size() const { return size_; }
  TMN_INLINE V length() const { return length_; }
  TMN_INLINE const PairRule::Node& operator[](int node) const { return nodes_[node]; }

 private:
  int size_ = 0;
  V length_;
  PairRule::Node nodes_[64];
};

template <class Rule>
TMN_INLINE PathSum pair_sum(PathBox<2>& box, M active, const Rule& rule) {
  fold(box);
  const V sign = select(box.r[0] < 0.0, V(-1), V(1));
  const bool two_sided[2] = {any(active & (box.low[0] > -kInf)),
                             any(active & (box.low[1] > -kInf))};
  V integral = 0, magnitude = 0;
  for (int first = 0; first <= two_sided[0]; ++first) {
    for (int second = 0; second <= two_sided[1]; ++second) {
      const V h = first ? box.low[0] : box.high[0], k = sign * (second ? box.low[1] : box.high[1]);
      const V gap = -0.5 * (h - k) * (h - k), product = -h * k;
      V sum = 0;
      for (int node = 0; node < rule.size(); ++node) {
        const PairRule::Node& at = rule[node];
        const V exponent = fma(gap, at.on_gap, product * at.on_product);
        sum = fma(at.weight, exp_in_range(max(exponent, V(-700))), sum);
      }
      sum = select(is_finite(gap), sum * rule.length(), 0);
      integral += first == second ? sum : -sum;
      magnitude += sum;
    }
  }
  return combine(interval_sum(box.low[0], box.high[0], two_sided[0]),
                 interval_sum(box.low[1], box.high[1], two_sided[1]), sign * integral, magnitude);
}

TMN_INLINE PathSum path_sum(PathBox<2>& box, M active, const Effort& effort) {
  return pair_sum(box, active, PairRule(min(abs(box.r[0]), V(1)), active, effort));
}

// Moves the component that the others explain least to the end; gives its multiple correlation.
template <int Size>
TMN_INLINE V choose_pivot(PathBox<Size>& box) {
  constexpr int kLast = Size - 1;
  V variances[Size];
  residual_variances(box.r, variances);
  TMN_UNROLL for (int i = 0; i < kLast; ++i) {
    const M better = variances[i] > variances[kLast];
    swap_where(better, variances[i], variances[kLast]);
    swap_where(better, box.low[i], box.low[kLast]);
    swap_where(better, box.high[i], box.high[kLast]);
    TMN_UNROLL for (int j = 0; j < kLast; ++j) {
      if (j != i) swap_where(better, box.r[pair(i, j)], box.r[pair(kLast, j)]);
    }
  }
  return sqrt(1.0 - clamp(variances[kLast], 1e-12, 0.999));
}

// Three or more. The path scales the pivot's correlations by t, and would turn singular at
// t = 1 / R. Nodes are even in v = atanh(t R), so their number grows only as log(1 - R).
template <int Size>
TMN_OUTLINE PathSum path_sum(PathBox<Size>& box, M active, const Effort& effort) {
  constexpr int kPivot = Size - 1, kInner = Size - 2;
  fold(box);
  const V multiple = choose_pivot(box), inverse_multiple = 1.0 / multiple;
  const V end = 0.5 * log_in_range((1.0 + multiple) / (1.0 - multiple));
  const Legendre rule(effort.scale * (3.7 + 8.6 * end), active, effort.most);
  bool two_sided[Size];
  for (int i = 0; i < Size; ++i) two_sided[i] = any(active & (box.low[i] > -kInf));

  V integral = 0, magnitude = 0;
  for (int node = 0; node < rule.size(); ++node) {
    if (Size > 5) effort.runtime.poll();
    const V decay = exp_in_range(-2.0 * end * rule.node(node)), inverse = 1.0 / (1.0 + decay);
    const V t = (1.0 - decay) * inverse * inverse_multiple;
    const V weight = rule.weight(node) * decay * inverse * inverse;
    TMN_UNROLL for (int j = 0; j < kPivot; ++j) {
      // Condition on component j, then on what j leaves of the pivot.
      const V full = box.r[pair(kPivot, j)], rho = t * full;
      const V inverse_sd = inverse_sqrt(max(fma(-rho, rho, 1), V(1e-30)));
      V on_j[kInner], on_pivot[kInner], scale[kInner], inner_r[pairs(kInner) + 1];
      TMN_UNROLL for (int a = 0; a < kInner; ++a) {
        const int k = a + (a >= j);
        on_j[a] = box.r[pair(j, k)];
        on_pivot[a] = t * fma(-full, on_j[a], box.r[pair(kPivot, k)]) * inverse_sd;
        const V variance = fma(-on_pivot[a], on_pivot[a], fma(-on_j[a], on_j[a], 1));
        scale[a] = inverse_sqrt(max(variance, V(1e-30)));
        TMN_UNROLL for (int b = 0; b < a; ++b) {
          const V covariance =
              fma(-on_pivot[a], on_pivot[b], fma(-on_j[a], on_j[b], box.r[pair(k, b + (b >= j))]));
          inner_r[pair(a, b)] = covariance * scale[a] * scale[b];
        }
      }
      const V factor = weight * full * inverse_sd;
      for (int side_j = 0; side_j <= two_sided[j]; ++side_j) {
        for (int side_pivot = 0; side_pivot <= two_sided[kPivot]; ++side_pivot) {
          const V x = side_j ? box.low[j] : box.high[j];
          const V y = fma(-rho, x, side_pivot ? box.low[kPivot] : box.high[kPivot]) * inverse_sd;
          const V exponent = -0.5 * fma(x, x, y * y);
          const M counts = active & (exponent > -700.0);
          if (Size > 3 && !any(counts)) continue;
          PathBox<kInner> inner;
          TMN_UNROLL for (int a = 0; a < kInner; ++a) {
            const V mean = fma(on_j[a], x, on_pivot[a] * y);
            inner.low[a] = (box.low[a + (a >= j)] - mean) * scale[a];
            inner.high[a] = (box.high[a + (a >= j)] - mean) * scale[a];
          }
          PathSum rest;
          if constexpr (kInner == 1) {
            rest = interval_sum(inner.low[0], inner.high[0], two_sided[j == 0]);
          } else {
            for (int k = 0; k < pairs(kInner); ++k) inner.r[k] = inner_r[k];
            rest = path_sum(inner, counts, effort);
          }
          const V term = (side_j == side_pivot ? factor : -factor) * exp_in_range(exponent);
          integral = select(counts, fma(term, rest.value, integral), integral);
          magnitude = select(counts, fma(abs(term), rest.magnitude, magnitude), magnitude);
        }
      }
    }
  }
  PathBox<kPivot> others;
  for (int i = 0; i < kPivot; ++i) others.low[i] = box.low[i], others.high[i] = box.high[i];
  for (int k = 0; k < pairs(kPivot); ++k) others.r[k] = box.r[k];
  const V jacobian = (2 / kPi) * end * inverse_multiple;
  return combine(interval_sum(box.low[kPivot], box.high[kPivot], two_sided[kPivot]),
                 path_sum(others, active, effort), jacobian * integral, jacobian * magnitude);
}

template <int Size>
struct SizeTag {
  static constexpr int kSize = Size;
};

// body(SizeTag<m>), for 2 <= m <= kMaxQuadrature.
template <int Size = 2, class F>
TMN_INLINE auto with_size(int m, F body) {
  if constexpr (Size < kMaxQuadrature) {
    if (m > Size) return with_size<Size + 1>(m, body);
  }
  return body(SizeTag<Size>{});
}

TMN_OUTLINE PathSum gassmann(const Box& box, M active, const Effort& effort,
                             PairNodes* kept = nullptr) {
  return with_size(box.m, [&](auto tag) {
    PathBox<tag.kSize> path(box);
    if constexpr (tag.kSize == 2) {
      if (kept) return pair_sum(path, active, kept->at(abs(path.r[0]), effort));
    }
    return path_sum(path, active, effort);
  });
}

// How far the matrix is from singular: the least variance of a component given the others.
TMN_OUTLINE V least_residual_variance(const Box& box) {
  return with_size(box.m, [&](auto tag) {
    V r[pairs(tag.kSize)], variances[tag.kSize], least = 1;
    for (int k = 0; k < pairs(tag.kSize); ++k) r[k] = box.r[k].high;
    residual_variances(r, variances);
    for (const V& variance : variances) least = min(least, select(variance > 0.0, variance, 0));
    return least;
  });
}

}  // namespace tmn::TMN_TARGET
