#include "lowrank/bend.h"

namespace tmn::TMN_TARGET::lowrank {
namespace {

// log p(w), up to a constant.
double log_marginal(const FactorRow& row, const Sites& sites, const V* along, double w) {
  V sum = 0;
  for (int64_t block = 0; block < row.blocks(); ++block) {
    const Cavity& c = sites.cavities[block];
    const V precision = sites.naturals[block].precision, moved = along[block] * w;
    const V left = max(c.marginal_variance - along[block] * along[block], V(0));
    const V variance = left / max(1.0 - precision * left, V(1e-15));
    const V mean = c.marginal_mean + moved, slope = sites.naturals[block].pull - precision * mean;
    const Interval<V> x = shifted(row.x[block], mean - slope * variance);
    sum += log_mass(scaled(x, 1.0 / sqrt(1.0 + variance)));
    sum += 0.5 * slope * slope * variance - moved * fma(0.5 * precision, moved, slope);
  }
  return lane_sum(sum) - 0.5 * w * w;
}

// A density whose logarithm is linear between nodes.
class Table {
 public:
  template <class F>
  explicit Table(F log_density) {
    constexpr double kStarts[] = {-32, -8, -3, -1.5, -0.5, 0.5, 1.5, 3, 8, 32};
    for (const double w : kStarts) nodes_[size_++] = {w, log_density(w)};
    // The true density is log-concave, and the product may not be, far out.
    for (int k = 1; k >= 0; --k) {
      keep_below(nodes_[k], nodes_[k + 1]);
      keep_below(nodes_[size_ - 1 - k], nodes_[size_ - 2 - k]);
    }
    while (size_ < kNodes) {
      const int cell = roughest();
      const double w = 0.5 * (nodes_[cell].w + nodes_[cell + 1].w);
      for (int k = size_; k > cell + 1; --k) nodes_[k] = nodes_[k - 1];
      nodes_[cell + 1] = {w, min(log_density(w), top(cell) + 1)};
      ++size_;
    }
    double peak = -kInf;
    for (const Node& node : nodes_) peak = max(node.value, peak);
    below_[0] = 0;
    for (int k = 0; k + 1 < kNodes; ++k) {
      below_[k + 1] = below_[k] + exp(top(k) - peak) * width(k) * (1 - exp(-drop(k))) / drop(k);
    }
  }

  double quantile(double p) const {
    const double mass = p * below_[kNodes - 1];
    int k = 0;
    while (k + 2 < kNodes && below_[k + 1] < mass) ++k;
    const bool falls = nodes_[k].value > nodes_[k + 1].value;
    const double share = (mass - below_[k]) / (below_[k + 1] - below_[k]);
    const double from_top = -log(1 - (falls ? share : 1 - share) * (1 - exp(-drop(k)))) / drop(k);
    return nodes_[k].w + width(k) * (falls ? from_top : 1 - from_top);
  }

 private:
  static constexpr int kNodes = 36;
  // A cliff may stand anywhere in its cell, so the density falls by no more than this across one.
  static constexpr double kMostDrop = 2;

  struct Node {
    double w, value;
  };

  static void keep_below(Node& outer, const Node& inner) {
    outer.value = min(outer.value, inner.value - 0.2 * abs(outer.w - inner.w));
  }
  double width(int k) const { return nodes_[k + 1].w - nodes_[k].w; }
  double top(int k) const { return max(nodes_[k].value, nodes_[k + 1].value); }
  double drop(int k) const {
    return clamp(abs(nodes_[k].value - nodes_[k + 1].value), 1e-6, kMostDrop);
  }
  // The root of the density gives the tails their share of the nodes.
  int roughest() const {
    int found = 0;
    double most = -kInf;
    for (int k = 0; k + 1 < size_; ++k) {
      const double roughness = 0.5 * top(k) + log(width(k) * max(drop(k), min(width(k), 1.0)));
      if (roughness > most) found = k;
      most = max(roughness, most);
    }
    return found;
  }

  Node nodes_[kNodes];
  double below_[kNodes];
  int size_ = 0;
};

}  // namespace

void Bend::fit(const FactorRow& row, const Sites& sites, const V* along) {
  const Table table([&](double w) { return log_marginal(row, sites, along, w); });
  bool rising = true;
  for (int k = 0; k < kKnots; ++k) {
    knots_[k] = table.quantile(cdf(Slim(kFirstKnot + k * kKnotStep))[0]);
    rising &= k == 0 || knots_[k] > knots_[k - 1];
  }
  for (int k = 0; k < kKnots && !rising; ++k) knots_[k] = kFirstKnot + k * kKnotStep;
}

Broad Bend::apply(Broad& w) const {
  const Broad place = (w - kFirstKnot) * (1 / kKnotStep);
  const Broad nearest = (clamp(place, 1, kKnots - 2) + kRounder) - kRounder;
  const auto knot = [&](int offset) {
    return Broad::generate([&](int lane) { return knots_[int(nearest[lane]) + offset]; });
  };
  const Broad middle = knot(0), before = middle - knot(-1), curve = knot(1) - middle - before;
  // Beyond its ends the spline goes on straight.
  const Broad offset = place - nearest + 0.5, inside = clamp(offset, 0, 1);
  const Broad slope = fma(curve, inside, before);
  w = middle - 0.5 * before + slope * offset - 0.5 * curve * inside * inside;
  return slope * (1 / kKnotStep);
}

}  // namespace tmn::TMN_TARGET::lowrank
