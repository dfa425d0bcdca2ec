// The tuned numbers of this folder. "Measured" means on oracles/linked.py and families.low_rank,
// with 8 to 1,000 components, ranks to 10 and strengths from 0.5 to 30. An array of two is by Care,
// and one of three by rank. "Calibrated" means checked by tools/calibrate/low_rank.py.
#pragma once

#include <stdint.h>

namespace tmn::lowrank_tuning {

// A diagonal entry below this share of its variance is lost in the sum, and counts as this much.
constexpr double kLeastNoise = 0x1p-53;
// Where D is 0, that least noise over the variance given the other components is about 1 if the
// matrix is singular. Above this sum it counts as singular, as a dense one does at about that
// point.
constexpr double kSingularShare = 0.01;
// The step of a difference takes D below 0 by less than this share of the variance.
constexpr double kPairSlack = 1e-3;
// Rounding moves the nodes on a cliff, which a difference magnifies. So its rows keep this share.
constexpr double kLeastPairNoise = 1e-10;

// Up to this rank, plain loops factorise a precision faster than linalg/ does. Measured.
constexpr int64_t kMostPlainRank = 8;
// A Cholesky pivot below this share of its diagonal entry has lost too many digits.
constexpr double kLeastPivot = 1e-4;

// Expectation propagation stops when its sites move by less than this, in sds of the posterior.
// Chosen so that "auto" is smooth to about 1e-7, EP() to round-off, and a guide is only near.
constexpr double kAutoResidual = 1e-4, kSmoothResidual = 1e-11, kGuideResidual = 1e-2;
// For float32, and for the root of rtol. Calibrated.
constexpr double kSingleResidual = 6e-3, kResidualPerRoot = 0.12;
// log P is then off by up to so many squares of the last step. Measured in tails.
constexpr double kUnsettledSquares = 8;
// Above this, it is relative to small sites, and their joint move of the mean counts too.
constexpr double kLooseResidual = 2e-4;
// For a lattice, up to this squared slope. Calibrated.
constexpr double kRoughResidual = 0.5, kSteepestForRoughFit = 25;
// By judgement: ordinary rows take 5 to 15 passes.
constexpr int kMaxPasses = 400;
constexpr double kLeastDamping = 0.01;

// The error left after the pairs, per unit of their absolute terms of order 3 and 4. Measured.
constexpr double kThirdOrderError = 0.03, kFourthOrderError = 1.7;
// And of the sum of those of order 3, which add up in the joint tail of a cluster. Measured.
constexpr double kSkewError = 0.1;
// As that sum grows the series fails, and the bound grows by this share of it, up to that factor.
constexpr double kErrorGrowth = 40, kMostErrorGrowth = 3;
// From this argument, the exponential series has most of its sum beyond the fourth order.
constexpr double kRareSeries = 5;
// "auto" takes EP if its error bound on log P is below the first. Draws aim at half of that bound,
// kept between the two.
constexpr double kEpTolerance = 3e-3, kDrawTolerance = 8e-3;
// Draws that end with a bound above this leave the row to the dense rules. Measured.
constexpr double kPoorDraws = 3e-2;
// Beyond this the integrand's logarithm has too few digits for a rule, and EP's error is nothing.
constexpr double kFarLogP = -1e9;
// Rows that EP leaves go to the dense rules if they have this few components, or this few for each
// factor; those that draws leave, up to the last size. Measured.
constexpr int64_t kFewComponents = 16, kFewPerFactor = 4, kMaxDenseComponents = 256;

// Quadrature aims at this share of the error allowed, kept within the next two. Calibrated.
constexpr double kQuadratureShare = 0.5, kLeastError = 1e-13, kMostError = 2e-2;
// For float32 it allows at most this, which holds gradients to 1e-4. Calibrated.
constexpr double kSingleQuadrature = 6e-5;
// As P nears 1, the error allowed falls with -log P, down to the first. The accuracy table's falls
// only where it would be above the second share of that. Calibrated.
constexpr double kLeastSteadyError = 1e-6, kMostShareOfOutside = 1e-3;

// Masses may be floats if this much error for each, and for each unit of log P, is allowed; between
// these values of log P; and below this squared slope. Calibrated.
constexpr double kFloatError = 1e-7, kFloatLogP[] = {-0.01, -3000}, kSteepestForFloats = 400;

// Lattices: the error in the accuracy table, and for differences.
constexpr double kLatticeError[] = {0, 1e-11, 6e-7}, kPreciseLatticeError = 2e-13;
// The error is this many times exp(-depth): 6 / e for the dual vectors, 1 for the mass left out,
// and a margin. On the line the integrand is followed further, which costs next to nothing.
constexpr double kLatticeCauses = 5, kExtraDrop[] = {0, 3, 0};
// Up to this depth, the metric takes in EP's sites, at a u^2 of the second times the depth
// times the variance of t. Calibrated.
constexpr double kMostDepthBySites = 17, kReachPerDepth = 1;
// A lattice this many times denser than the posterior needs costs as much as the panels. By count.
constexpr double kMaxLatticeExcess[] = {0, 30, 600};
// The coarsest trial lattice is this much sharper than the posterior, and two must agree to this
// share of the error, or to the last.
constexpr double kFirstSharpening = 1.5, kAgreementShare = 1. / 6, kLeastAgreement = 1e-10;

// Points that together hold less of the weight than exp of this are left out of gradients.
constexpr double kLeastLogShare[] = {-20, -32};

// Panels: the error of one over the whole in the accuracy table, and at most. All together have so
// many times that. The integrand is followed to that share of its peak, and exp(-kPanelDrop) lower.
constexpr double kPanelTolerance[] = {1e-7, 1e-10}, kMostPanelTolerance = 1e-3;
constexpr double kPanelCauses = 5, kPanelDrop = 9;
constexpr int kMaxPanels = 600;
// In the plane, two sharp limits meet in a corner, which holds part of the gradient for the noise
// and of second derivatives. From the first sharpness it takes precise panels, with a tolerance so
// many times lower, and the noise is raised to keep to the last. Measured.
constexpr double kSharpCorners = 1e5, kKinkCare = 100, kMostCornerSharpness = 1e8;

// Draws come in mirrored pairs. Their error is this many standard errors of 8 parts, which is above
// Student's 95% point. The whole sequence was measured to be 1 to 3 times as good as that implies.
constexpr int64_t kFirstPairs = 256, kAutoPairs = 8192, kGhkPairs = 4096, kPilotPairs = 1024;
constexpr double kStandardErrors = 2.5;
// Under rtol they aim at this share of it, and above the second start from fewer. Calibrated.
constexpr double kDrawShare = 0.9, kRoughDraws = 2e-2;
constexpr int64_t kFewestPairs = 64;
// They stop at this number, or at this many multiply-adds: some seconds.
constexpr int64_t kMostPairs = 1 << 19, kMostWork = int64_t{1} << 34;
// Queries start from so many times the draws. By judgement.
constexpr int64_t kQueryDrawRatio = 4;
// The sds of the guide grow by at most the first share, and the second over the root of the rank.
// They grow in full from this sharpness. Measured; a heavier-tailed guide did worse.
constexpr double kMostWidening = 0.2, kWideningByRank = 0.48, kSharpForWidening = 4;
// A pilot whose bound is above this refits the guide, so many times at most, with the sites' own
// Gaussian counted as so many draws a factor. By judgement.
constexpr double kPoorPilot = 3e-2, kFrameDraws = 2;
constexpr int kRefits = 2;
// Not if the effective draws are this share of all. Measured at rank 60.
constexpr double kEvenWeights = 0.2;
// Within this error bound on log P and this sharpness, EP's gradient is as good as the draws'.
constexpr double kEpGradientTolerance[] = {0.18, 0.01}, kEpGradientSharpness = 100;
// Where P is near 1 the gradient is small, so the bound must also be below this share of -log P, or
// of that multiple of Sites::loading_slopes. Calibrated.
constexpr double kEpGradientShare = 0.01, kLoadingSlopesShare = 0.55;
// If it is not, draws on the edges give the gradient above this log P. Measured.
constexpr double kNearOne = -0.3;
// The guide bends at most so many axes, each with this share of its variance new. By judgement.
constexpr int64_t kMostBentAxes = 256;
constexpr double kLeastNewVariance = 0.3;

// Draws for a gradient grow from the first number until its relative noise is below the second,
// which holds each entry to 2% of the largest. At so many times that it is doubtful. Calibrated.
constexpr int64_t kFirstGradientDraws[] = {2048, 16384};
constexpr double kGradientNoise[] = {1.2e-2, 5e-3}, kDoubtfulRatio[] = {4, 10};
// The noise that the loosest rtol allows, and that a named method warns of. By judgement.
constexpr double kMostGradientNoise = 0.1, kDoubtfulNamedNoise = 0.15;
// Above this noise, draws start from a quarter of the number.
constexpr double kRoughGradient = 0.04;
// The loadings' gradient may be 0, so its square counts as at least this share of the whole's.
constexpr double kLeastLoadingsShare = 0.01;
// They stop at this number, or at this many multiply-adds: a second or two.
constexpr int64_t kMostGradientDraws = 1 << 18, kMostGradientWork = int64_t{1} << 34;
// Too few draws meet a limit that is sharper than this, as a squared slope in sds of the draws, so
// its noise is raised. That moves the limit of n equal components by sqrt(2 log n / this) sds.
constexpr double kMostSharpness = 64 * 64, kMostEdgeSharpness = 1024 * 1024;
// From this sharpness, the gradient for the noise is integrated by parts: for draws, and for
// quadrature. Measured.
constexpr double kSharpForParts = 4, kSharpForExactParts = 1e4;
// Draws on corners grow from the first number to the second, and count from so many effective ones.
constexpr int64_t kFirstCornerDraws = 1 << 14, kMostCornerDraws = 1 << 21;
constexpr double kLeastCornerDraws = 100;
// They leave out sides whose log density is this far below the largest, and pairs twice as far, and
// give up at so many pairs. By judgement.
constexpr double kCornerDrop = 12;
constexpr int64_t kMostCorners = 1 << 21;
// They keep this share of the noise that other draws add, which would make corners of near limits.
constexpr double kCornerBlurShare = 1e-4;
// Above this log P and this sharpness, draws on the edges may give the better gradient. Measured.
constexpr double kEdgesLogP = -4, kSharpForEdges = 2;

// The complement comes from log P if that gives it this relative error, and otherwise from draws.
// Quadrature tries that down to the second, as a logarithm.
constexpr double kComplementTolerance = 1e-4, kLeastExactComplement = -14;
constexpr int64_t kUnionDraws = 8192, kMaxUnionDraws = 65536;
constexpr double kUnionTolerance = 2e-3;
// Under rtol, log P aims at this share of what the complement allows it, and at most at the second.
constexpr double kComplementShare = 0.7, kMostErrorInside = 0.1;
// A lattice for 1 - P may have this many points over rtol, about what draws with their gradient
// would cost, and at most the second. Below the third log(1 - P), its terms underflow.
constexpr double kUnionDrawsPerRtol = 100, kMostPointsOutside = 2e6, kLeastLatticeComplement = -500;
// Without rtol: its error, and its most points. By count.
constexpr double kOutsideError[] = {1e-6, 1e-11}, kUsualPointsOutside[] = {4e4, 2e5};

// A dense matrix is searched for factors from this size, below which the closed form mends a noisy
// gradient; for so many, with so many components each, and down to this noise. By judgement.
constexpr int64_t kLeastFittedSize = 21, kMostFittedRank = 64, kComponentsPerFittedFactor = 4;
constexpr double kLeastFittedNoise[] = {1e-6, 1e-3};  // for quadrature, and for draws
// Below this log P, EP's own gradient for the loadings was measured to hold 2%.
constexpr double kLeastRefinedLogP = -4;
// Above this one, the complement's solver has more digits of the gradient.
constexpr double kMostFittedLogP = -1e-7;
// Below the first, GHK's has the less noise too, with fewer components than this for each factor.
// Measured.
constexpr int64_t kLeastCluster = 8;
// Entries may miss by this share of the noise over the size, which bounds the misfit's eigenvalues,
// or by what rounding to float32 was measured to bring, up to the last share of the noise.
constexpr double kMisfit = 0.02, kRoundedMisfit = 3e-6, kMostRoundedShare = 3e-3;
// A nearby matrix may move off the factors by this share of its move, or of the usual step of a
// difference, and by so much round-off in each entry. By judgement.
constexpr double kMissedShare = 1e-3, kUsualMove = 2e-4, kFitRoundOff = 2e-14;
// The covariance of the slopes takes so many pairs of draws, and of all points as many as this many
// multiply-adds allow, but no fewer than the last. A pair, whose other way is far dearer, gets
// more. By judgement.
constexpr int64_t kProductPairs = 2048, kMostProductWork[] = {int64_t{1} << 30, int64_t{1} << 35};
constexpr int64_t kLeastProductPoints = 256;
// Each projection leaves about twice the rank over the size of the misfit, so their number is in
// proportion to that share.
constexpr int64_t kProjectionsPerShare = 100, kMostProjections = 16;

// Queries use Edgeworth's series while the posterior is this near to normal: see Pairs::departure.
constexpr double kNormalEnough[] = {0, 1e-8, 1e-8, 5e-3};
// Above this bound on log P, the draws' weights are too uneven for 0.01 in a query. By judgement.
constexpr double kDoubtfulQueryDraws = 0.05;
// A query makes a lattice at most this many times finer. By judgement.
constexpr double kMaxRefinement[] = {0, 64, 6};

}  // namespace tmn::lowrank_tuning
