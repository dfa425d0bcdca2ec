// The tuned numbers of the truncated distribution, each with its origin. "By hand" means chosen
// once and found to work on the tests, with no search.
#pragma once

#include "simd/pack.h"

namespace tmn::TMN_TARGET::truncated_tuning {

// Sampling.

// Proposals made before the acceptance rate is judged, and the least rate. Set by the interface.
constexpr int64_t kTrialProposals = 1 << 14;
constexpr double kHopelessRate = 1e-5;
// Below this bound on the log weights, their round-off of 1e-4 would bias the acceptance test.
constexpr double kLeastLogBound = -1e12;
// A deviation from the mean has under four digits in an interval this narrow, in sds.
constexpr double kUnresolvedWidth = 1e-12;
// The misfit of the tilt, in conditional sds, at which its solver stops. Its bound holds anyway.
constexpr double kTiltTolerance = 1e-6;
// So few draws of so few components first try this many untilted proposals, which in the bulk
// cost less than finding the tilt. By hand.
constexpr int64_t kFewSamples = 2, kFewComponents = 6, kUntiltedProposals = 32;

// Moments.

// The errors accepted in moments up to the second and above it, in truncated sds: a tenth of what
// the manual promises for values and for gradients.
constexpr double kMomentTolerance = 1e-7, kHigherMomentTolerance = 1e-4;
// The face recursion is tried up to this squared distance of the mode, and from this width. Its
// error bound all but never passes beyond them. By hand.
constexpr double kFaceDistance = 24, kFaceWidth = 0.02;
// With a precision above this on the diagonal, nesting is slow, and the faces are tried further
// out. By hand.
constexpr double kStiffPrecision = 30, kStiffFaceDistance = 200;
// A window ends where the density has fallen by this many nats, and a slice this far below the
// mode is dropped. An exponential tail beyond the first holds 1e-10 of the variance.
constexpr double kWindowDepth = 30, kSliceDepth = 42;
// The nested rule's tolerance for a panel, first and after it has run out of evaluations. The
// budget is a few tenths of a second.
constexpr double kPanelTolerance = 5e-8, kLoosePanelTolerance = 1e-4;
constexpr int64_t kMostEvaluations = 20'000'000;
// The last component's moments by parts lose under five digits within these, in conditional sds.
constexpr double kPartsDistance = 6, kPartsWidth = 0.5;
// From this slope at the mode, in conditional sds, draws go without a common factor. By hand.
constexpr double kPressedSlope = 6;
// Moments that rest on fewer effective draws have errors above a tenth of an sd.
constexpr double kFewEffectiveDraws = 100;

// The gradient of a draw.

// Above this log P, differences of the gradients of log P keep about five digits.
constexpr double kImplicitLogP = -2000;
// In a narrower interval those gradients take the slow nested rule. As in quadrature/.
constexpr double kImplicitWidth = 1e-3;
// With a precision above this on the diagonal, Gibbs chains take hundreds of passes. By hand.
constexpr double kSlowChainPrecision = 6;
// Chains for each draw, in antithetic pairs: one register on the widest CPU target.
constexpr int kChains = 8;
// A chain ends when this share of the cotangent is left, which bounds its bias; after
// kPatientPasses a larger share will do. More than kDoubtfulShare at the last pass warns. By hand.
constexpr double kFinalShare = 1e-7, kImpatientShare = 1e-4, kDoubtfulShare = 1e-2;
constexpr int kPatientPasses = 16, kMostPasses = 4000;

}  // namespace tmn::TMN_TARGET::truncated_tuning
