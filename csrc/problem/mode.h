// The likeliest point of a box: the x in it with the least x' r^-1 x. The dual active-set method
// of Goldfarb and Idnani (1983) runs here on a swept matrix. It needs no inverse, so a singular
// matrix is as easy as any other.
#pragma once

#include "linalg/sweep.h"
#include "problem/problem.h"

namespace tmn::TMN_TARGET {

class Mode {
 public:
  enum Outcome { kFound, kOutOfRange, kCycling };

  // point = r * pull. `side` is +1 where a lower limit binds, -1 for an upper one, and else 0.
  Buffer<double> point, pull, side;

  Outcome find(const Problem& problem, const Runtime& runtime) {
    size_ = problem.size();
    swept_.assign(problem.r, runtime);
    point.zeros(size_);
    pull.zeros(size_);
    side.zeros(size_);
    column_.reserve(padded(size_));
    for (int64_t round = 0; round < 10 * size_; ++round) {
      int64_t worst = -1;
      double furthest = 0;
      for (int64_t i = 0; i < size_; ++i) {
        const double outside = max(problem.x.low[i] - point[i], point[i] - problem.x.high[i]);
        if (side[i] == 0 && outside > max(furthest, 1e-11 * abs(point[i]))) {
          furthest = outside;
          worst = i;
        }
      }
      if (worst < 0) return kFound;
      if (!enforce(worst, problem.x.get(worst), runtime)) return kOutOfRange;
    }
    return kCycling;
  }

 private:
  // Pulls component p to its limit, releasing each bound one whose own pull falls to zero.
  // Gives false if it cannot move.
  bool enforce(int64_t p, const Interval<double>& x, const Runtime& runtime) {
    const double sign = point[p] < x.low ? 1 : -1, limit = sign > 0 ? x.low : x.high;
    while (true) {
      if (size_ > 100) runtime.poll();
      const double* effect = swept_[p];
      double step = effect[p] > 1e-13 ? abs(limit - point[p]) / effect[p] : kInf;
      int64_t released = -1;
      for (int64_t k = 0; k < size_; ++k) {
        const double rate = sign * side[k] * effect[k];
        if (rate > 1e-10 && abs(pull[k]) < step * rate) {
          step = abs(pull[k]) / rate;
          released = k;
        }
      }
      if (!is_finite(step)) return false;
      for (int64_t k = 0; k < size_; ++k) {
        if (side[k] == 0) {
          point[k] += sign * step * effect[k];
        } else {
          pull[k] -= sign * step * effect[k];
        }
      }
      pull[p] += sign * step;
      sweep_component(swept_, released < 0 ? p : released, column_);
      if (released < 0) {
        side[p] = sign;
        return true;
      }
      side[released] = 0;
      pull[released] = 0;
    }
  }

  int64_t size_ = 0;
  Square swept_;
  Buffer<double> column_;
};

}  // namespace tmn::TMN_TARGET
