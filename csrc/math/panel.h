// A 32-point Gauss-Legendre rule on [0, 1] that estimates its own error, from the two highest
// Legendre coefficients of its samples.
#pragma once

#include "math/legendre.h"

namespace tmn::TMN_TARGET {

// A panel's rule is exact to twice the degree of the `last` Legendre coefficients that its samples
// show, so the error of their `mean` is about the square of those.
template <class T>
TMN_INLINE T panel_error(T mean, T last) {
  return last * min(30.0 * last / mean, T(1));
}

// kLanes nodes or weights of the rule at `level`, from node `first` on.
TMN_INLINE V nodes_from(int first, int level) {
  return V::generate([&](int lane) { return kLegendre.nodes[first + lane][level]; });
}
TMN_INLINE V weights_from(int first, int level) {
  return V::generate([&](int lane) { return kLegendre.weights[first + lane][level]; });
}

class PanelSum {
 public:
  static constexpr int kNodes = tables::kPanelSize, kLevel = level_of(kNodes);

  V mean = 0;

  static TMN_INLINE double node(int k) { return kLegendre.nodes[k][kLevel]; }

  // With an integral in each lane: the integrands at node k.
  TMN_INLINE void add_node(int k, V values) {
    add(values, kLegendre.weights[k][kLevel], tables::kPanelEven[k], tables::kPanelOdd[k]);
  }
  // With one integral across the lanes: the integrand at the nodes from `first` on.
  TMN_INLINE void add_nodes_from(int first, V values) {
    add(values, weights_from(first, kLevel), V::load(tables::kPanelEven + first),
        V::load(tables::kPanelOdd + first));
  }

  // `magnitude` is the mean of the integrand's absolute terms.
  TMN_INLINE V error_by_lane(V magnitude) const {
    return panel_error(magnitude, abs(even_) + abs(odd_));
  }
  TMN_INLINE double error_across_lanes(double magnitude) const {
    return panel_error(magnitude, abs(lane_sum(even_)) + abs(lane_sum(odd_)));
  }

 private:
  TMN_INLINE void add(V values, V weight, V even_weight, V odd_weight) {
    mean = fma(values, weight, mean);
    even_ = fma(values, even_weight, even_);
    odd_ = fma(values, odd_weight, odd_);
  }

  V even_ = 0, odd_ = 0;
};

}  // namespace tmn::TMN_TARGET
