// A transition without an innovation: y = slope x, so the child reads the parent's interpolant.
#include "markov/message.h"

namespace tmn::TMN_TARGET::markov {
namespace {

// A point in the parent's panels. It moves to the right only.
struct Cursor {
  const Message& parent;
  int panel = 0;
  double place = 0;

  // To the child's node j. Where panels end together, a node stays on its own side.
  void move_to(const Message& child, int j, double slope) {
    const double x = child.x[j] / slope, width = child.panels[j / kTerms].width / slope;
    const double inwards = min(1e-12 * (abs(x) + width), 1e-2 * width);
    const double inside = j % kTerms < kTerms / 2 ? x + inwards : x - inwards;
    while (panel + 1 < parent.panels.size() && inside > parent.panels[panel + 1].low) ++panel;
    place = clamp((x - parent.panels[panel].low) / parent.panels[panel].width, 0, 1);
  }
};

}  // namespace

void tie_forward(const Message& parent, double slope, int first, Message& child) {
  const double log_slope = log(slope);
  Cursor at{parent};
  for (int j = first; j < child.size; ++j) {
    at.move_to(child, j, slope);
    const double rise = parent.curves[at.panel].value(at.place);
    child.ahead[j] = parent.value[at.panel * kTerms] + (rise - log_slope);
  }
}

// With L the log density ahead, a shift changes it by -L', and an innovation by (L'' + L'^2) / 2.
LinkScores tie_backward(Message& parent, double slope, const Message& child) {
  LinkScores scores;
  Cursor at{parent};
  for (int j = 0; j < child.size; ++j) {
    const double weight = child.weight[j];
    if (abs(weight) < kLeastWeight) continue;
    at.move_to(child, j, slope);
    const double scale = 1 / (slope * parent.panels[at.panel].width);
    const double rise = parent.curves[at.panel].slope(at.place) * scale;
    const double bend = parent.curves[at.panel].bend(at.place) * scale * scale;
    scores.drift -= weight * rise;
    scores.slope -= weight * (1 + child.x[j] * rise) / slope;
    scores.jump += 0.5 * weight * (bend + rise * rise);
    if (j == 0 || j == child.size - 1) scores.drift_at_end[j > 0] = -rise;
    double moments[kTerms] = {weight, weight * (2 * at.place - 1)};
    for (int k = 2; k < kTerms; ++k)
      moments[k] = (4 * at.place - 2) * moments[k - 1] - moments[k - 2];
    Series::add_adjoint(moments, parent.weight + at.panel * kTerms);
  }
  return scores;
}

}  // namespace tmn::TMN_TARGET::markov
