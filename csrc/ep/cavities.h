// A fitted row in its cavities' standard units, which the correction and the gradient work in.
#pragma once

#include "ep/approximation.h"

namespace tmn::TMN_TARGET {

template <class Layout>
class Cavities {
 public:
  using Entry = typename Layout::Entry;
  // The fields of IntervalMoments, the cavity's mean and inverse sd, and the factor from V to R.
  enum Field {
    kMean,
    kVariance,
    kAtLow,
    kAtHigh,
    kToLow,
    kToHigh,
    kOutside,
    kCavityMean,
    kInverseSd,
    kScale,
    kFields
  };

  int64_t size = 0;
  // R_ij = V_ij / (share_i share_j sd_i sd_j), in full, with a zero diagonal. It is close to the
  // pair's correlation under its own cavity.
  Grid<Layout> coupling;
  Grid<Layout> hermite;  // [n][i]: hermite_means of component i

  TMN_INLINE Entry* operator[](Field field) const { return fields_[field]; }
  TMN_INLINE V load(Field field, int64_t i) const { return Layout::load(fields_[field] + i); }

  // Gives EP's log P. `terms` of the Hermite means are taken, which may be none.
  Entry read(const Approximation<Layout>& q, int terms) {
    size = q.size;
    fields_.zeros(kFields, size);
    hermite.zeros(terms, size);
    for (int64_t i = 0; i < size; i += Layout::kStep) {
      const Site<V> site = q.site(i);
      const V inverse_sd = 1.0 / sqrt(site.variance);
      store(kCavityMean, i, site.mean);
      store(kInverseSd, i, inverse_sd);
      store(kScale, i, inverse_sd / site.share);
    }
    read_coupling(q);
    V log_p = 0;
    for (int64_t i = 0; i < size; i += Layout::kStep) {
      const Interval<V> limits = q.limits(i);
      const V mean = load(kCavityMean, i), inverse_sd = load(kInverseSd, i);
      const Interval<V> x{(limits.low - mean) * inverse_sd, (limits.high - mean) * inverse_sd,
                          limits.width * inverse_sd};
      IntervalMoments<V> tilted = interval_moments(x);
      log_p += log_of(tilted.mass) + q.log_normaliser(i);
      store(kMean, i, tilted.mean);
      store(kVariance, i, tilted.variance);
      store(kAtLow, i, tilted.at_low);
      store(kAtHigh, i, tilted.at_high);
      store(kToLow, i, tilted.to_low);
      store(kToHigh, i, tilted.to_high);
      store(kOutside, i, tilted.mass.outside);
      if (terms) read_hermite(i, x, tilted, terms);
    }
    return Layout::sum(log_p);
  }

  // The sum of the absolute pulls.
  Entry pulls() const {
    V sum = 0;
    for (int64_t i = 0; i < size; i += Layout::kStep)
      sum += abs(load(kMean, i)) * load(kInverseSd, i);
    return Layout::sum(sum);
  }

 private:
  TMN_INLINE void store(Field field, int64_t i, V values) {
    Layout::store(values, fields_[field] + i);
  }

  void read_coupling(const Approximation<Layout>& q) {
    coupling.zeros(size, size);
    const Entry* scale = fields_[kScale];
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t j = 0; j < i; ++j) {
        coupling[i][j] = q.covariance[i][j] * scale[i] * scale[j];
        coupling[j][i] = coupling[i][j];
      }
    }
  }

  void read_hermite(int64_t i, const Interval<V>& x, IntervalMoments<V>& tilted, int terms) {
    // The recurrence's round-off in term n is about 1e-16 mean^n, and R^n multiplies it. A large R
    // needs a small variance, where quadrature serves.
    V strongest = 0;
    for (int64_t j = 0; j < size; ++j)
      strongest = max(abs(Layout::load(coupling[j] + i)), strongest);
    const M magnified = strongest * max(abs(tilted.mean), V(1)) > 4.0;
    tilted.delicate = tilted.delicate | (magnified & (tilted.variance < 0.1));
    V means[kMaxHermiteTerms];
    hermite_means(x, tilted, terms, means);
    for (int n = 0; n < terms; ++n) Layout::store(means[n], hermite[n] + i);
  }

  Grid<Layout> fields_;
};

}  // namespace tmn::TMN_TARGET
