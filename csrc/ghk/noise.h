// The noise of a simulated gradient, from its difference to that of half the draws.
//
// Entries alone do not show it. The gradient for loadings F is `second` times F, which under strong
// correlations is a small difference of large terms. The columns of r^2 stand for any loadings.
// Those of r would not, as each holds its own component's noise, along which nothing cancels.
#pragma once

#include "ghk/tuning.h"
#include "problem/problem.h"

namespace tmn::TMN_TARGET {

struct Noise {
  struct Part {
    double change = 0, largest = 0;

    void compare(const double* whole, const double* half, int64_t count, double unit = 1) {
      for (int64_t i = 0; i < count; ++i) {
        const double gap = unit * abs(whole[i] - half[i]);
        change = is_finite(gap) ? max(gap, change) : kInf;
        if (is_finite(gap)) largest = max(unit * abs(whole[i]), largest);
      }
    }
    double over(double least) const { return change / max(largest, least); }
  };

  Part limits, shifts, entries, loadings;
  int64_t size = 1;

  // Above 1 where the noise is too large. The gradient shrinks as clusters grow and as P nears 1,
  // so a noise of its own size counts too.
  double over(ghk_tuning::Change allowed) const {
    const double least = ghk_tuning::kLeastOwnSum / double(size);
    const double own = max(limits.over(least), loadings.over(least));
    return max(promised() / allowed.promised, own / allowed.own);
  }

  // As the manual counts it: relative to the largest entry, or to 1. A narrow interval's large
  // slopes cancel in the mean and the loadings, which therefore count alone.
  double promised() const {
    const double largest = max(max(limits.largest, entries.largest), 1.0);
    return max(max(limits.change, entries.change) / largest, max(shifts.over(1), loadings.over(1)));
  }

  // With each part relative to its own largest entry, or to `least`.
  double by_part(double least) const {
    return max(max(limits.over(least), entries.over(least)), loadings.over(least));
  }
};

// It keeps its loadings while the matrix stays the same.
class NoiseGauge {
 public:
  Noise measure(const Problem& problem, const Gradient& whole, const Gradient& half, bool second,
                const Runtime& runtime) {
    const int64_t m = problem.size();
    Noise noise;
    noise.size = m;
    noise.limits.compare(whole.at_low, half.at_low, m);
    noise.limits.compare(whole.at_high, half.at_high, m);
    noise.shifts.compare(whole.shift, half.shift, m);
    if (!second) return noise;
    for (int64_t i = 0; i < m; ++i) {
      noise.entries.compare(whole.second[i], half.second[i], i + 1, 0.5);
    }
    if (problem.edition != edition_) choose_loadings(problem, runtime);
    const auto slopes = [&](const Gradient& gradient, Buffer<double>& memory) {
      add_matrix_product(memory.zeros(columns_ * m), m, {loadings_, m, 1}, view_of(gradient.second),
                         {columns_, m, m}, runtime);
      return static_cast<const double*>(memory);
    };
    noise.loadings.compare(slopes(whole, whole_), slopes(half, half_), columns_ * m, 0.5);
    return noise;
  }

 private:
  // Each has a largest entry of 1.
  void choose_loadings(const Problem& problem, const Runtime& runtime) {
    const Square& r = problem.r;
    const int64_t m = r.size, step = ceil_div(m, ghk_tuning::kMostGaugedLoadings);
    edition_ = problem.edition;
    columns_ = ceil_div(m, step);
    add_matrix_product(loadings_.zeros(columns_ * m), m, {r[0], step * r.stride, 1}, view_of(r),
                       {columns_, m, m}, runtime);
    for (double* column = loadings_; column < loadings_ + columns_ * m; column += m) {
      double largest = 0;
      for (int64_t i = 0; i < m; ++i) largest = max(abs(column[i]), largest);
      for (int64_t i = 0; i < m; ++i) column[i] /= largest;
    }
  }

  int64_t edition_ = -1, columns_ = 0;
  Buffer<double> loadings_, whole_, half_;
};

}  // namespace tmn::TMN_TARGET
