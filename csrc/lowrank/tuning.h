// The tuned numbers of this folder. "Measured" means on oracles/linked.py and families.low_rank,
// with 8 to 1,000 components, ranks to 10 and strengths from 0.5 to 30. An array of two is by Care.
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

// A Cholesky pivot below this share of its diagonal entry has lost too many digits.
constexpr double kLeastPivot = 1e-4;

// Expectation propagation stops when its sites move by less than this, in sds of the posterior.
// Chosen so that "auto" is smooth to about 1e-7, EP() to round-off, and a guide is only near.
constexpr double kAutoResidual = 1e-4, kSmoothResidual = 1e-11, kGuideResidual = 1e-2;
// By judgement: ordinary rows take 5 to 15 passes.
constexpr int kMaxPasses = 400;
constexpr double kLeastDamping = 0.01;

// The error left after the pairs, per unit of their absolute terms of order 3 and 4. Measured.
constexpr double kThirdOrderError = 0.06, kFourthOrderError = 1.7;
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

// Lattices: the distance between rows, how far below its peak the integrand's logarithm is
// followed, and the error, by the bounds in lattice.cpp with the mass left out.
struct Lattice {
  double step, drop, error;
};
constexpr Lattice kLineLattice{0.85, 30, 1e-10}, kPlaneLattice{1.08, 16, 6e-7};
constexpr Lattice kPreciseLattice{0.8, 32, 1e-11};
// A lattice this many times denser than the posterior needs costs as much as the panels. By count.
constexpr double kMaxLatticeExcess[] = {0, 30, 600};
// The coarsest trial lattice is this much sharper than the posterior, and two must agree to that.
constexpr double kFirstSharpening = 1.5, kLatticeAgreement[] = {1e-7, 1e-10};

// Points that together hold less of the weight than exp of this are left out of gradients.
constexpr double kLeastLogShare[] = {-20, -32};

// Panels: the same drop, the error of one panel over the whole, and a bound on their number.
constexpr double kPanelDrop[] = {25, 32}, kPanelTolerance[] = {1e-7, 1e-10};
constexpr int kMaxPanels = 600;
// In the plane, two sharp limits meet in a corner, which holds part of the gradient for the noise
// and of second derivatives. From the first sharpness it takes precise panels, with a tolerance so
// many times lower, and the noise is raised to keep to the last. Measured.
constexpr double kSharpCorners = 1e5, kKinkCare = 100, kMostCornerSharpness = 1e8;

// Draws come in mirrored pairs. Their error is this many standard errors of 8 parts, which is above
// Student's 95% point. The whole sequence was measured to be 1 to 3 times as good as that implies.
constexpr int64_t kFirstPairs = 256, kAutoPairs = 8192, kGhkPairs = 4096, kPilotPairs = 1024;
constexpr double kStandardErrors = 2.5;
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
// Where P is near 1 the gradient is small, so the bound must also be below this share of -log P.
constexpr double kEpGradientShare = 0.01;
// The guide bends at most so many axes, each with this share of its variance new. By judgement.
constexpr int64_t kMostBentAxes = 256;
constexpr double kLeastNewVariance = 0.3;

// Draws for a gradient grow from the first number until its relative noise is below the second.
// Above the third it is doubtful. By judgement: a sum over components has far less noise.
constexpr int64_t kFirstGradientDraws[] = {2048, 16384};
constexpr double kGradientNoise[] = {2e-2, 5e-3}, kDoubtfulNoise[] = {0.15, 0.05};
// This much will do where P is so near 1 that EP's absolute error was accepted.
constexpr double kSlightGradientNoise = 0.1;
// They stop at this number, or at this many multiply-adds: some tenths of a second.
constexpr int64_t kMostGradientDraws = 1 << 18, kMostGradientWork = int64_t{1} << 32;
// Too few draws meet a limit that is sharper than this, as a squared slope in sds of the draws, so
// its noise is raised. That moves the limit of n equal components by sqrt(2 log n / this) sds.
constexpr double kMostSharpness = 64 * 64, kMostEdgeSharpness = 1024 * 1024;
// From this sharpness, the gradient for the noise is integrated by parts: for draws, and for
// quadrature. Measured.
constexpr double kSharpForParts = 4, kSharpForExactParts = 1e4;
// Above this log P and this sharpness, draws on the edges may give the better gradient. Measured.
constexpr double kEdgesLogP = -4, kSharpForEdges = 2;

// The complement comes from log P if that gives it this relative error, and otherwise from draws.
// Quadrature tries that down to the second, as a logarithm.
constexpr double kComplementTolerance = 1e-4, kLeastExactComplement = -14;
constexpr int64_t kUnionDraws = 8192, kMaxUnionDraws = 65536;
constexpr double kUnionTolerance = 2e-3;

// Queries use Edgeworth's series while the posterior is this near to normal: see Pairs::departure.
constexpr double kNormalEnough[] = {0, 1e-8, 1e-8, 5e-3};
// A query makes a lattice at most this many times finer. By judgement.
constexpr double kMaxRefinement[] = {0, 64, 6};

}  // namespace tmn::lowrank_tuning
