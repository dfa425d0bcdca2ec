// The product rule: Gauss-Legendre nodes in every component, for a cell of 3 to 6 components.
//
// Let Q be the inverse of R, c the point of the box nearest the mean, g = Q c and u = x - c. Then
//
//   P = phi(c) integral of prod_i exp(-g_i u_i - Q_ii u_i^2 / 2) prod_{i<j} exp(-Q_ij u_i u_j) du.
//
// Each factor is tabulated once, so a point of the mesh costs one multiply-add. The rule visits no
// corners and its terms are positive, so its error is relative.
//
// Source: Davis and Rabinowitz (1984), section 5.6, for product rules.
#include "math/legendre.h"
#include "problem/fixed_box.h"
#include "quadrature/rules.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace tuning;

// The part of each interval that holds the mass, and the integrand there. A box in each lane.
template <int Size>
class Windows {
 public:
  V precision[pairs(Size + 1)], slope[Size];  // Q and g
  V from[Size], length[Size];                 // in u
  V level[Size], nodes[Size];                 // the Gauss-Legendre rule, and its size
  V log_scale = -Size * kLogSqrt2Pi;          // of phi(c) times the windows' volume
  M usable;

  explicit Windows(const Box& box) : box_(box) {
    invert();
    find_nearest_point();
    regress_on_short_intervals();
    for (int i = 0; i < Size; ++i) {
      open_window(i);
      choose_nodes(i);
      log_scale += log(length[i]) - 0.5 * slope[i] * nearest_[i];
    }
  }

  V work() const {
    V points = 1, entries = 0;
    for (int i = 0; i < Size; ++i) {
      points *= nodes[i];
      for (int j = 0; j < i; ++j) entries += nodes[i] * nodes[j];
    }
    return kMeshWork + kMeshPointWork * points + entries;
  }

 private:
  void read_correlations(V* matrix) const {
    for (int i = 0; i < Size; ++i) {
      for (int j = 0; j <= i; ++j) matrix[entry_of(i, j)] = i == j ? V(1) : box_.r[pair(i, j)].high;
    }
  }

  void invert() {
    read_correlations(precision);
    V determinant = 1;
    for (int k = 0; k < Size; ++k) {
      determinant *= precision[entry_of(k, k)];
      sweep_component<Size>(precision, k, kLeastVariance);
    }
    for (V& entry : precision) entry = -entry;
    log_scale -= 0.5 * log(determinant);
  }

  V slope_at_nearest(int i) const {
    V sum = 0;
    for (int j = 0; j < Size; ++j) sum = fma(precision[entry_of(i, j)], nearest_[j], sum);
    return sum;
  }

  // By coordinate descent, since geometry.h's exact recursion would cost as much as the mesh.
  void find_nearest_point() {
    for (int i = 0; i < Size; ++i) nearest_[i] = clamp(V(0), box_.x[i].low, box_.x[i].high);
    V slope_left = 0;
    for (int round = 0; round < kDescentRounds; ++round) {
      slope_left = 0;
      for (int i = 0; i < Size; ++i) {
        const V curvature = precision[entry_of(i, i)];
        const V best = nearest_[i] - slope_at_nearest(i) / curvature;
        const V next = clamp(best, box_.x[i].low, box_.x[i].high);
        slope_left = fma(abs(next - nearest_[i]), curvature, slope_left);
        nearest_[i] = next;
      }
    }
    usable = slope_left < kMostSlopeLeft;
    for (int i = 0; i < Size; ++i) slope[i] = slope_at_nearest(i);
  }

  void regress_on_short_intervals() {
    read_correlations(given_short_);
    for (int k = 0; k < Size; ++k) {
      V swept[pairs(Size + 1)];
      copy(swept, given_short_, pairs(Size + 1));
      sweep_component<Size>(swept, k, kLeastVariance);
      for (int entry = 0; entry < pairs(Size + 1); ++entry) {
        given_short_[entry] = select(is_short(box_.x[k]), swept[entry], given_short_[entry]);
      }
    }
  }

  // Within the box no g_j u_j is negative. So the log integrand has fallen by |g_i u_i| and by half
  // the square of u_i in sds: either its own, or its residual's on the short intervals.
  void open_window(int i) {
    const Interval<V>& x = box_.x[i];
    V below = 0, above = 0;  // how far the short intervals can move its conditional mean
    for (int j = 0; j < Size; ++j) {
      const M counts = is_short(box_.x[j]);
      const V to_low = given_short_[entry_of(i, j)] * (box_.x[j].low - nearest_[j]);
      const V to_high = given_short_[entry_of(i, j)] * (box_.x[j].high - nearest_[j]);
      below -= select(counts, min(to_low, to_high), 0);
      above += select(counts, max(to_low, to_high), 0);
    }
    const V sd = sqrt(abs(given_short_[entry_of(i, i)]));
    const V alone = distance_to_fall(abs(slope[i]), kProductDepth);
    const V residual = sd * distance_to_fall(abs(slope[i]) * sd, kProductDepth);
    below = select(is_short(x), alone, min(below + residual, alone));
    above = select(is_short(x), alone, min(above + residual, alone));

    const V low = x.low - nearest_[i], high = x.high - nearest_[i];
    const M whole = (low >= -below) & (high <= above);
    from[i] = max(low, -below);
    length[i] = select(whole, x.width, min(high, above) - from[i]);
  }

