// The tuned numbers of GHK, each with its origin. "By hand" means chosen once and found to work on
// the tests, with no search.
#pragma once

#include "simd/pack.h"

namespace tmn::TMN_TARGET::ghk_tuning {

// The common factor.

// The share of the total correlation, -log det r, that it may leave. Measured on factor,
// autoregressive and Wishart matrices: above it, the extra axis costs more accuracy than it brings.
constexpr double kMostLeft = 0.2;
// Steps of the fit of its loadings, and bisections of their scale. By hand.
constexpr int kLoadingSteps = 16, kScaleBisections = 40;

// The order.

// With a singular matrix, a component with less variance left is a follower. By hand.
constexpr double kFollowerVariance = 1e-9;
// A plan with a conditional sd and a log bound below these is made again from the box's mode. By
// hand.
constexpr double kStiffSd = 0.1, kStiffBound = -5;

// The tilt.

// A follower's hard limit is softened by this sd, for the tilt alone. By hand.
constexpr double kSoftness = 1e-3;
// The misfit, in conditional sds, at which an estimate's tilt is good enough. By hand.
constexpr double kTiltTolerance = 1e-3;
// Newton steps in all, and those at the start that need not descend. By hand.
constexpr int kMostTiltSteps = 100, kFreeTiltSteps = 10;
// Above this size a factorisation for each Newton step would cost more than the draws. By hand.
constexpr int64_t kMostDirect = 96;

// The draws.

// Further out than this many sds, a mass times a running product of 1e-100 could underflow.
constexpr double kLinearReach = 26;
// Beyond this tilt, adding it to a draw would round half the digits of the draw's distance from
// its limit away, and the tilted density is exponential to eight digits.
constexpr double kHugeTilt = 1e4;
// In a narrower interval, a difference of two CDFs loses over three digits.
constexpr double kNarrowWidth = 1e-3;

// The error.

// The bound is this many sds of the estimate over kGroups shifts of the points: eight groups give
// the sd only roughly, and the errors of a scrambled net have heavy tails. `make accuracy` measures
// how often it covers.
constexpr int kGroups = 8;
constexpr double kBoundSds = 4;
// A bound above this means that the groups disagree by about their own size. By hand.
constexpr double kDominatedError = 3;
// Below this conditional sd the pathwise gradient was off by 10% or more on one-factor matrices.
// Below this log P, that noise is small beside the gradient itself.
constexpr double kNoisySd = 0.04, kNoisyLogP = -1e4;

}  // namespace tmn::TMN_TARGET::ghk_tuning
