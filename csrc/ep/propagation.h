// Expectation propagation for a box (Cunningham, Hennig and Lacoste-Julien 2011).
//
// q = N(mu, V) is the prior times one Gaussian site for each interval. Without site i, component i
// has the cavity N(m, c). An update gives the site the precision tau and the location for which q
// has the mean and variance of that cavity truncated to the interval.
//
// The usual 1 / c = 1 / V_ii - tau cancels in a far tail or a narrow interval, where tau is huge.
// So the state is share = V_ii / c and pull = (mu - m) / c, which every update changes by terms of
// their own size. With k = V_i / share, an update of site i makes
//   V -= k k' d(1 - share) / c,   mu += k d(pull),   and row i of V equal to k times the new share.
#pragma once

#include "ep/sites.h"
#include "ep/tuning.h"
#include "linalg/layout.h"
#include "math/truncated.h"
#include "problem/solver.h"

namespace tmn::TMN_TARGET {

template <class Layout>
class Propagation {
 public:
  using Entry = typename Layout::Entry;
  using Cell = typename Layout::Cell;
  using Flags = typename Cell::Flags;

  int64_t size = 0;
  Grid<Layout> covariance;  // V, in the lower triangle
  Flags converged;

  // Spare lanes repeat the last row.
  void fit(const Row* rows, int count, const Convergence& convergence, const Runtime& runtime) {
    start(rows, count);
    Flags moving = Cell::first_lanes(Cell::kLanes);
    converged = ~moving;
    for (int pass = 0; pass < convergence.max_passes && any(moving); ++pass) {
      change_ = 0;
      for (int64_t top = 0; top < size; top += panel_size_) {
        update_panel(top, moving, pass < kUndampedPasses ? 1 : kDamping, runtime);
      }
      converged = converged | (moving & (change_ <= convergence.tolerance));
      moving = moving & ~converged & (change_ < kInf);
    }
  }

  // These take a vector's worth of components from i on.
  TMN_INLINE V share(int64_t i) const { return Layout::load(state_[kShare] + i); }
  TMN_INLINE V pull(int64_t i) const { return Layout::load(state_[kPull] + i); }
  TMN_INLINE V cavity_variance(int64_t i) const {
    return Layout::load(state_[kVariance] + i) / share(i);
  }
  TMN_INLINE V cavity_mean(int64_t i) const {
    return fma(-cavity_variance(i), pull(i), Layout::load(state_[kMean] + i));
  }
  // In the cavity's standard units.
  TMN_INLINE Interval<V> interval(int64_t i, V inverse_sd) const {
    const V mean = cavity_mean(i);
    return {(Layout::load(state_[kLow] + i) - mean) * inverse_sd,
            (Layout::load(state_[kHigh] + i) - mean) * inverse_sd,
            Layout::load(state_[kWidth] + i) * inverse_sd};
  }
  // What log P has beside the log masses of the intervals under their cavities. Each update divides
  // det(I + sigma tau) by the ratio of the shares, and `own_share` is the product of a site's
  // ratios.
  TMN_INLINE V log_normaliser(int64_t i) const {
    return 0.5 * (log(Layout::load(state_[kOwnShare] + i) / share(i)) - pull(i) * cavity_mean(i));
  }

  void read_sites(int problem, Sites& sites) const {
    sites.precision.zeros(padded(size));
    sites.shift.zeros(padded(size));
    sites.cavity_mean.zeros(padded(size));
    sites.cavity_variance.zeros(padded(size));
    for (int64_t i = 0; i < size; ++i) {
      const auto at = [&](int field) { return Layout::of_problem(state_[field][i], problem); };
      sites.precision[i] = at(kPrecision);
      sites.shift[i] = fma(at(kPrecision), at(kMean), at(kPull));
      sites.cavity_variance[i] = at(kVariance) / at(kShare);
      sites.cavity_mean[i] = fma(-sites.cavity_variance[i], at(kPull), at(kMean));
    }
  }

 private:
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

  // What one site's update does to q. It is nothing in the lanes that have stopped.
  struct Update {
    Cell to_cavity, from_cavity;  // 1 / the old share, and the new one
    Cell loss, pull_change;       // V loses k k' loss
    Cell mean, share, pull, precision;
  };

  void start(const Row* rows, int count) {
    size = rows->problem->size();
    panel_size_ = clamp_count(size / (12 * kProductTile), 1, 8) * kProductTile;
    covariance.zeros(size, size);
    state_.zeros(kFields, size);
    panel_.zeros(panel_size_, size);
    columns_.zeros(panel_size_, size);
    losses_.zeros(panel_size_, size);
    const Problem* problems[Layout::kProblems];
    for (int k = 0; k < Layout::kProblems; ++k) problems[k] = rows[min(k, count - 1)].problem;
    // The padding holds unbounded, independent components.
    for (int64_t i = 0; i < round_up(size, Layout::kStep); ++i) {
      const auto limit = [&](Buffer<double> Intervals::* end, double otherwise) {
        return Layout::generate(
            [&](int k) { return i < size ? (problems[k]->x.*end)[i] : otherwise; });
      };
      state_[kLow][i] = limit(&Intervals::low, -kInf);
      state_[kHigh][i] = limit(&Intervals::high, kInf);
      state_[kWidth][i] = limit(&Intervals::width, kInf);
      state_[kVariance][i] = 1;
      state_[kShare][i] = 1;
      state_[kOwnShare][i] = 1;
    }
    for (int64_t i = 0; i < size; ++i) {
      const double* correlations[Layout::kProblems];
      for (int k = 0; k < Layout::kProblems; ++k) correlations[k] = problems[k]->r[i];
      for (int64_t j = 0; j <= i; ++j) {
        covariance[i][j] = Layout::generate([&](int k) { return correlations[k][j]; });
      }
    }
  }