  // Given the others, a component is normal with the variance 1 / Q_ii. They also move its slope.
  void choose_nodes(int i) {
    const V curvature = precision[entry_of(i, i)], extent = length[i] * sqrt(curvature);
    const V fall = length[i] * (abs(slope[i]) + kSlopeSds * sqrt(max(curvature - 1.0, V(0))));
    const V for_bell = kMeshBell + sqrt(extent * fma(extent, kMeshBellSquare, kMeshBellSlope));
    const V needed = max(for_bell, kMeshFall + kMeshFallSlope * sqrt(fall));
    usable = usable & (needed <= kMostMeshNodes);
    level[i] = 0;
    nodes[i] = tables::kLegendreSizes[0];
    for (int k = 0; k < level_of(kMostMeshNodes); ++k) {
      const M more = needed > tables::kLegendreSizes[k];
      level[i] = select(more, k + 1, level[i]);
      nodes[i] = select(more, tables::kLegendreSizes[k + 1], nodes[i]);
    }
  }

  const Box& box_;
  V nearest_[Size];
  V given_short_[pairs(Size + 1)];  // R with the short intervals' components swept
};

// The tables of one row. Its axes are the components in the order of their numbers of nodes, so
// that the inner loops are the long ones. Entries beyond an axis's nodes have no weight.
template <int Size>
class Mesh {
 public:
  Mesh(const Windows<Size>& windows, int lane) {
    int component[Size];
    for (int i = 0; i < Size; ++i) {
      int axis = i;
      for (; axis > 0 && windows.nodes[component[axis - 1]][lane] > windows.nodes[i][lane]; --axis)
        component[axis] = component[axis - 1];
      component[axis] = i;
    }
    for (int axis = 0; axis < Size; ++axis) {
      tabulate_own(windows, lane, component[axis], axis);
      for (int outer = 0; outer < axis; ++outer) {
        const double precision =
            windows.precision[entry_of(component[axis], component[outer])][lane];
        tabulate_pair(precision, outer, axis);
      }
    }
  }

  double sum() { return lane_sum(sum_from<0>()); }

 private:
  using Values = double[kMostMeshNodes];
  static_assert(kMostMeshNodes % kLanes == 0);

  void tabulate_own(const Windows<Size>& windows, int lane, int i, int axis) {
    const int level = int(windows.level[i][lane]);
    const double slope = windows.slope[i][lane];
    const double half_curvature = 0.5 * windows.precision[entry_of(i, i)][lane];
    nodes_[axis] = tables::kLegendreSizes[level];
    for (int k = 0; k < nodes_[axis]; k += kLanes) {
      const V node = V::generate([&](int next) { return kLegendre.nodes[k + next][level]; });
      const V weight = V::generate([&](int next) { return kLegendre.weights[k + next][level]; });
      const V u = fma(node, windows.length[i][lane], windows.from[i][lane]);
      u.store(u_[axis] + k);
      (weight * exp(-u * fma(u, half_curvature, slope))).store(weights_[0][axis] + k);
    }
  }

  void tabulate_pair(double precision, int outer, int inner) {
    for (int k = 0; k < nodes_[outer]; ++k) {
      const V slope = -precision * u_[outer][k];
      for (int j = 0; j < nodes_[inner]; j += kLanes) {
        exp(slope * V::load(u_[inner] + j)).store(pairs_[pair(outer, inner)][k] + j);
      }
    }
  }

  // The sum over the axes from `Axis` on, given a node of each axis before it.
  template <int Axis>
  TMN_INLINE V sum_from() {
    if constexpr (Axis == Size - 2) {
      return sum_of_last_two();
    } else {
      V total = 0;
      for (int k = 0; k < nodes_[Axis]; ++k) {
        for (int inner = Axis + 1; inner < Size; ++inner) {
          const double *before = weights_[Axis][inner], *factors = pairs_[pair(Axis, inner)][k];
          for (int j = 0; j < nodes_[inner]; j += kLanes) {
            (V::load(before + j) * V::load(factors + j)).store(weights_[Axis + 1][inner] + j);
          }
        }
        total = fma(sum_from<Axis + 1>(), weights_[Axis][Axis][k], total);
      }
      return total;
    }
  }

  // Every rule has an even number of nodes, and two sums overlap in the processor.
  TMN_INLINE V sum_of_last_two() const {
    constexpr int kOuter = Size - 2, kInner = Size - 1;
    const double *outer = weights_[kOuter][kOuter], *inner = weights_[kOuter][kInner];
    const Values* factors = pairs_[pair(kOuter, kInner)];
    V total = 0;
    for (int j = 0; j < nodes_[kInner]; j += kLanes) {
      V even = 0, odd = 0;
      for (int k = 0; k < nodes_[kOuter]; k += 2) {
        even = fma(V::load(factors[k] + j), outer[k], even);
        odd = fma(V::load(factors[k + 1] + j), outer[k + 1], odd);
      }
      total = fma(even + odd, V::load(inner + j), total);
    }
    return total;
  }

  int nodes_[Size];
  alignas(64) Values u_[Size];
  // [a][i]: axis i's weights times its own factor and its pairs with the axes before a
  alignas(64) Values weights_[Size - 1][Size];
  alignas(64) Values pairs_[pairs(Size)][kMostMeshNodes];
};

template <int Size>
TMN_OUTLINE LogProb integrate(const Box& box, M& active, V most_work) {
  const Windows<Size> windows(box);
  active = active & windows.usable & (windows.work() < most_work);
  V sum = 1;
  for_lanes(active, [&](int lane) { sum.at(lane) = Mesh<Size>(windows, lane).sum(); });
  const V log_p = windows.log_scale + log(sum);
  active = active & is_finite(log_p);
  return {log_p, kProductError + kProductRoundOff * abs(log_p)};
}

}  // namespace

LogProb product(const Box& box, M& active, V most_work) {
  return with_size<3>(box.m,
                      [&](auto tag) { return integrate<tag.kSize>(box, active, most_work); });
}

}  // namespace tmn::TMN_TARGET
