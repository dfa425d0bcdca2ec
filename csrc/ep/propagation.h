// Expectation propagation for a box (Cunningham, Hennig and Lacoste-Julien 2011).
//
// Site after site is set so that q has the mean and variance of its cavity truncated to its
// interval. In the terms of approximation.h, and with k = V_i / share, an update of site i makes
//   V += k k' d(share) / c,   mu += k d(pull),   and row i of V equal to k times the new share.
// A panel of sites is updated on its own block of V, and the rest of V catches up in one product.
#pragma once

#include "ep/lookahead.h"

namespace tmn::TMN_TARGET {

template <class Layout>
class Propagation {
 public:
  using Entry = typename Layout::Entry;
  using Cell = typename Layout::Cell;
  using Flags = typename Cell::Flags;
  using Q = Approximation<Layout>;

  Q q;
  Flags converged;
  Cell hardest_pull;  // of any update

  void fit(const DenseRow* rows, int count, const Convergence& convergence,
           const Runtime& runtime) {
    q.start(rows, count);
    const int panel = q.size < kLeastWidePanelSize ? kPanel : kWidePanel;
    block_.zeros(panel, panel);
    columns_.zeros(panel, q.size);
    gains_.zeros(panel, q.size);
    const double tolerance = tolerance_for(q.size, convergence.tolerance);
    moving_ = Cell::first_lanes(Cell::kLanes);
    converged = ~moving_;
    hardest_pull = 0;
    looks_ahead_ = false;
    progress_ = kInf;
    for (int pass = 0; pass < convergence.max_passes && any(moving_); ++pass) {
      step_ = pass < kUndampedPasses ? 1 : kDamping;
      change_ = 0;
      for (int64_t top = 0; top < q.size; top += panel) {
        update_panel(top, int(min<int64_t>(panel, q.size - top)), runtime);
      }
      for (int64_t i = 0; i < q.size; ++i) q.state[Q::kVariance][i] = q.covariance[i][i];
      const Cell left = residual(pass, tolerance);
      converged = converged | (moving_ & (left <= tolerance));
      moving_ = moving_ & ~converged & (left < kInf);
    }
  }

 private:
  static constexpr bool kAlongRows = Layout::kProblems == 1;
  static constexpr int kPanel = Grid<Layout>::kPadding, kWidePanel = 32;

  // What one site's update does to q. It is nothing in the lanes that have stopped.
  struct Update {
    Entry to_cavity, from_cavity;  // 1 / the old share, and the new one
    Entry gain, pull_change;       // V gains k k' gain
  };

  static double tolerance_for(int64_t size, double asked) {
    const double share = min(double(size) / kFullToleranceSize, 1.0);
    return max(asked * share * share, kLeastTolerance);
  }

  // How far the sites still are from their fixed point.
  Cell residual(int pass, double tolerance) {
    const Cell before = progress_;
    if constexpr (kAlongRows) {
      progress_ = lookahead_.residual(q);
      const bool pays = pass == 0 || (looks_ahead_ && progress_[0] < 0.3 * before[0]);
      looks_ahead_ =
          pays && progress_[0] > tolerance && lookahead_.advance(q, progress_[0], tolerance);
      return progress_;
    } else {
      // Small matrices have no cheaper step than a pass, so the rate of the last two tells.
      progress_ = change_;
      return pass < 2 ? change_ : change_ * clamp(kRateMargin * change_ / before, kFastestRate, 1);
    }
  }

  void update_panel(int64_t top, int rows, const Runtime& runtime) {
    for (int a = 0; a < rows; ++a) {
      fill(block_[a] + rows, round_up(rows, Layout::kStep) - rows, Entry(0));
      for (int b = 0; b < rows; ++b) block_[a][b] = q.covariance[top + max(a, b)][top + min(a, b)];
    }
    for (int b = 0; b < rows; ++b) update_site(top, b, rows);
    for (int a = 0; a < rows; ++a) copy(q.covariance[top + a] + top, block_[a], a + 1);
    if (rows == kPanel) {
      catch_up<kPanel>(top, rows);
    } else {
      catch_up<0>(top, rows);
    }
    const int64_t end = top + round_up(rows, kPanel);
    for (int b = 0; b < rows; ++b) {
      fill(columns_[b] + top, end - top, Entry(0));
      fill(gains_[b] + top, end - top, Entry(0));
    }
    const Region rest{.size = q.size, .lower = true, .zero_from = top, .zero_to = end};
    add_products(q.covariance, gains_, columns_, rows, rest, runtime);
  }

