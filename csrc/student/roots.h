// The root of an increasing function: the secant method, kept inside a bracket.
#pragma once

#include "student/scalar.h"
#include "student/tuning.h"

namespace tmn::TMN_TARGET::student {

// The caller evaluates the function at x(), so that many searches can share one job. It should have
// a slope near 1. It may be infinite, and a NaN ends the search with NaN.
class RootSearch {
 public:
  // The search ends when the function is within `tolerance`, or the bracket within `resolution`.
  void start(double x, double tolerance, double resolution) {
    *this = {};
    x_ = x;
    last_x_ = x;
    tolerance_ = tolerance;
    resolution_ = resolution;
  }

  double x() const { return x_; }
  bool gave_up() const { return steps_ > kMaxRootSteps; }

  // Takes the function's value at x(), and moves on. Gives false once x() is the result.
  bool step(double value) {
    if (value < 0) low_ = x_;
    if (value > 0) high_ = x_;
    // Where the function looks flat or falls, as noise can make it, take longer steps.
    const double secant = (value - last_) / (x_ - last_x_);
    if (is_finite(secant)) slope_ = secant > 0 ? secant : slope_ / 4;
    const double reach = 4 + 2 * abs(x_), proposal = x_ - clamp(value / slope_, -reach, reach);
    const bool inside = low_ <= proposal && proposal <= high_, close = abs(value) <= tolerance_;
    const bool stalls = !(abs(value) < 0.5 * abs(before_last_));
    const bool bisects = is_finite(high_ - low_) && (!inside || (stalls && !close));
    const bool narrow = high_ - low_ <= max(resolution_, 1e-15 * abs(x_));
    before_last_ = last_;
    last_ = value;
    last_x_ = x_;
    x_ = is_nan(value) ? kNaN : bisects ? 0.5 * (low_ + high_) : proposal;
    if (close || narrow || is_nan(value)) return false;
    ++steps_;
    return !gave_up();
  }

 private:
  double x_ = 0, tolerance_ = 0, resolution_ = 0;
  double low_ = -kInf, high_ = kInf, slope_ = 1;
  double last_x_ = 0, last_ = kInf, before_last_ = kInf;
  int steps_ = 0;
};

}  // namespace tmn::TMN_TARGET::student
