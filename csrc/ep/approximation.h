// The Gaussian q = N(mu, V) of expectation propagation: the prior times one site for each interval.
//
// Without site i, component i has the cavity N(m, c). The usual 1 / c = 1 / V_ii - tau cancels in a
// far tail or a narrow interval, where the site's precision tau is huge. So the state is
// share = V_ii / c and pull = (mu - m) / c, which every update changes by terms of their own size.
#pragma once

#include "ep/sites.h"
#include "ep/tuning.h"
#include "linalg/layout.h"
#include "math/single.h"
#include "math/truncated.h"
#include "problem/solver.h"

namespace tmn::TMN_TARGET {

template <class T>
struct MeanAndVariance {
  T mean, variance;
};

template <class T>
TMN_OUTLINE IntervalMoments<T> all_moments(const Interval<T>& x) {
  return interval_moments(x);
}

// Those two of interval_moments alone, which a pass waits for at every site.
template <class T>
TMN_INLINE MeanAndVariance<T> mean_and_variance(const Interval<T>& x) {
  const Folded<T> f(x);
  const T near = min(abs(f.near), T(kLinearRange)), far = min(-f.far, T(kLinearRange));
  const T near_bell = bell_curve(near), near_tail = near_bell * scaled_tail(near);
  T mass = select(f.near > 0.0, 1.0 - near_tail, near_tail), far_bell = 0;
  if (any(far < kLinearRange)) {
    far_bell = bell_curve(far);
    mass -= far_bell * scaled_tail(far);
  }
  const T scale = kInvSqrt2Pi / mass, mean = (far_bell - near_bell) * scale;
  const T excess = fma(min(f.near, T(kLinearRange)), near_bell, far * far_bell) * scale;
  const MeanAndVariance<T> plain{select(f.mirrored, -mean, mean), fma(-mean, mean, 1.0 - excess)};
  const auto delicate = (f.near < -kMomentsReach) | (x.width < kMomentsLeastWidth);
  if (!any(delicate)) return plain;
  const IntervalMoments<T> careful = all_moments<T>({x.low, x.high, x.width});
  return {select(delicate, careful.mean, plain.mean),
          select(delicate, careful.variance, plain.variance)};
}

// A site, as the share and the pull that it gives a cavity.
template <class T>
struct Site {
  T mean, variance;  // of that cavity
  T share, pull;

  // The site that gives the cavity the moments of its truncation to `x`.
  static TMN_INLINE Site matching(T mean, T variance, const Interval<T>& x) {
    const T inverse_sd = inverse_sqrt(variance);
    const MeanAndVariance<T> tilted = mean_and_variance<T>(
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
    const T sd = variance * inverse_sqrt(variance);
    const T moved = abs(pull - other_pull) * sd / max(0.1 * abs(pull) * sd, T(1));
    return select(is_nan(moved), kInf, max(abs(share - other_share), moved));
  }
};

template <class Layout>
struct Approximation {
  using Entry = typename Layout::Entry;
  using T = typename Layout::Vector;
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
  Grid<Layout> covariance;  // V, in the panels on and below the diagonal
  Grid<Layout> state;       // [field][component]

  // The prior of each row. Spare lanes repeat the last row, and spare components are unbounded and
  // independent.
  void start(const DenseRow* rows, int count) {
    size = rows->problem->size();
    const int64_t width = covariance.padded(size);
    const Problem* problems[Layout::kProblems];
    for (int k = 0; k < Layout::kProblems; ++k) problems[k] = rows[min(k, count - 1)].problem;
    const auto gather = [&](Entry* to, int64_t length, double spare, auto array_of) {
      const double* arrays[Layout::kProblems];
      for (int k = 0; k < Layout::kProblems; ++k) arrays[k] = array_of(*problems[k]);
      Layout::gather(arrays, min(length, size), to);
      fill(to + size, length - size, Entry(spare));
    };
    state.zeros(kFields, size);
    gather(state[kLow], width, -kInf, [](const Problem& row) { return &*row.x.low; });
    gather(state[kHigh], width, kInf, [](const Problem& row) { return &*row.x.high; });
    gather(state[kWidth], width, kInf, [](const Problem& row) { return &*row.x.width; });
    for (int64_t i = 0; i < width; ++i) {
      state[kVariance][i] = 1;
      state[kShare][i] = 1;
      state[kOwnShare][i] = 1;
    }
    covariance.resize(size, size);
    for (int64_t i = 0; i < size; ++i) {
      gather(covariance[i], covariance.padded(i + 1), 0,
             [&](const Problem& row) { return row.r[i]; });
    }
    for (int64_t i = size; i < width; ++i) fill(covariance[i], width, Entry(0));
  }

  // These take a vector's worth of components from i on.
  TMN_INLINE T load(Field field, int64_t i) const { return Layout::load(state[field] + i); }
  TMN_INLINE void store(Field field, int64_t i, T values) {
    Layout::store(values, state[field] + i);
  }
  TMN_INLINE Interval<T> limits(int64_t i) const {
    return {load(kLow, i), load(kHigh, i), load(kWidth, i)};
  }
  TMN_INLINE Site<T> site(int64_t i) const {
    const T variance = load(kVariance, i) / load(kShare, i);
    return {fma(-variance, load(kPull, i), load(kMean, i)), variance, load(kShare, i),
            load(kPull, i)};
  }
  // What log P has beside the log masses of the intervals under their cavities. An update divides
  // det(I + sigma tau) by the ratio of the site's new share to its old one.
  TMN_INLINE T log_normaliser(int64_t i) const {
    const Site<T> own = site(i);
    return 0.5 * (log(load(kOwnShare, i) / own.share) - own.pull * own.mean);
  }

  // The rows whose numbers have cancelled, or lie too far out, for single precision.
  typename T::Flags needs_double() const {
    T failures = 0;
    for (int64_t i = 0; i < size; i += Layout::kStep) {
      const T share = load(kShare, i), variance = load(kVariance, i);
      const auto sound = (share > kLeastSingleShare) & (variance > kLeastSingleCavity * share) &
                         (abs(load(kPull, i)) < kMostSinglePull);
      failures = select(sound, failures, 1);
    }
    return T(Layout::largest(failures)) > 0.0;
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
