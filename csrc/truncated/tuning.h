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
// Draws are added in runs of 2^kRunBits until the worst error of a covariance, in correlation
// units, is below the manual's figure. Above the second, the row is doubtful.
constexpr int kRunBits = 14;
constexpr double kDrawTolerance = 0.03, kDoubtfulError = 0.04;
// That error is so many standard errors: beyond the largest of 400 and of 80,000 normal deviates.
constexpr double kVarianceErrors = 4.5, kCorrelationErrors = 6;
// On Sobol points alone the error was at least this many times below that bound, at 20 components.
constexpr double kSobolGain = 4;
// The most draws, and the most draws times the squared size: some seconds.
constexpr int64_t kMostDraws = 1 << 20, kMostDrawWork = int64_t{1} << 36;
// A sample that would need more draws than this gives way to the next. By hand.
constexpr int64_t kPromisingDraws = 3 << 17;
// The Markov chain: the tangent of half the time between its points, the points for each velocity,
// and those that are dropped at the start. By hand.
constexpr double kLeg = 0.3;
constexpr int64_t kLegsPerVelocity = 3, kSettlingLegs = 90;
// It gives up beyond so many bounces for each leg and component; ordinary rows take under 1. It is
// not tried where the work allows fewer points than the last.
constexpr int64_t kMostBouncesPerLeg = 4, kLeastSteps = 1 << 16;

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