  // A few rows of V are kept up to date site by site, and the rest catch up in one product.
  void update_panel(int64_t top, Flags moving, double step, const Runtime& runtime) {
    const int64_t rows = min(panel_size_, size - top);
    for (int64_t b = 0; b < rows; ++b) {
      const int64_t i = top + b;
      copy(panel_[b], covariance[i], i);
      for (int64_t j = i; j < size; ++j) panel_[b][j] = covariance[j][i];
    }
    for (int64_t b = 0; b < rows; ++b) {
      apply(match_moments(top + b, panel_[b][top + b], moving, step), top, b, rows);
    }
    const Region rest{.size = size, .lower = true, .skip_from = top, .skip_to = top + panel_size_};
    add_products(covariance, losses_, columns_, rows, rest, runtime);
    for (int64_t b = 0; b < rows; ++b) {
      const int64_t i = top + b;
      copy(covariance[i], panel_[b], i + 1);
      for (int64_t j = top + rows; j < size; ++j) covariance[j][i] = panel_[b][j];
    }
    if (top + rows < size) return;
    for (int64_t i = 0; i < size; ++i) state_[kVariance][i] = covariance[i][i];
  }

  TMN_INLINE Update match_moments(int64_t i, Cell variance, Flags moving, double step) {
    const auto at = [&](Field field) { return Cell(state_[field][i]); };
    const Cell to_cavity = 1.0 / at(kShare), cavity = variance * to_cavity;
    const Cell inverse_sd = sqrt(at(kShare) / variance), precision = inverse_sd * inverse_sd;
    const Cell centre = fma(-cavity, at(kPull), at(kMean));
    const IntervalMoments<Cell> tilted =
        interval_moments<Cell>({(at(kLow) - centre) * inverse_sd, (at(kHigh) - centre) * inverse_sd,
                                at(kWidth) * inverse_sd});
    const Cell target = clamp(tilted.variance, kLeastVarianceShare, 1);
    const Cell pull_gap = fma(tilted.mean, inverse_sd, -at(kPull));
    // Far out, the mean's round-off grows with its distance.
    const Cell moved = abs(pull_gap) * cavity * inverse_sd / max(0.1 * abs(tilted.mean), Cell(1));
    const Cell gap = max(abs(target - at(kShare)), moved);
    change_ = select(is_nan(gap) | is_nan(tilted.variance), kInf, max(gap, change_));

    const Cell share = fma(Cell(step), target, (1 - step) * at(kShare));
    const Cell pull = fma(Cell(step), pull_gap, at(kPull));
    return {.to_cavity = select(moving, to_cavity, 1),
            .from_cavity = select(moving, share, 1),
            .loss = select(moving, (at(kShare) - share) * precision, 0),
            .pull_change = select(moving, step * pull_gap, 0),
            .mean = select(moving, fma(cavity, pull, centre), at(kMean)),
            .share = select(moving, share, at(kShare)),
            .pull = select(moving, pull, at(kPull)),
            .precision = select(moving, (1.0 - share) * precision / share, at(kPrecision))};
  }

  TMN_INLINE void apply(const Update& update, int64_t top, int64_t b, int64_t rows) {
    const V to_cavity = Layout::entry(update.to_cavity);
    const V from_cavity = Layout::entry(update.from_cavity);
    const V gain = Layout::entry(-update.loss), pull_change = Layout::entry(update.pull_change);
    Entry *own = panel_[b], *column = columns_[b], *losses = losses_[b];
    Entry *means = state_[kMean], *pulls = state_[kPull], *shares = state_[kShare];
    const Entry* precisions = state_[kPrecision];
    const int64_t m = size, i = top + b;
    for (int64_t j = 0; j < m; j += Layout::kStep) {
      const V k = Layout::load(own + j) * to_cavity, loss = gain * k;
      const V weighted = k * Layout::load(precisions + j);
      Layout::store(k, column + j);
      Layout::store(loss, losses + j);
      Layout::store(k * from_cavity, own + j);
      Layout::store(fma(k, pull_change, Layout::load(means + j)), means + j);
      Layout::store(fma(-weighted, pull_change, Layout::load(pulls + j)), pulls + j);
      Layout::store(fma(-weighted, loss, Layout::load(shares + j)), shares + j);
    }
    for (int64_t other = 0; other < rows; ++other) {
      if (other == b) continue;
      Entry* row = panel_[other];
      const V loss = losses[top + other];
      for (int64_t j = 0; j < m; j += Layout::kStep) {
        Layout::store(fma(loss, Layout::load(column + j), Layout::load(row + j)), row + j);
      }
      row[i] = own[top + other];
    }
    means[i] = Layout::entry(update.mean);
    pulls[i] = Layout::entry(update.pull);
    shares[i] = Layout::entry(update.share);
    state_[kPrecision][i] = Layout::entry(update.precision);
    state_[kOwnShare][i] *= Layout::entry(update.from_cavity * update.to_cavity);
  }

  int64_t panel_size_ = 0;
  Grid<Layout> state_, panel_, columns_, losses_;
  Cell change_;
};

}  // namespace tmn::TMN_TARGET
