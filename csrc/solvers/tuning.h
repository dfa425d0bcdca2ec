// The tuned numbers of "auto" and of EP's stopping rule, each with its origin.
#pragma once

#include "ep/sites.h"

namespace tmn::TMN_TARGET {

// The gradient's error is about the tolerance, so it agrees with the value to five digits. A row
// that needs many passes is one for draws, so "auto" gives up early.
constexpr Convergence kEpConvergence{2e-5, 200}, kAutoConvergence{2e-5, 15};
// A central difference divides the gradient's error by its step of 2e-4.
constexpr Convergence kPairedConvergence{1e-10, 200};

// The largest bound at which "auto" keeps EP's estimate. Measured on the rows behind that bound
// (see ep/tuning.h): the worst error kept is 2e-3 for labels and cells, and 3.4e-3 for CDFs.
inline double ep_allowance(int64_t size) {
  return 2.5e-3 + 2.5e-4 * double(min<int64_t>(size, 100));
}

// Above this it adds the triangles all the same, which cost little: the pairs' median error is
// about a twelfth of their bound, and would pass the accuracy table's.
inline double pairs_allowance(int64_t size) {
  return 2.5e-3 + 1e-4 * double(min<int64_t>(size, 100));
}

// The largest bound with the triangles: where their median error reaches that of the default number
// of draws, which tools/calibrate/cascade.py shows. Those stop early at the second bound.
inline double triangle_allowance(int64_t size) { return clamp(1e-4 * double(size), 2e-3, 0.25); }
inline double draws_allowance(int64_t size) { return clamp(5e-5 * double(size), 1e-3, 5e-3); }
// A row whose pairs miss ep_allowance by at most this factor has that allowance with the triangles.
// Rare labels make many such rows. On the families of oracles/tails.py, the worst error so kept up
// to 25 components was 4e-3.
constexpr double kNearMiss = 1.5;
// The triangles are tried up to this bound on the pairs, which is as far as their own was fitted.
inline double most_for_triangles(int64_t size) { return max(0.01 * double(size), 0.3); }
// Their bound is hardly ever smaller than the pairs' by more than this factor.
constexpr double kMostGainOfTriangles = 40;

// For a user's tolerance, draws times the squared size may reach this, which is some seconds.
inline int64_t most_draws(int64_t size) { return (int64_t{1} << 36) / (size * size); }
// The error that the manual allows a gradient. A user's tolerance above it loosens that too.
constexpr double kGradientRtol = 2e-2;

// The gradient for a correlation r has about the value's error over 1 - |r|, so below this gap the
// allowance shrinks with it. One of such a pair also has the other's exponential tail, where EP's
// normal one hides a mass of up to the second number. Both from the rows of tools/search_wild.py.
constexpr double kClosePair = 1e-2, kHiddenByClosePair = 1e-5;

// A direction scales sigma if the squared sum of its eigenvalues is this share of the sum of their
// squares: 1 or more for a variance, and near 0 for a loading. By hand.
constexpr double kLeastScaling = 0.25;
// Second derivatives that gain from care take so many times the draws, which is no more than some
// seconds' worth. That factor is applied again, up to the second, while it moves the curvature by
// more than kSteadyBend, which leaves a third of that. A last move above kNoisyBend is a doubt.
// From the rows of oracles/panels.py.
constexpr int64_t first_care(int64_t m) {
  return m <= 32 ? 4 : m <= 700 ? 8 : m <= 1000 ? 4 : m <= 1400 ? 2 : 1;
}
constexpr int64_t most_care(int64_t m) { return m <= 128 ? 64 : first_care(m); }
constexpr double kSteadyBend = 1e-2, kNoisyBend = 0.1;
// So is a step of the integrand with a smaller sd than these, for a gradient that is not noisy and
// for one that is. On the rows of tools/search_wild.py, such curvatures were off many times over.
constexpr double kSharpForBend[] = {1e-2, 8e-2};
// A curvature may pass through 0, so it counts as at least this, in standard units.
constexpr double kLeastBend = 0.25;
// They keep EP up to a share of its allowance. On the rows of oracles/panels.py that took the worst
// error from 3.2% to 1.7%; larger rows did not need it. Where P is large, more of the bound is
// error.
inline double careful_allowance(int64_t size, double log_p) {
  return (size <= 32 ? 0.4 : 1) * clamp(-log_p, 0.25, 1) * ep_allowance(size);
}

// The least error of an estimate that rests on a few draws: see ghk/tuning.h. A better estimate is
// kept whatever EP's bound: on wild rows its gradient had a tenth of the error of EP's.
constexpr double kErrorOfFewDraws = 0.2;

// Above this noise, a drawn gradient gives way to EP's. On wild rows of 24 components it was off by
// up to a million times its size, and EP's by 0.3.
constexpr double kSwampingNoise = 0.3;

// After a few draws, EP's gradient is in doubt above so many allowances, and this share of log P.
// By hand.
constexpr double kAllowancesForGradient = 8, kRoundOffShare = 1e-6;

// With a common factor that leaves less than this share of the total correlation, GHK is right to
// about the second number. Measured on equal correlations, of 16 to 512 components.
constexpr double kMostLeftByFactor = 0.05, kErrorWithFactor = 1e-5;

// Below this sum of outside masses, the limits may be so far out that Mehler's series has not begun
// to converge, and EP's bound says nothing of 1 - P.
constexpr double kLeastOutsideForEp = 1e-3;

// GHK's error in P is up to about 1e-3. Relative to a smaller 1 - P than these, that would pass the
// 5e-3 promised for the complement, or the 2% promised for 1 - P from log P.
constexpr double kLeastSimulatedComplement = 0.5, kLeastSimulatedOutside = 0.05;
// The complement's bound is that of a normal error, which needs a relative one below about this.
constexpr double kLoosestComplementRtol = 0.1;
// The faces leave out masses of about 2e-4, which must be small beside P.
constexpr double kLeastInsideForFaces = 1e-2;

}  // namespace tmn::TMN_TARGET
