// Gauss-Legendre rules on [0, 1], with a size of its own in each lane.
#pragma once

#include "math/elementary.h"
#include "tables/quadrature.h"

namespace tmn::TMN_TARGET {

constexpr int kLevels = 16, kMaxNodes = 128;

// Laid out [node][level]. A rule with fewer nodes is padded with zero weights.
struct LegendreTable {
  double nodes[kMaxNodes][kLevels], weights[kMaxNodes][kLevels];

  constexpr LegendreTable() : nodes{}, weights{} {
    for (int level = 0, start = 0; level < kLevels; ++level) {
      const int size = tables::kLegendreSizes[level];
      for (int k = 0; k < kMaxNodes; ++k) nodes[k][level] = 0.5;
      for (int k = 0; k < size / 2; ++k, ++start) {
        nodes[k][level] = tables::kLegendreNodes[start];
        nodes[size - 1 - k][level] = 1 - tables::kLegendreNodes[start];
        weights[k][level] = tables::kLegendreWeights[start];
        weights[size - 1 - k][level] = tables::kLegendreWeights[start];
      }
    }
  }
};
alignas(64) constexpr LegendreTable kLegendre;

constexpr int level_of(int size) {
  int level = 0;
  while (tables::kLegendreSizes[level] < size) ++level;
  return level;
}

class Legendre {
 public:
  // The smallest rule of each lane with at least `needed` nodes, or the one with `most`.
  TMN_INLINE Legendre(V needed, M active, int most = kMaxNodes) : key_(kRounder) {
    for (; tables::kLegendreSizes[level_] < most; ++level_) {
      const M more = active & (needed > tables::kLegendreSizes[level_]);
      if (!any(more)) break;
      uniform_ = !any(active & ~more);
      key_ += select(more, V(1), V(0));
    }
  }
  TMN_INLINE int size() const { return tables::kLegendreSizes[level_]; }
  TMN_INLINE V node(int k) const { return pick(kLegendre.nodes[k]); }
  TMN_INLINE V weight(int k) const { return pick(kLegendre.weights[k]); }

 private:
  TMN_INLINE V pick(const double* levels) const {
    return native::kWidth < 8 && uniform_ ? V(levels[level_]) : lookup16(levels, key_);
  }
  V key_;
  int level_ = 0;
  bool uniform_ = true;
};

}  // namespace tmn::TMN_TARGET
