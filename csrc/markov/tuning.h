// The tuned numbers of the filter. benchmarks/features/markov.py measures what they give.
#pragma once

#include <stdint.h>

namespace tmn::TMN_TARGET::markov {

struct Effort {
  double reach;         // of a window beyond its centre, in standard deviations
  double nodes_per_sd;  // of a Lobatto rule, in the shortest scale of its integrand
  double spare_nodes;   // which it takes beyond those
  double depth;         // a term this far below the largest, in log, is left out of a sum
};

// A normal tail beyond 6 holds 1e-9. The 2n-th Chebyshev coefficient of a bell on an interval of
// x standard deviations is about exp(-8 n^2 / x^2), which is as small at n = 1.45 x + 5.
constexpr Effort kUsual{6.0, 1.45, 5, 28};
// To round-off, for derivatives that are small differences of large terms.
constexpr Effort kUtmost{8.4, 2.0, 8, 38};

// The error that is reported for each step: twice the largest on 5,000 hard rows.
constexpr double kErrorPerStep = 1e-8;

// A step is interpolated if its window spans more of its shortest scale, which then costs no more,
// or if its log density may fall by more across it. No rule has more nodes.
constexpr double kMaxSpan = 1200, kMaxFall = 1e4;
constexpr int kMaxRuleNodes = 4096;
// The interpolant of a step's log density: the size of its last coefficients, and its panels.
constexpr double kInterpolationTolerance = 3e-11;
constexpr int kMaxPanels = 512;

// Leaving out noise of this share of the jumps changes log P by about as much.
constexpr double kLostNoise = 1e-10;
// A jump beside a hard limit, over that limit's square. Round-off in the nodes spoils 1e-6 of the
// gradient at the first number, and 1e-4 at the second.
constexpr double kLostJump = 1e-20, kCoarseJump = 1e-24;

// Nodes with less posterior weight add nothing to a gradient.
constexpr double kLeastWeight = 1e-20;
// The derivative in a variance below this share of its neighbours is a difference that needs
// kUtmost.
constexpr double kDelicateShare = 1e-2;

// Below these log P, the limits are drawn in and the result is scaled. That neglects logarithms
// beside log P, while the exponents, and so the gradients, have a round-off of 1e-16 log P.
constexpr double kDeepestValue = -1e12, kDeepestGradient = -1e9;

// Nodes on the tape, at 16 bytes each. A longer row is filtered twice, from checkpoints.
constexpr int64_t kTapeNodes = 1 << 19;

// The factor's lattice: how far below the peak it ends, in log; its error; and its most nodes and
// values.
constexpr double kLatticeDepth = 19, kLatticeTolerance = 1e-7;
constexpr int64_t kMaxLatticeNodes = 4096, kMaxLatticeValues = 1 << 25;

}  // namespace tmn::TMN_TARGET::markov
