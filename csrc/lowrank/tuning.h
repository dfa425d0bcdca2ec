// The tuned numbers of this folder. "Measured" means on tests/reference/families.py's low_rank,
// with 8 to 1,000 components, ranks to 10 and strengths from 0.5 to 30.
#pragma once

#include <stdint.h>

namespace tmn::lowrank_tuning {

// A diagonal entry below this share of its variance is lost in the sum, and counts as this much.
constexpr double kLeastNoise = 0x1p-53;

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

// Lattices of rank 1 and 2: the distance between rows, and how far below its peak the integrand's
// logarithm is followed. By the bounds in lattice.cpp, for errors of 3e-12 and 4e-7.
constexpr double kLatticeStep[] = {0, 0.85, 1.08}, kLatticeDrop[] = {0, 30, 16};
// A lattice this many times denser than the posterior needs costs as much as the panels. By count.
constexpr double kMaxLatticeExcess[] = {0, 30, 600};
// The coarsest trial lattice is this much sharper than the posterior, and two must agree to that.
constexpr double kFirstSharpening = 1.5, kLatticeAgreement = 1e-7;

// Points that together hold less of the weight than exp of this are left out of gradients.
constexpr double kLeastLogShare = -20;

// Panels: the same drop, the error of one panel over the whole, and a bound on their number.
constexpr double kPanelDrop = 25, kPanelTolerance = 1e-7;
constexpr int kMaxPanels = 600;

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
// Within this error bound on log P and this sharpness, EP's gradient is as good as the draws'.
constexpr double kEpGradientTolerance = 0.18, kEpGradientSharpness = 100;
// A drawn gradient is worse than EP's once a limit's edge meets fewer draws than this. Measured.
constexpr double kLeastEdgeDraws = 30;

// The complement comes from log P if that gives it this relative error, and otherwise from draws.
constexpr double kComplementTolerance = 1e-4;
constexpr int64_t kUnionDraws = 8192, kMaxUnionDraws = 65536;
constexpr double kUnionTolerance = 2e-3;
// Above this squared slope their gradient is noisy, so small rows go to the dense rules.
constexpr double kSharpUnion = 50;

// Queries use Edgeworth's series while the posterior is this near to normal: see Pairs::departure.
constexpr double kNormalEnough[] = {0, 1e-8, 1e-8, 5e-3};
// A query makes a lattice at most this many times finer. By judgement.
constexpr double kMaxRefinement[] = {0, 64, 6};

}  // namespace tmn::lowrank_tuning
