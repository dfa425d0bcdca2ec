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
// units, is below the manual's figure. At so many times their tolerance, the row is doubtful.
constexpr int kRunBits = 14;
constexpr double kDrawTolerance = 0.03, kDoubtfulRatio = 4.0 / 3;
// That error is so many standard errors: beyond the largest of 400 and of 80,000 normal deviates.
constexpr double kVarianceErrors = 4.5, kCorrelationErrors = 6;
// On Sobol points alone the error was at least this many times below that bound, at 20 components.
constexpr double kSobolGain = 4;
// The most draws, and the most draws times the squared size: some seconds.
constexpr int64_t kMostDraws = 1 << 20, kMostDrawWork = int64_t{1} << 36;
// A sample that would need more draws than this gives way to the next; weighted draws that are not
// all on Sobol points do so sooner. By hand.
constexpr int64_t kPromisingDraws = 3 << 17, kPromisingUnevenDraws = 1 << 17;
// Gibbs chains: the sweeps between their points, and those that are dropped at the start. A chain
// that meets the tolerance is a thousand times as long as its memory, so those can be few. By hand.
constexpr int kLeastThinning = 2, kMostThinning = 8, kSettlingSweeps = 64;
// The time of a step's special functions, in multiply-adds. Measured at 100 components.
constexpr double kStepCost = 70;
// In a narrower interval, in conditional sds, a step is measured from the limit.
constexpr double kNarrowStep = 1e-6;
// Hamiltonian chains: the tangent of half the time between its points, the points for each
// velocity, and those that are dropped at the start. By hand.
constexpr double kLeg = 0.3;
constexpr int64_t kLegsPerVelocity = 3, kSettlingLegs = 90;
// It gives up beyond so many bounces for each leg and component; ordinary rows take under 1. It is
// not tried where the work allows fewer points than the last.
constexpr int64_t kMostBouncesPerLeg = 4, kLeastSteps = 1 << 16;

// The gradients of simulated moments. benchmarks/features/truncated.py measures their errors.

// Estimates are added to the first few until so many of their standard errors are below the
// manual's figure. At so many times that the row is doubtful, and for the matrix, whose
// gradients cancel more often, at the square of that.
constexpr int64_t kFirstEstimates = 4;
constexpr double kGradientErrors = 2, kGradientTolerance = 0.02, kDoubtfulNoise = 3;
// Parts of a Sobol sequence make up for each other. At 20 components, the error of their mean was
// at least this many times below what their spread says.
inline double sobol_gain_of_parts(int64_t count) { return 1.4 * sqrt(sqrt(double(count))); }
// A gradient counts as at least this share of the terms that make it. By hand.
constexpr double kLeastGradient = 0.1;
// The noise of a tangent's variances, and of the gradients for single scales, counts for this
// share. With all of it, chains of 100 components took four times as long.
constexpr double kShareOfSpread = 0.5;
// Weighted draws first repeat those of the moments, up to this number. By hand.
constexpr int64_t kMostPilotDraws = 1 << 16;
// The time of a weighted draw and its derivative, in sweeps of a chain. Measured at 20 components.
constexpr double kWeightedCost = 4;
// In sweeps: a few times the work of the moments themselves, and some seconds at most.
inline double most_gradient_work(int64_t size, int64_t draws) {
  return max(min(0x1p20, 0x1p36 / double(size * size)), 4 * kWeightedCost * double(draws));
}
// Chains settle for so many crossings of the widest axis, and some sweeps more. An estimate takes
// at least the next number. They are not tried where a crossing takes more sweeps than the last.
constexpr double kSettlingCrossings = 2, kCrossings = 2, kSlowestCrossing = 2000;
constexpr int64_t kLeastSettling = 8;
// A conditional precision is raised to this over the truncated variance. That changes a gradient by
// about ten times as much, and keeps the digits of narrow intervals and far tails.
constexpr double kLeastCurvature = 1e-4;
// A partial correlation below this is left out of a sweep.
constexpr double kFaintCoupling = 1e-6;
constexpr int kPowerSteps = 12;

// Under a Goal. Measured on one-factor rows of 5 to 48 components, against oracles/truncated.py.

// The factor on the tolerances of quadrature. Beyond the largest, it saves little more time.
inline double quadrature_slack(double rtol) { return clamp(0.01 * rtol / kMomentTolerance, 1, 30); }

struct Effort {
  int64_t draws;  // at first
  double tolerance, gradient_tolerance, watched_tolerance;
};

// The moments and their gradients are held to this times the root of rtol.
constexpr double kToleranceOfRoot = 0.3;
// With no rtol, log P is held to this times the root of the size, like an entropy's other term.
constexpr double kWatchedTolerance = 0.01;

// They never start below the default. With 4,096, some triples of Sobol axes are so uneven that
// weighted correlations were off by 0.4.
inline Effort effort_for(double rtol, int64_t draws, int64_t size) {
  const double tolerance = kToleranceOfRoot * sqrt(rtol);
  if (rtol > 0) return {draws, tolerance, tolerance, rtol};
  return {draws, kDrawTolerance, kGradientTolerance, kWatchedTolerance * sqrt(double(size))};
}

// An entropy's error comes from at least so many runs, or from so many parts of a Sobol sequence.
constexpr int64_t kLeastWatchedParts = 4, kSobolParts = 8;
// It counts as so many standard errors: about the 99% point of Student's t.
inline double watched_errors(int64_t parts) { return 2.6 + 8 / double(parts); }

// The draws behind a higher derivative are noisy, so they are held to this rtol at least. At 0.01
// they were off by 5%, and at this by 1%.
constexpr double kLoosestForHigher = 2e-3;

// EP serves where its bound on log P is below rtol. With none it does so below this, where its
// moments are as good as those of the default draws; in float64, from so many components.
constexpr double kPropagatedError = 2e-3;
constexpr int64_t kLeastPropagatedDouble = 12;
// The bound is a sum over components, and a moment's error is not. So from this size EP also serves
// where each one's share is small, and the correction moves no moment by more than so many times
// the tolerance. Errors were at most a quarter of such a move, on factors, clusters and chains.
constexpr int64_t kLeastChecked = 24;
constexpr double kLargestCorrection = 1.5;
inline double most_error_share(double rtol) { return rtol > 0 ? 0.1 * rtol : 1e-3; }
// A gradient's error over what the correction moves it by: an envelope on the same families.
inline double share_left_by_correction(double error_share) {
  return clamp(15 * sqrt(error_share), 0.1, 1);
}
// Its covariance is a difference, which keeps too few digits below this variance, in standard
// units, or above this precision. By hand.
constexpr double kLeastPropagatedVariance = 5e-3, kMostPropagatedPrecision = 1e4;
// A derivative is a central difference with this step, in sds, which divides the second tolerance.
constexpr double kPropagatedStep = 1e-3, kSiteTolerance = 1e-6, kMovedSiteTolerance = 1e-10;
constexpr int kMostSitePasses = 30, kMostMovedSitePasses = 200;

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
