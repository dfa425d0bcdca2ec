// Where each state can lie, given the limits up to any later step.
#pragma once

#include "markov/chain.h"

namespace tmn::TMN_TARGET::markov {

enum Side { kBelow, kAbove };
constexpr Side kSides[] = {kBelow, kAbove};

struct Window {
  double low, width;
  // Bounds on the curvature of the log density from the past, and of the children's kernels.
  double curvature_before, curvature_after;
  // A bound on the rate at which both make it fall from a limit inwards, times the width.
  double steepness;
  bool on_limit[2];        // whether each end is a hard limit,
  bool inherited[2];       // and whether that is a parent's, to which this state is tied
  bool interpolated;       // whether Lobatto rules cannot serve
  bool feeds_interpolant;  // whether that is so for some child

  bool pinned;  // whether the past alone has fixed the state

  double high() const { return low + width; }
  double span() const { return width * sqrt(curvature_before + curvature_after); }
  // Whether it is so narrow that nothing varies across it, and terms at its ends would cancel.
  bool is_point() const { return span() < 3e-7; }
};

// One window for each step.
void find_windows(const Chain& chain, double factor, double reach, Window* windows);

}  // namespace tmn::TMN_TARGET::markov
