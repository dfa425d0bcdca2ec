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
// One or two dominant loadings leave their own fit undetermined, so its pivots keep this share.
// Any value is unbiased. By hand.
constexpr double kLeastPivotShare = 0.1;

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
// Conjugate gradients cut the residual by this ratio, in at most the size over this many
// iterations, which cost about as much as the factorisation that then takes over. By hand.
constexpr double kIterativeGoal = 1e-2;
constexpr int64_t kSizePerIteration = 4;

// The guide.

// The gradient's round-off grows with the square of the largest entry of r^-1, and is 1e-3 here.
constexpr double kMostGuidedPrecision = 3e6;
// The share of its precision that a one-sided site drops where the other components fix its own.
// Measured on Gaussian process classification with 300 labels: under a strong signal 0.4 to 0.7
// gave the most effective draws, and under a weak one 0.2.
constexpr double kMostDropped = 0.6;
// A site's precision over its cavity's is cut to this, which is as good as exact. By hand.
constexpr double kSharpestSite = 1e8;
// How well the sites are fitted; dropping precision moves them by far more. By hand.
constexpr double kSiteTolerance = 5e-2;
constexpr int kMostSitePasses = 12;

// The choice between them.

// The pilot's draws, which are halved for a run shorter than the next. With fewer draws than the
// third or fewer components than the fourth, the tilt is taken unseen. By hand.
constexpr int64_t kPilotDraws = 128, kLongPilotFrom = 2048, kLeastDrawsForPilot = 512;
constexpr int64_t kLeastGuided = 6;
// The axes that the tilt's pilot holds, and the ratio of unevenness by which the guide must win.
// Searched on 420 rows of 7 to 150 components (labels, cells, CDFs and tails under ten kinds of
// matrix). The error then fell 2.7 times in the geometric mean, and rose over twofold in 3 rows.
constexpr int64_t kHeldAxes = 3;
constexpr double kGuideMargin = 8;
// From so many draws, or below this tolerance, the tilt's bounded weights converge the faster with
// a common factor too. By hand, on random intercepts with serial errors.
constexpr int64_t kLongRun = 1 << 16;
constexpr double kLongRunTolerance = 3e-4;
// Above this, which leaves the tilt under 2% of its draws, the guide needs no margin. By hand.
constexpr double kVeryUneven = 4;
// Below this unevenness the tilt's error is under 1e-4, and no guide is tried. A common factor
// counts as that uneven if an interval is narrower than so many conditional sds. By hand.
constexpr double kEvenEnoughTilt = 1e-4, kPinningWidth = 1;
// From this size the guide is tried first, as the tilt's set-up costs as much as the draws, and is
// kept unopposed below this unevenness for each component. By hand.
constexpr int64_t kGuideFirst = 400;
constexpr double kEvenEnoughGuide = 3e-3;

// The draws.

// Above this size the places go by panels, with so many draws at once. The draws of kPanelDepth
// places fill half of a first level cache of 32 KiB with AVX2.
constexpr int64_t kMostWithoutPanels = 160, kPanelPlaces = 64, kPanelDepth = 128;
constexpr int kDrawsAtOnce = 128;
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
// A run to a tolerance starts with so many draws: a block of the widest vectors for each group.
constexpr int64_t kLeastAimedDraws = 256;
// Each doubling divides the sd by at most this: a net's usual rate. From the share of rows that
// meet their tolerance in tools/calibrate/cascade.py.
constexpr double kFastestFall = 2;
// A run gives up where independent draws would end this many times above its rival's bound. Nets
// do better than those, and the more so in few dimensions and over many doublings, so it first
// takes this share of its draws. By hand, on the families of oracles/tails.py.
constexpr double kLeastTellingShare = 1. / 16;
constexpr double rival_margin(int64_t m) { return m < 100 ? 200 / double(m) : 2; }
// Up to this size, "auto" doubles its usual draws while their bound is above the last number, and
// up to this multiple. By hand, on the rows of tools/search_wild.py.
constexpr int64_t kMostPersistentSize = 32, kMostPersistentRatio = 16;
constexpr double kRoughBound = 2e-2;
// A bound above this means that the groups disagree by about their own size. By hand.
constexpr double kDominatedError = 3;
// An estimate is doubted if it has fewer effective draws than this, and than this share of all.
// Its error is then 0.2 or more. By hand.
constexpr double kFewEffective = 20, kFewShare = 1. / 16;