  // Site top + b, and its effect within the panel.
  TMN_INLINE void update_site(int64_t top, int b, int rows) {
    const int64_t i = top + b;
    const auto at = [&](typename Q::Field field) { return Cell(q.state[field][i]); };
    const Cell old_share = at(Q::kShare), old_pull = at(Q::kPull), to_cavity = 1.0 / old_share;
    const Cell cavity = block_[b][b] * to_cavity, centre = fma(-cavity, old_pull, at(Q::kMean));
    const Site<Cell> site = next_site(i, centre, cavity);
    if constexpr (!kAlongRows) change_ = max(site.distance(old_share, old_pull), change_);
    const Cell share = fma(Cell(step_), site.share, (1 - step_) * old_share);
    const Cell pull = fma(Cell(step_), site.pull, (1 - step_) * old_pull);
    const auto if_moving = [&](Cell value, Cell otherwise) {
      return Layout::entry(select(moving_, value, otherwise));
    };
    hardest_pull = max(select(moving_, abs(pull), 0), hardest_pull);
    const Cell precision = 1.0 / cavity;
    updates_[b] = {.to_cavity = if_moving(to_cavity, 1),
                   .from_cavity = if_moving(share, 1),
                   .gain = if_moving((share - old_share) * precision, 0),
                   .pull_change = if_moving(pull - old_pull, 0)};
    const Entry mean = if_moving(fma(cavity, pull, centre), at(Q::kMean));

    const Update& update = updates_[b];
    for (int j = 0; j < rows; j += Layout::kStep) {
      const V k = Layout::load(block_[b] + j) * update.to_cavity, gain = k * update.gain;
      Layout::store(gain, gains_[b] + top + j);
      Layout::store(k * update.from_cavity, block_[b] + j);
      Layout::store(k, columns_[b] + top + j);
      move_components(top + j, k * update.pull_change, k * gain);
    }
    for (int other = 0; other < rows; ++other) {
      if (other == b) continue;
      const V gain = gains_[b][top + other];
      for (int j = 0; j < rows; j += Layout::kStep) {
        const V k = Layout::load(columns_[b] + top + j);
        Layout::store(fma(gain, k, Layout::load(block_[other] + j)), block_[other] + j);
      }
      block_[other][b] = block_[b][other];
    }
    q.state[Q::kMean][i] = mean;
    q.state[Q::kPull][i] = if_moving(pull, old_pull);
    q.state[Q::kShare][i] = if_moving(share, old_share);
    q.state[Q::kPrecision][i] = if_moving((1.0 - share) * precision / share, at(Q::kPrecision));
    q.state[Q::kOwnShare][i] *= update.from_cavity * update.to_cavity;
  }

  TMN_INLINE Site<Cell> next_site(int64_t i, Cell mean, Cell variance) const {
    if constexpr (kAlongRows) {
      if (looks_ahead_) return lookahead_.site(i).under(mean, variance);
    }
    const Interval<Cell> x{q.state[Q::kLow][i], q.state[Q::kHigh][i], q.state[Q::kWidth][i]};
    return Site<Cell>::matching(mean, variance, x);
  }

  // Other sites have moved the means and the variances of the components from j on.
  TMN_INLINE void move_components(int64_t j, V mean_change, V variance_change) {
    const V precision = q.load(Q::kPrecision, j);
    Layout::store(q.load(Q::kMean, j) + mean_change, q.state[Q::kMean] + j);
    Layout::store(fma(-precision, mean_change, q.load(Q::kPull, j)), q.state[Q::kPull] + j);
    Layout::store(fma(-precision, variance_change, q.load(Q::kShare, j)), q.state[Q::kShare] + j);
  }

  // Replays the panel's updates on its rows of V outside its block. A `Rows` above 0 is their
  // number, which unrolls the loops.
  template <int Rows>
  TMN_OUTLINE void catch_up(int64_t top, int count) {
    const int rows = Rows ? Rows : count;
    const int64_t stride = q.covariance.stride(), gain_stride = gains_.stride();
    const Entry* within = gains_[0] + top;  // [b * gain_stride + other], as update_site left them
    for (int64_t j = 0; j < q.size; j += Layout::kStep) {
      if (j >= top && j < top + rows) continue;
      const bool before = j < top;
      Entry* first = before ? q.covariance[top] + j : q.covariance[j] + top;
      V k[Rows ? Rows : kWidePanel], mean_change = 0, variance_change = 0;
      _Pragma("GCC unroll 8") for (int b = 0; b < rows; ++b) {
        V sum = before ? Layout::load(first + b * stride) : Layout::load_column(first + b, stride);
        _Pragma("GCC unroll 8") for (int a = 0; a < b; ++a) sum =
            fma(V(within[a * gain_stride + b]), k[a], sum);
        k[b] = sum * updates_[b].to_cavity;
        const V gain = k[b] * updates_[b].gain;
        Layout::store(k[b], columns_[b] + j);
        Layout::store(gain, gains_[b] + j);
        mean_change = fma(k[b], V(updates_[b].pull_change), mean_change);
        variance_change = fma(k[b], gain, variance_change);
      }
      move_components(j, mean_change, variance_change);
      _Pragma("GCC unroll 8") for (int b = 0; b < rows; ++b) {
        V sum = k[b] * updates_[b].from_cavity;
        _Pragma("GCC unroll 8") for (int a = b + 1; a < rows; ++a) sum =
            fma(V(within[a * gain_stride + b]), k[a], sum);
        if (before) {
          Layout::store(sum, first + b * stride);
        } else {
          Layout::store_column(sum, first + b, stride);
        }
      }
    }
  }

  Grid<Layout> block_, columns_, gains_;  // the panel's block of V; k, and k times the gain
  Update updates_[kWidePanel];
  Lookahead lookahead_;
  bool looks_ahead_ = false;
  Flags moving_;
  double step_ = 1;
  Cell change_, progress_;
};

}  // namespace tmn::TMN_TARGET
