// The edges that probes leave. They do not show in a message's values, but they do in the functions
// whose means its weights must give, so an interpolant has to resolve them too.
#pragma once

#include "markov/message.h"

namespace tmn::TMN_TARGET::markov {

inline Shape shape_at(const Message& message, double x) {
  int k = 0, first = 0;
  for (; k + 1 < message.panels.size() && x > message.panels[k + 1].low; ++k) {
    first += message.panels[k].size;
  }
  const Panel& panel = message.panels[k];
  if (message.interpolated) {
    const double place = clamp((x - panel.low) / panel.width, 0, 1), scale = 1 / panel.width;
    const Message::Curve& curve = message.curves[k];
    return {curve.slope(place) * scale, max(-curve.bend(place) * scale * scale, 0.0)};
  }
  // A parabola through the nearest three nodes.
  int j = first + 1;
  while (j + 2 < first + panel.size && x > message.x[j]) ++j;
  const double *at = message.x + j, *value = message.value + j;
  if (!(at[-1] < at[0] && at[0] < at[1])) return {0, 0};
  const double left = (value[0] - value[-1]) / (at[0] - at[-1]);
  const double right = (value[1] - value[0]) / (at[1] - at[0]);
  const double curvature = max(2 * (left - right) / (at[1] - at[-1]), 0.0);
  return {right - curvature * (x - 0.5 * (at[0] + at[1])), curvature};
}

// An edge at x goes to the y for which x is the likeliest parent. Older ones are blurred the most,
// and only the latest are kept.
inline void pass_edges(const Message& parent, Transition link, Message& child) {
  constexpr int64_t kMostEdges = 48;
  const double a = link.slope, q = link.jump;
  const double low = parent.x[0], high = parent.x[parent.size - 1];
  for (int64_t k = max<int64_t>(parent.edges.size() - kMostEdges, 0); k < parent.edges.size();
       ++k) {
    const Edge& edge = parent.edges[k];
    const double x = clamp(edge.place, low, high);
    if (a == 0 || abs(edge.place - x) > 6 * edge.sd || edge.sd > high - low) continue;
    const Shape shape = q > 0 ? shape_at(parent, x) : Shape{0, 0};
    const double stretch = a + q * shape.curvature / a;
    child.edges.push({a * x - q * shape.slope / a + stretch * (edge.place - x),
                      sqrt(stretch * (stretch * edge.sd * edge.sd + q / a))});
  }
}

// As a share of the interval, or 0 if it hides no edge. One without a width lies between panels.
inline double where_an_edge_splits(const List<Edge>& edges, double low, double width) {
  const double least = 1e-13 * (abs(low) + width);
  for (const Edge& edge : edges) {
    const double distance = abs(low + 0.5 * width - edge.place) - 0.5 * width;
    if (edge.sd == 0 && distance < -least) return (edge.place - low) / width;
    if (edge.sd > 0 && distance < 6 * edge.sd && width > 3.5 * edge.sd) return 0.5;
  }
  return 0;
}

inline bool has_step_at(const List<Edge>& edges, double x, double scale) {
  for (const Edge& edge : edges) {
    if (edge.sd == 0 && abs(edge.place - x) <= 1e-12 * (abs(x) + scale)) return true;
  }
  return false;
}

}  // namespace tmn::TMN_TARGET::markov
