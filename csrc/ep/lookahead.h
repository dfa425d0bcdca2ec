// Where the sites are heading, at a cost of m^2 a step where a pass costs m^3 / 2.
//
// With V held fixed, and K_jk = V_jk / (share_j share_k), a change of the other sites moves cavity
// j by
//   dc_j = sum_k K_jk^2 d(share_k) / c_k,      dm_j = sum_k K_jk d(pull_k) - pull_j dc_j
// to first order. Matching moments under those cavities until they settle is a step of Newton's
// method, so a pass that installs its sites squares the error.
#pragma once

#include "ep/approximation.h"

namespace tmn::TMN_TARGET {

class Lookahead {
 public:
  using Q = Approximation<AlongRows>;

  // How far the sites of q are from matching their moments.
  double residual(const Q& q) {
    fields_.zeros(kFields, q.size);
    return step(q);
  }

  // Goes on from there. Gives false if the steps do not settle, as under a strong signal.
  bool advance(const Q& q, double residual, double tolerance) {
    const double goal = max(kLookaheadGain * residual * residual, 0.3 * tolerance);
    double change = residual;
    for (int count = 0; count < kMostLookaheadSteps && change > goal; ++count) {
      move_cavities(q);
      const double before = change;
      change = step(q);
      if (!(change < 0.7 * before)) return false;
    }
    return true;
  }

  Site<Slim> site(int64_t i) const {
    return {fields_[kMean][i], fields_[kVariance][i], fields_[kShare][i], fields_[kPull][i]};
  }

 private:
  // The new sites; their changes, scaled for V in place of K; and the two sums over those.
  enum Field {
    kMean,
    kVariance,
    kShare,
    kPull,
    kShareChange,
    kPullChange,
    kBySquares,
    kByEntries,
    kFields
  };

  TMN_INLINE V load(Field field, int64_t i) const { return V::load(fields_[field] + i); }

  // Gives the largest change.
  TMN_OUTLINE double step(const Q& q) {
    V change = 0;
    for (int64_t i = 0; i < q.size; i += kLanes) {
      const Site<V> old = q.site(i);
      const V inverse = 1.0 / old.share, scale = inverse * inverse / old.variance;
      const V variance = old.variance / (1.0 - load(kBySquares, i) * scale);
      const V mean =
          old.mean + load(kByEntries, i) * inverse - old.pull * (variance - old.variance);
      const Site<V> site = Site<V>::matching(mean, variance, q.limits(i));
      const Site<V> now = site.under(old.mean, old.variance);
      const V share_before = old.share + load(kShareChange, i) / scale;
      change =
          max(now.distance(share_before, fma(load(kPullChange, i), old.share, old.pull)), change);
      site.mean.store(fields_[kMean] + i);
      site.variance.store(fields_[kVariance] + i);
      site.share.store(fields_[kShare] + i);
      site.pull.store(fields_[kPull] + i);
      ((now.share - old.share) * scale).store(fields_[kShareChange] + i);
      ((now.pull - old.pull) * inverse).store(fields_[kPullChange] + i);
    }
    return lane_max(change);
  }

  // Each entry below the diagonal serves its row and its column.
  TMN_OUTLINE void move_cavities(const Q& q) {
    double *by_squares = fields_[kBySquares], *by_entries = fields_[kByEntries];
    const double *shares = fields_[kShareChange], *pulls = fields_[kPullChange];
    fill(by_squares, q.size, 0.0);
    fill(by_entries, q.size, 0.0);
    for (int64_t i = 1; i < q.size; ++i) {
      const double* row = q.covariance[i];
      const V own_share = shares[i], own_pull = pulls[i];
      V squares = 0, entries = 0;
      for (int64_t j = 0; j < i; j += kLanes) {
        V entry = V::load(row + j);
        if (j + kLanes > i) entry = select(V::first_lanes(i - j), entry, 0);
        const V square = entry * entry;
        squares = fma(square, V::load(shares + j), squares);
        entries = fma(entry, V::load(pulls + j), entries);
        fma(square, own_share, V::load(by_squares + j)).store(by_squares + j);
        fma(entry, own_pull, V::load(by_entries + j)).store(by_entries + j);
      }
      by_squares[i] = lane_sum(squares);
      by_entries[i] = lane_sum(entries);
    }
  }

  Grid<AlongRows> fields_;
};

}  // namespace tmn::TMN_TARGET
