// The tuned numbers of prediction, each with its origin. benchmarks/features/layers.py measures the
// errors that they give.
#pragma once

#include "ep/sites.h"

namespace tmn::TMN_TARGET::prediction_tuning {

// With the unknown component, this many known ones make the largest box that "auto" integrates.
constexpr int kMostExact = 4;

// The expansion is kept where the absolute sum of its terms, with the first that is left out
// counted so many times, is below this. Measured on matrices of two factors and on chains, 12 to
// 100 labels: the worst error was about a tenth of that sum.
constexpr double kLargestTerms = 0.025, kLeftOutWeight = 4;
// In a tail that sum counts for less, but for no less than this share, which keeps the relative
// error of a small probability in check. By hand.
constexpr double kLeastEnvelope = 0.25;
// The series is evaluated out to this many sds. By hand.
constexpr double kReach = 4;
// A smaller variance of an unknown component has lost half its digits.
constexpr double kLeastVariance = 1e-8;
// The error left in the sites passes to the probabilities, so they settle further than for log P.
constexpr Convergence kSites{1e-3, 30};

// The draws double from the first number, and then grow by the longest step, until every standard
// error is below kStandardError. While they double, no probability may move by more than kSettled
// either. A row that cannot get below kDoubtfulError, a third of the warning's figure, is doubtful.
constexpr int64_t kFirstDraws = 2048, kLongestStep = 1 << 16, kMostDraws = 1 << 19;
constexpr double kSettled = 1e-3, kStandardError = 2.5e-3, kDoubtfulError = 3.3e-3;
// The standard errors come from so many parts of each step. Axes that are not Sobol's are even in
// runs of 2^kRunBits points. By hand.
constexpr int64_t kPartsOfStep = 4, kLongestPart = 1 << 13;
constexpr int kRunBits = 10;
// With fewer effective draws, their own error is above that of an expansion that is not trusted.
constexpr double kFewestDraws = 200;

// Auto's tolerance is relative to a probability, or to this if that is smaller.
constexpr double kLeastRelative = 0.1;
// Under it, the expansion's error counts as this share of the sum above, which may be at most the
// second number; and the sites settle to the third times the tolerance. By hand.
constexpr double kErrorOfTerms = 0.2, kLargestTermsEver = 0.1, kShareOfSites = 0.1;
// The draws range more widely, and their error counts as so many moves or standard errors.
constexpr int64_t kFirstDrawsForGoal = 512, kMostDrawsForGoal = 1 << 21;
constexpr double kMovesInError = 3, kErrorsInGoal = 2;

}  // namespace tmn::TMN_TARGET::prediction_tuning
