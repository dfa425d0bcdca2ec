// The log density of a state and all limits so far, on nodes, and its way to the next state.
#pragma once

#include "markov/chain.h"
#include "markov/rules.h"

namespace tmn::TMN_TARGET::markov {

constexpr int kMostNodes = kMaxPanels * kTerms;

struct Panel {
  double low, width;
  int size;
  bool inside;       // whether it lies within the step's limits
  bool cut = false;  // whether a probe makes the derivatives jump at its lower end
};

// The parent's nodes that matter to one vector of nodes.
struct Band {
  int begin, end;
};

// Where a probe's chance, given this state, rises from 0 to 1, and over what scale.
struct Edge {
  double place, sd;
};

struct Message {
  // Whether the nodes are Chebyshev's. Else they are Lobatto's, and resolve every child's kernel.
  bool interpolated = false;
  int size = 0;
  List<Panel> panels;
  List<Band> bands;
  List<Edge> edges;
  Buffer<double> x{kMostNodes}, rule{kMostNodes};  // `rule` holds Lobatto's weights
  Buffer<double> ahead{kMostNodes};                // the log density before this step's limits
  Buffer<double> value{kMostNodes};                // and after them, less its largest
  double log_scale = 0;                            // what has been taken off the values so far

  // For an interpolated message: each panel's values less the first, and two derivatives.
  struct Curve {
    Series value, slope, bend;
  };
  List<Curve> curves;

  // Derivatives of the result in the values. They are the nodes' posterior probabilities, or take
  // their place in the mean of any function that the nodes resolve.
  Buffer<double> weight{kMostNodes};
  // The posterior density at each end, and the part of its derivative that the children give.
  double at_end[2], rise_at_end[2];
  // Sums over the children: the derivative in a shift of this state, and half the second one.
  double rise, bend;

  void clear() {
    size = 0;
    panels.shorten(0);
    bands.shorten(0);
  }
  // Gives the panel's first node.
  int add(const Panel& panel) {
    const double* nodes = interpolated ? kChebyshev.nodes : lobatto(panel.size).nodes;
    for (int j = 0; j < panel.size; j += Slim::kLanes) {
      fma(Slim::load(nodes + j), Slim(panel.width), Slim(panel.low)).store(x + size + j);
      if (interpolated) continue;
      (Slim::load(lobatto(panel.size).weights + j) * panel.width).store(rule + size + j);
    }
    panels.push(panel);
    size += panel.size;
    return size - panel.size;
  }
  void fit_curves() {
    curves.shorten(0);
    for (int first = 0; first < size && interpolated; first += kTerms) {
      const Series series = Series::through(value + first, value[first]),
                   slope = series.derivative();
      curves.push({series, slope, slope.derivative()});
    }
  }
};

// The derivative of a log density at a point, and minus the second one.
struct Shape {
  double slope, curvature;
};

// y = slope x + N(0, jump).
struct Transition {
  double slope, jump;
};

// With d = y - slope x, the posterior sums of d / jump, d x / jump and (d^2 / jump - 1) / 2 jump.
struct LinkScores {
  double drift = 0, slope = 0, jump = 0;
  double parent_mean = 0;           // only for a slope of 0 and kLeastJump
  double drift_at_end[2] = {0, 0};  // the mean of d / jump, given that y is the first or last node
};

// By the parent's own rule. The first sets child.ahead from node `first` on. The second adds to
// parent.weight, with `scratch` for one vector a node.
void sum_forward(const Message& parent, Transition link, double depth, int first, Message& child);
LinkScores sum_backward(Message& parent, Transition link, const Message& child, Slim* scratch);

// The same for an interpolated parent, by a rule of its own for each of the child's nodes.
void integrate_forward(const Message& parent, Transition link, int first, Message& child);
LinkScores integrate_backward(Message& parent, Transition link, const Message& child,
                              Slim* scratch);
// And for an interpolated parent without a jump. These scores leave out the ends of the window.
void tie_forward(const Message& parent, double slope, int first, Message& child);
LinkScores tie_backward(Message& parent, double slope, const Message& child);

// The quantile of an interpolated parent's state, given that the child's is y.
double conditional_quantile(const Message& parent, Transition link, double y, double share);

}  // namespace tmn::TMN_TARGET::markov
