// A box of any size as the sequence of conditional intervals that GHK draws from.
//
// With r = L L' and x = L z, component i lies in its interval when z[i] lies in
//
//   [low[i], high[i]] / L[i][i] - sum over j < i of unit[i][j] z[j],   unit[i][j] = L[i][j] /
//   L[i][i]
//
// (Geweke 1991; Hajivassiliou and McFadden 1998; Keane 1994; Genz 1992).
#pragma once

#include "problem/problem.h"

namespace tmn::TMN_TARGET {

class Guide;

// Note [Followers]
// With a singular matrix, some components have no variance left once a certain one is drawn.
// They follow that leader in the order, draw nothing, and narrow its interval instead
// (Genz and Kwong 2000).
struct Plan {
  int64_t size = 0;
  int extra = 0;              // 1 if component 0 is a common factor, and the problem's start at 1
  Buffer<int64_t> order;      // the component at each place
  Buffer<int64_t> followers;  // how many follow a leader; -1 for a follower
  Intervals x;                // the limits, in this order
  Square root;                // L', with a zero row for a follower
  Buffer<double> scale;       // the coefficient on its own draw, or on its leader's
  Intervals scaled;           // x over scale
  Square unit;                // row i of L over scale[i], strictly before its leader
  Buffer<double> tilt;        // the mean of each z before it is truncated
  double bound = 0;           // no draw's log weight is above it
  double pulls = kNaN;        // the sum of log P's absolute slopes in the means, if a tilt found it
  const Guide* guide = nullptr;      // gives some of these another meaning; null from a Planner
  const Square* extended = nullptr;  // with a common factor: the matrix, with the factor in front

  // The least sd of a component given the earlier ones; a follower's is 0.
  double least_sd() const {
    double least = 1;
    for (int64_t i = 0; i < size; ++i) least = min(followers[i] < 0 ? 0 : scale[i], least);
    return least;
  }
};

struct PlanOptions {
  Ordering ordering = kOrderMean;
  bool tilt = true;
  double tolerance = 0;        // on the tilt's misfit, in conditional sds
  bool common_factor = false;  // with the tilt: draw a dominant factor first, where that pays
};

// Orders and tilts a row. It keeps its memory, and what it knows of the matrix, between rows.
class Planner {
 public:
  Planner();
  Planner(const Planner&) = delete;
  ~Planner();

  // The plan lasts until the next call.
  const Plan& make(const Problem& problem, const PlanOptions& options, const Runtime& runtime);

  // For rejection, whose cost goes by the bound, so that more work on the tilt pays.
  const Plan& make_tight(const Problem& problem, double tolerance, const Runtime& runtime);

  // The last plan's order, and its tilt moved to suit a slightly moved problem.
  const Plan& follow(const Problem& problem, const Runtime& runtime);

  bool finds_common_factor(const Problem& problem, const Runtime& runtime);

 private:
  struct Parts;
  Parts* parts_;
};

}  // namespace tmn::TMN_TARGET
