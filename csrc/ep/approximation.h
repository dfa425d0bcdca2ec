// The Gaussian q = N(mu, V) of expectation propagation: the prior times one site for each interval.
//
// Without site i, component i has the cavity N(m, c). The usual 1 / c = 1 / V_ii - tau cancels in a
// far tail or a narrow interval, where the site's precision tau is huge. So the state is
// share = V_ii / c and pull = (mu - m) / c, which every update changes by terms of their own size.
#pragma once

#include "ep/sites.h"
#include "ep/tuning.h"
#include "linalg/layout.h"
#include "math/truncated.h"
#include "problem/solver.h"

namespace tmn::TMN_TARGET {

// A site, as the share and the pull that it gives a cavity.
template <class T>
struct Site {
  T mean, variance;  // of that cavity
  T share, pull;

  // The site that gives the cavity the moments of its truncation to `x`.
  static TMN_INLINE Site matching(T mean, T variance, const Interval<T>& x) {
    const T inverse_sd = 1.0 / sqrt(variance);
    const IntervalMoments<T> tilted = interval_moments<T>(
        {(x.low - mean) * inverse_sd, (x.high - mean) * inverse_sd, x.width * inverse_sd});
    return {mean, variance, clamp(tilted.variance, kLeastVarianceShare, 1),
            tilted.mean * inverse_sd};
  }

  // The same site under another cavity.
  TMN_INLINE Site under(T other_mean, T other_variance) const {
    const T own = share * variance, inverse = 1.0 / fma(1.0 - share, other_variance, own);
    const T other_pull = fma(pull, variance, (1.0 - share) * (mean - other_mean)) * inverse;
    return {other_mean, other_variance, own * inverse, other_pull};
  }

  // From another site under the same cavity: the change of q's variance and of its mean, in the
  // cavity's units. Far out, the mean's round-off grows with its distance. NaN counts as infinite.
  TMN_INLINE T distance(T other_share, T other_pull) const {
    const T sd = sqrt(variance);
    const T moved = abs(pull - other_pull) * sd / max(0.1 * abs(pull) * sd, T(1));
    return select(is_nan(moved), kInf, max(abs(share - other_share), moved));
  }
};

template <class Layout>
struct Approximation {
  // `kOwnShare` is the product of the ratios by which a site's own updates have changed its share.
  enum Field {
    kLow,
    kHigh,
    kWidth,
    kMean,
    kVariance,
    kShare,
    kOwnShare,
    kPull,
    kPrecision,
    kFields
  };

  int64_t size = 0;
  Grid<Layout> covariance;  // V, in the lower triangle
  Grid<Layout> state;       // [field][component]

  // The prior of each row. Spare lanes repeat the last row, and spare components are unbounded and
  // independent.
  void start(const DenseRow* rows, int count) {
    size = rows->problem->size();
    covariance.zeros(size, size);
    state.zeros(kFields, size);
    const Problem* problems[Layout::kProblems];
    for (int k = 0; k < Layout::kProblems; ++k) problems[k] = rows[min(k, count - 1)].problem;
    for (int64_t i = 0; i < round_up(size, Layout::kStep); ++i) {
      const auto limit = [&](Buffer<double> Intervals::* end, double otherwise) {
        return Layout::generate(
            [&](int k) { return i < size ? (problems[k]->x.*end)[i] : otherwise; });
      };
      state[kLow][i] = limit(&Intervals::low, -kInf);
      state[kHigh][i] = limit(&Intervals::high, kInf);
      state[kWidth][i] = limit(&Intervals::width, kInf);
      state[kVariance][i] = 1;
      state[kShare][i] = 1;
      state[kOwnShare][i] = 1;
    }
    for (int64_t i = 0; i < size; ++i) {
      const double* correlations[Layout::kProblems];
      for (int k = 0; k < Layout::kProblems; ++k) correlations[k] = problems[k]->r[i];
      auto* to = covariance[i];
      for (int64_t j = 0; j <= i; ++j)
        to[j] = Layout::generate([&](int k) { return correlations[k][j]; });
    }
  }

  // These take a vector's worth of components from i on.
  TMN_INLINE V load(Field field, int64_t i) const { return Layout::load(state[field] + i); }
  TMN_INLINE Interval<V> limits(int64_t i) const {
    return {load(kLow, i), load(kHigh, i), load(kWidth, i)};
  }
  TMN_INLINE Site<V> site(int64_t i) const {
    const V variance = load(kVariance, i) / load(kShare, i);
    return {fma(-variance, load(kPull, i), load(kMean, i)), variance, load(kShare, i),
            load(kPull, i)};
  }
  // What log P has beside the log masses of the intervals under their cavities. An update divides
  // det(I + sigma tau) by the ratio of the site's new share to its old one.
  TMN_INLINE V log_normaliser(int64_t i) const {
    const Site<V> own = site(i);
    return 0.5 * (log(load(kOwnShare, i) / own.share) - own.pull * own.mean);
  }

  void read_sites(int problem, Sites& sites) const {
    sites.precision.zeros(padded(size));
    sites.shift.zeros(padded(size));
    sites.cavity_mean.zeros(padded(size));
    sites.cavity_variance.zeros(padded(size));
    for (int64_t i = 0; i < size; ++i) {
      const auto at = [&](Field field) { return Layout::of_problem(state[field][i], problem); };
      sites.precision[i] = at(kPrecision);
      sites.shift[i] = fma(at(kPrecision), at(kMean), at(kPull));
      sites.cavity_variance[i] = at(kVariance) / at(kShare);
      sites.cavity_mean[i] = fma(-sites.cavity_variance[i], at(kPull), at(kMean));
    }
  }
};

}  // namespace tmn::TMN_TARGET
