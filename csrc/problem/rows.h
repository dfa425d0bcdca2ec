// From the caller's rows to standard boxes: checking, dropping components, and scaling.
#pragma once

#include "api/box.h"
#include "problem/covariance.h"
#include "problem/problem.h"

namespace tmn::TMN_TARGET {

// Beyond this many sds the density's logarithm overflows.
constexpr double kFarthest = 1.3e154;

// With `least_width`, an empty interval counts as one that wide.
template <class T>
TMN_INLINE Interval<T> standardise(T lower, T upper, T mean, T inverse_sd, double least_width) {
  const T low = (lower - mean) * inverse_sd, high = (upper - mean) * inverse_sd;
  const auto no_low = low < -kFarthest;
  const auto no_high = high > kFarthest;
  const Interval<T> x{
      select(no_low, -kInf, low), select(no_high, kInf, high),
      select(no_low | no_high, kInf, max((upper - lower) * inverse_sd, T(least_width)))};
  const auto reachable = (low < kFarthest) & (high > -kFarthest);
  if (all(reachable)) return x;
  return {select(reachable, x.low, 0), select(reachable, x.high, 0), select(reachable, x.width, 0)};
}

// What is wrong with one row's limits and mean, if anything.
inline Fault check_row(const Boxes& boxes, int64_t row) {
  for (int64_t i = 0; i < boxes.m; ++i) {
    const double lower = entry(boxes.lower, row, i), upper = entry(boxes.upper, row, i);
    if (!is_finite(entry(boxes.mean, row, i))) return kMeanNotFinite;
    if (lower <= upper) continue;
    if (lower != lower) return kLowerNaN;
    return upper != upper ? kUpperNaN : kReversed;
  }
  return kSound;
}

// The components of one row that need integrating: bounded, and with some variance.
struct Reduced {
  Buffer<int64_t> components;
  int64_t count = 0;
  Fault fault = kSound;
  bool empty = false;     // P is 0
  bool on_limit = false;  // a constant component sits on one of its limits

  // is_constant(i) says whether component i has no variance. With `keep_flat`, an interval of one
  // finite point is not empty.
  template <class F>
  void select(const Boxes& boxes, int64_t row, bool keep_flat, F is_constant) {
    components.reserve(boxes.m);
    count = 0;
    empty = false;
    on_limit = false;
    for (int64_t i = 0; i < boxes.m; ++i) {
      const double lower = entry(boxes.lower, row, i), upper = entry(boxes.upper, row, i);
      if ((lower == -kInf) & (upper == kInf)) continue;
      if (is_constant(i)) {
        const double mean = entry(boxes.mean, row, i);
        empty |= mean < lower || mean > upper;
        on_limit |= mean == lower || mean == upper;
      } else {
        empty |= lower == upper && !(keep_flat && is_finite(lower));
        components[count++] = i;
      }
    }
  }

  // For a dense matrix. Checks the row too.
  void read(const Boxes& boxes, int64_t row, Fault verdict, bool keep_flat) {
    count = 0;
    fault = is_usable(verdict) ? check_row(boxes, row) : verdict;
    if (fault) return;
    select(boxes, row, keep_flat, [&](int64_t i) {
      return verdict == kSingular && entry(boxes.sigma, matrix_of(boxes.sigma, row), i, i) == 0;
    });
  }
};

// One row of any size in standard units. The correlations are kept while they stay the same.
class ProblemReader {
 public:
  Problem problem;
  Buffer<double> inverse_sd;

  // Gives false if the box is empty.
  bool read(const Boxes& boxes, int64_t row, const int64_t* components, int64_t count,
            Fault verdict, double least_width, const Runtime& runtime) {
    const int64_t matrix = is_shared(boxes.sigma) ? 0 : matrix_of(boxes.sigma, row);
    if (matrix != matrix_ || count != boxes.m) {
      read_correlation(boxes.sigma, matrix, components, count, problem.r,
                       inverse_sd.zeros(padded(count)), runtime);
      problem.singular = false;
      problem.renew();
      if (verdict == kSingular) {
        Square u;
        u.assign(problem.r, runtime);
        problem.singular = !(cholesky(u, runtime) > 10 * singular_pivot(count));
      }
    }
    matrix_ = count == boxes.m ? matrix : -1;
    problem.x.resize(count);
    bool occupied = true;
    for (int64_t first = 0; first < count; first += Slim::kLanes) {
      const auto column = [&](const Rows& x) {
        return Slim::generate(
            [&](int lane) { return entry(x, row, components[min(first + lane, count - 1)]); });
      };
      const Interval<Slim> x =
          standardise(column(boxes.lower), column(boxes.upper), column(boxes.mean),
                      Slim::load(inverse_sd + first), least_width);
      for (int lane = 0; lane < min<int64_t>(Slim::kLanes, count - first); ++lane) {
        problem.x.set(first + lane, {x.low[lane], x.high[lane], x.width[lane]});
        occupied &= x.width[lane] > 0;
      }
    }
    return occupied;
  }

  // Whether two perfectly correlated components share a limit, where P has a kink.
  bool has_tie() const {
    const auto same = [](double a, double b) {
      return is_finite(a) && abs(a - b) <= 1e-14 * (1 + abs(a));
    };
    for (int64_t i = 0; i < problem.size(); ++i) {
      for (int64_t j = 0; j < i; ++j) {
        const double r = problem.r[i][j], sign = r < 0 ? -1 : 1;
        if (abs(r) < 1 - 1e-15) continue;
        const Interval<double> a = problem.x.get(i), b = problem.x.get(j);
        if (same(a.low, sign * b.low) || same(a.low, sign * b.high) || same(a.high, sign * b.low) ||
            same(a.high, sign * b.high)) {
          return true;
        }
      }
    }
    return false;
  }

 private:
  int64_t matrix_ = -1;
};

}  // namespace tmn::TMN_TARGET
