// The tuned numbers of expectation propagation, each with its origin.
#pragma once

#include <stdint.h>

namespace tmn::TMN_TARGET {

// Up to this size each lane holds its own row. Measured: above it the matrices of a vector of rows
// leave the first-level cache, and lanes along one matrix are as fast.
constexpr int64_t kMostAcrossRows = 48;

// The last power in Mehler's series for a pair. Measured on CDFs with correlations up to 0.95: the
// rest of the series is far below the error that the correction leaves.
constexpr int kMehlerOrder = 16;

// The bound on the error that the correction leaves weighs the sizes of its terms, of their fourth
// powers, and of the terms in triples. A regression of the 99th percentile on 2,370 rows of 6 to 48
// components, from the families FITTED of oracles/tails.py. The last weight is then raised to
// cover equal correlations of up to 0.99 under equal limits, where all terms add up.
constexpr double kBoundOnTerms = 0.01, kBoundOnFourths = 1, kBoundOnCoherence = 0.07;
// The error is of higher order than the terms, so below this the bound falls with their power
// 5 / 4. Of 1e-4, 3e-4 and 1e-3, the largest that lost no coverage on those rows.
constexpr double kLinearBoundFrom = 1e-3;
// Where rare exceedances are highly correlated, the series has hardly begun to converge. The weight
// of its last powers, and the mass below which an exceedance is rare: from 400 rows with limits 2.5
// to 6 sd out.
constexpr double kBoundOnTails = 30, kRareMass = 1e-3;
// Up to this mass their overlaps count with this weight: the least that covers equal correlations
// under limits 1.5 to 2.7 sd out.
constexpr double kUnlikelyMass = 0.03, kBoundOnUnlikely = 0.35;

// A matrix is stiff with an eigenvalue below this over its size. With a coupling above 1, one
// component can then have another's exponential tail, where EP's normal one hides a mass of up to
// the second number. Where the series' last powers also pass the third, the error was up to the
// last times the bound, and that of the gradient up to 2. From the rows of tools/search_wild.py.
constexpr double kStiffEigenvalue = 0.1, kHiddenByStiffness = 1e-5;
constexpr double kDivergentTails = 5e-8, kBoundOnDivergence = 5;
// That was not seen in larger rows, whose draws then have the worse gradient.
constexpr int64_t kMostDivergentSize = 20;

// A site leaves at least this share of its cavity's variance, so that no covariance underflows.
// The value changes by a term of this order.
constexpr double kLeastVarianceShare = 1e-30;

// A site that pulls hard in an early pass and then lets go leaves the round-off of this many times
// its pull. Measured on the rows of tools/search_wild.py.
constexpr double kReleasedPullMargin = 30;

// So many updates wait for one product with all of V. More save traffic with the memory, but each
// panel must first take in those that wait. Measured from 10 to 2,000 components.
inline int most_waiting(int64_t size, bool along_rows) {
  if (!along_rows) return size <= 24 ? 4 : 8;
  return size <= 160 ? 16 : size <= 640 ? 32 : 64;
}

// The lookahead's result is off by about 0.01 of the squared residual whatever its steps: measured
// on probit rows of 100 components. It is of no use once it, or a pass with its sites, leaves more
// than the second share of the residual.
constexpr double kLookaheadGain = 0.01, kLookaheadRate = 0.3;
// It aims at this share of the tolerance, so that the next pass meets that.
constexpr double kLookaheadShare = 0.3;
// A step that leaves more than the first share of the change shortens those after it. These took
// the fewest passes on chains, kernels and factors of 100 and 500 components, with weak and strong
// signals.
constexpr double kSlowStep = 0.6, kShortening = 0.75, kShortestStep = 0.5, kDivergence = 2;
// All steps together cost less than a pass.
inline int most_lookahead_steps(int64_t size) {
  return size < 80 ? 8 : size < 640 ? int(size / 10) : 64;
}

// A row is fitted again in double precision if a share or a cavity's variance falls below these, or
// a pull exceeds the third. So is one with a coupling above 1, whose powers magnify round-off, and
// one whose log P is so near 0 that 1 - P would cancel.
constexpr double kLeastSingleShare = 1e-6, kLeastSingleCavity = 1e-2, kMostSinglePull = 100;
constexpr double kMostSingleCoupling = 1, kMostSingleLogP = -0.1;
// The round-off of log P is below the first times max(1, |log P|), and the second times the sum of
// the squared pulls: measured on the families of oracles/. A row goes to double precision where the
// second exceeds the first and this share of its bound.
constexpr double kSingleRoundOff = 1e-6, kRoundOffOfPulls = 1e-7, kUnnoticedShare = 0.02;
// This tolerance leaves gradients within a few times 1e-4 of the fixed point's.
constexpr double kSingleTolerance = 3e-4;
// A row that needs more passes is near round-off.
constexpr int kMostSinglePasses = 15;

// Under Auto(rtol) the sites settle to this share of it, which is then the gradient's error, but
// not beyond the second number. The value's error is far smaller.
constexpr double kToleranceShare = 0.2, kLoosestTolerance = 0.02;
// On probit rows the correction adds to an entry of the gradient up to the first times its largest
// term, and to the derivative for a shared parameter up to the second times all its terms.
constexpr double kSlopeOverTerm = 15, kSlopeOverTerms = 8;

// The value jumps by about 0.03 of the tolerance where the number of passes changes. Below this
// size a pass is cheap beside the rest of a call, so the tolerance falls with the square of the
// size, down to what round-off allows.
constexpr double kFullToleranceSize = 32, kLeastTolerance = 1e-10;

// The rate of convergence varies by about this factor from one pass to the next, and on probit rows
// is at best about the second number. A steeper fall only shows that a pass has left a far tail.
constexpr double kRateMargin = 2, kFastestRate = 0.05;

// Sites that have not settled after so many passes tend to oscillate, and go on in half steps.
constexpr int kUndampedPasses = 15;
constexpr double kDamping = 0.5;

}  // namespace tmn::TMN_TARGET