// A wary run takes the bound where independent draws would have this sd, which is half the bound
// that a named method warns of, or where the draws are too few to tell. From the last share of that
// sd, it takes the bound where a guess from the first group alone is half that large.
constexpr double suspect_sd(int64_t m) { return 0.05 + 5e-4 * double(m); }
constexpr double kLeastTellingDraws = 16, kNearlySuspect = 0.3;

// Rare exceedances. By hand; tests/methods/test_ghk_errors.py measures how often the bound covers.

// n draws all miss a mass of this over n with probability exp(-5), or 0.7%.
constexpr double kMostHidden = 5;
// The hidden mass of a limit falls by e for so many draws that are expected to meet it.
constexpr double kEnoughHits = 10;
// The draws that measure the centres' variances, and the margins on those and on each limit's mass.
constexpr int kSurveyDraws = 128;
constexpr double kSurveyMargin = 1.1, kHiddenSafety = 2;

// The gradient's noise.

// The gradient of half the draws differs from the whole's by some change.
struct Change {
  // Relative to the largest entry or 1. On 195 rows of 7 and 12 components the error was 0.6 of
  // this at the median and 1.6 at the 90th percentile, and never above 2e-2 below kSteady's.
  double promised;
  // Relative to the largest entry for the limits, or for loadings, which counts as at least
  // kLeastOwnSum over the size. By hand, on factors with correlated noise.
  double own;
};
// Above the first, more draws are taken; above the second, many more; above the third, the
// gradient counts as noisy.
constexpr Change kSteady{7.5e-3, 2.5e-2}, kRough{1.5e-2, 4e-2}, kNoisy{1.5e-2, 0.1};
constexpr double kLeastOwnSum = 0.1;
constexpr int64_t kMostGaugedLoadings = 64;
// Those draws are doubled while their number times the size stays within this, and to
// at most this multiple; or to the last one for a rough gradient. By hand.
constexpr int64_t kMostSteadyWork = 1 << 21, kMostSteadyRatio = 16, kLastResortRatio = 32;
// Below this change, a second derivative takes no more draws than its gradient.
constexpr double kCarefulChange = 3e-4;
// The draws may all miss a step of the integrand below this conditional sd: with 1,024 draws the
// gradient was off by 10% or more on one-factor matrices. For other numbers, their product counts.
constexpr double kNoisySd = 0.04, kStepHits = 1024 * kNoisySd;
// Below this log P, a step that the draws miss is small beside the gradient. A few draws do there,
// if their largest possible weight is within the second share of log P. By hand.
constexpr double kFarLogP = -1e4, kHarmlessShare = 1e-3;

// The latent gradient.

// It is tried from this size, below which the closed form mends a noisy gradient, and above this
// change in any part of the pathwise one. Entries shrink with the size, so the largest counts as at
// least the third number over that.
constexpr int64_t kLeastLatent = 21;
constexpr double kLatentChange = 4e-2, kLeastEntrySum = 10;
// It must have so many times less noise, as the pathwise one is the better in sums. By hand.
constexpr double kLatentMargin = 1.5;
// Keeps the two totals apart where y's covariance is nearly a multiple of e's. By hand.
constexpr double kTotalsRidge = 1e-6;
// Its draws are doubled while their number times the squared size stays within this: some seconds.
constexpr int64_t kMostLatentWork = int64_t{1} << 33;
// The independent noise takes this share of what so many steps of the power method allow it. If
// that is too much, it is cut by this ratio, so many times at most. By hand.
constexpr double kNoiseShare = 0.99, kNoiseCut = 0.85;
constexpr int kPowerSteps = 30, kMostNoiseCuts = 8;

}  // namespace tmn::TMN_TARGET::ghk_tuning
