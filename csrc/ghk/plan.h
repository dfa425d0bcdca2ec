// Turns a box of any size into the sequence of conditional intervals that GHK draws from.
#pragma once

#include "problem/problem.h"

namespace tmn::TMN_TARGET {

// Note [Followers]
// With a singular matrix, some components have no variance left once a certain one is drawn.
// They follow that leader in the order, draw nothing, and narrow its interval instead
// (Genz and Kwong 2000).
struct Plan {
  int64_t size = 0;
  Buffer<int64_t> order;      // the problem's component at each place
  Buffer<int64_t> followers;  // how many follow a leader; -1 for a follower
  Intervals x;                // the problem's limits, in this order
  Square factor;              // the transposed Cholesky factor, with a zero row for a follower
  Buffer<double> scale;       // the coefficient on its own draw, or on its leader's
  Buffer<double> centre;      // the conditional mean, with earlier draws at their expectations
  Buffer<double> tilt;
  double bound = 0;  // no draw's log weight is above it
  Intervals scaled;  // x over scale
  Square unit;       // row i of the factor over scale[i], strictly below its leader

  // Genz and Bretz 2009, section 4.1.3: at each step take the component with the least mass, or
  // the least truncated variance. The first `fixed` components keep their places, and those where
  // `urgent` is not zero come next.
  void factorise(const Problem& problem, Ordering ordering, int64_t fixed, const double* urgent,
                 const Runtime& runtime) {
    size = problem.size();
    bound = 0;
    order.reserve(size), followers.reserve(size), x.resize(size), factor.zeros(size, runtime);
    centre.zeros(padded(size)), tilt.zeros(size), work.reserve(padded(size));
    fill(scale.reserve(padded(size)), padded(size), 1.0);
    fill(variance.reserve(padded(size)), padded(size), 1.0);
    one_sided = true;
    for (int64_t i = 0; i < size; ++i) {
      order[i] = i, x.set(i, problem.x.get(i));
      one_sided &= x.width[i] == kInf;
    }
    for (int64_t j = 0, steps = 1; j < size; j += 1 + followers[j], ++steps) {
      if (steps % 32 == 0) runtime.poll();
      if (ordering != kOrderNone && j >= fixed) exchange(j, tightest(j, ordering, urgent), j);
      eliminate(problem.r, j);
      followers[j] = 0;
      for (int64_t i = j + 1; i < size; ++i) {
        variance[i] = max(variance[i], 1e-17);
        if (!problem.singular || variance[i] > 1e-9) continue;
        const int64_t place = j + ++followers[j];
        exchange(place, i, j + 1);
        followers[place] = -1;
        scale[place] = factor[j][place];
      }
    }
    unit.zeros(size, runtime), scaled.resize(size);
    for_rows(runtime, size, [&](int64_t i) {
      int64_t leader = i;
      while (followers[leader] < 0) --leader;
      const double inverse = 1 / scale[i], a = x.low[i] * inverse, b = x.high[i] * inverse;
      scaled.set(i, {min(a, b), max(a, b), x.width[i] * abs(inverse)});
      for (int64_t j = 0; j < leader; ++j) unit[i][j] = factor[j][i] * inverse;
    });
  }

  // The least sd of a component given the earlier ones; a follower's is 0.
  double least_sd() const {
    double least = 1;
    for (int64_t i = 0; i < size; ++i) least = min(followers[i] < 0 ? 0 : scale[i], least);
    return least;
  }

 private:
  Buffer<double> variance, work;
  bool one_sided = true;

  int64_t tightest(int64_t first, Ordering ordering, const double* urgent) {
    if (first + 1 == size) return first;
    for (int64_t i = first / Slim::kLanes * Slim::kLanes; i < size; i += Slim::kLanes) {
      const Slim inverse_sd = 1.0 / sqrt(max(Slim::load(variance + i), Slim(1e-300)));
      const Interval<Slim> z = x.standardised(i, Slim::load(centre + i), inverse_sd);
      // A one-sided interval's mass and variance both rise with its limit.
      const Slim score = one_sided                ? Folded<Slim>(z).near
                         : ordering == kOrderMean ? log_mass(z)
                                                  : truncated(z).variance;
      score.store(work + i);
    }
    int64_t best = first;
    const auto is_urgent = [&](int64_t i) { return urgent && urgent[order[i]] != 0; };
    for (int64_t i = first + 1; i < size; ++i) {
      if (is_urgent(i) == is_urgent(best) ? work[i] < work[best] : is_urgent(i)) best = i;
    }
    return best;
  }

  void exchange(int64_t a, int64_t b, int64_t columns) {
    swap(order[a], order[b]), swap(variance[a], variance[b]), swap(centre[a], centre[b]);
    swap(x.low[a], x.low[b]), swap(x.high[a], x.high[b]), swap(x.width[a], x.width[b]);
    for (int64_t k = 0; k < columns; ++k) swap(factor[k][a], factor[k][b]);
  }

  void eliminate(const Square& r, int64_t j) {
    double* column = factor[j];
    const double sd = sqrt(variance[j]), inverse = 1 / sd;
    for (int64_t i = j + 1; i < size; ++i) column[i] = r[order[j]][order[i]];
    for (int64_t k = 0; k < j; ++k) work[k] = -factor[k][j];
    add_rows(column, factor[0], factor.stride, work, 1, j, j + 1, size);
    fill(column, j, 0.0);
    column[j] = scale[j] = sd;
    if (j + 1 == size) return;
    const double mean = truncated<Slim>({(x.low[j] - centre[j]) * inverse,
                                         (x.high[j] - centre[j]) * inverse, x.width[j] * inverse})
                            .mean[0];
    for (int64_t i = j + 1; i < size; ++i) {
      double value = column[i] * inverse;
      // Round-off after a tiny pivot could claim more variance than is left.
      if (value * value > variance[i]) value = value < 0 ? -sqrt(variance[i]) : sqrt(variance[i]);
      column[i] = value;
      variance[i] = fma(-value, value, variance[i]);
      centre[i] = fma(value, mean, centre[i]);
    }
  }
};

}  // namespace tmn::TMN_TARGET
