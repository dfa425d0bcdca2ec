// The tuned numbers of "auto" and of EP's stopping rule, each with its origin.
#pragma once

#include "ep/sites.h"

namespace tmn::TMN_TARGET {

// The value's error is the square of the tolerance, and the gradient's about a tenth of it. So EP's
// gradient agrees with its value to 1e-7, and that of "auto" well within the error of either.
constexpr Convergence kEpConvergence{1e-6, 200}, kAutoConvergence{1e-3, 15};
// A central difference divides the gradient's error by its step of 2e-4.
constexpr Convergence kPairedConvergence{1e-10, 200};

// The largest bound at which "auto" keeps EP's estimate.
inline double ep_allowance(int64_t size) { return size <= 25 ? 3e-2 : 1e-1; }

// Below this sum of outside masses, the limits may be so far out that Mehler's series has not begun
// to converge, and EP's bound says nothing of 1 - P.
constexpr double kLeastOutsideForEp = 1e-3;

// GHK's error in P is up to about 1e-3. Relative to a smaller 1 - P than these, that would pass the
// 5e-3 promised for the complement, or the 2% promised for 1 - P from log P.
constexpr double kLeastSimulatedComplement = 0.25, kLeastSimulatedOutside = 0.05;

}  // namespace tmn::TMN_TARGET
