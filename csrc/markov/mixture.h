// A chain's probabilities, with its factor integrated out.
//
// Each is log-concave in the factor u (Prekopa 1973), so the trapezoid rule finds its own way: it
// walks out from the largest term until the terms are negligible, and then halves its step.
#pragma once

#include "markov/filter.h"

namespace tmn::TMN_TARGET::markov {

class Mixture {
 public:
  struct Node {
    double factor;
    int64_t slot;  // of its values
  };

  explicit Mixture(const Runtime& runtime) : filter(runtime) {}

  // The log probability of each counted step. With `record`, visits can follow. If the setting
  // interpolates, the nodes resolve the factor's law given every component.
  const double* integrate(const Setting& setting, bool record);
  bool settled() const { return settled_ && !setting_.chain->is_coarse; }
  int64_t outputs() const { return outputs_; }

  // Without a factor there is one node.
  const List<Node>& nodes() const { return nodes_; }
  // The posterior probability of a node, for one of the outputs.
  double share(const Node& node, int64_t output) const {
    return setting_.chain->has_factor ? exp(value(node, output) - totals_[output]) : 1;
  }
  // Leaves the filter ready to go back through this node.
  void select(const Node& node);

  // Adds to.weight times the gradient of the sum of seeds times outputs.
  void add_gradient(const double* seeds, Chain& chain, const Packed& packed, const RowGradient& to);

  Filter filter;

 private:
  double value(const Node& node, int64_t output) const {
    return values_[node.slot * outputs_ + output] + log_step_;
  }
  void insert(int64_t place, double factor);
  bool matters(const Node& node) const;
  bool fill_in(double step);
  void sum(double step);
  bool is_resolved(double step) const;

  Setting setting_{};
  int64_t outputs_ = 0;
  List<Node> nodes_;  // in increasing order
  List<double> values_;
  Buffer<double> totals_, tops_, seeds_;
  double log_step_ = 0;
  bool settled_ = true;
};

}  // namespace tmn::TMN_TARGET::markov
