// Gibbs chains, for rows whose weighted draws are too uneven. A sweep costs no more than a weighted
// draw, but strong correlations slow the chains down.
#pragma once

#include "truncated/centre.h"
#include "truncated/conditionals.h"
#include "truncated/proposal.h"

namespace tmn::TMN_TARGET {

class GibbsSample final : public Sample {
 public:
  // The chains start at draws of `start`.
  void prepare(const TruncatedRow& row, const Centre& centre, Proposal& start) {
    row_ = &row;
    centre_ = &centre;
    start_ = &start;
    conditionals_.read(centre.precision.matrix);
    using namespace truncated_tuning;
    const double affordable = 2 * double(row.size()) / (conditionals_.width + kStepCost);
    thinning_ = int(clamp(affordable, kLeastThinning, kMostThinning));
  }

  Broad draw_about(const double* origin, const Points& points, int64_t first, Broad* x) override {
    if (first == 0) restart(origin, points);
    for (int k = 0; k < thinning_; ++k) sweep();
    for (int64_t i = 0; i < row_->size(); ++i) x[i] = y_[i] * (1 / row_->inverse_sd(i));
    return 0;
  }
  bool is_chained() const override { return true; }

 private:
  void restart(const double* origin, const Points& points) {
    start_->draw_about(origin, points, 0, y_.reserve(row_->size()));
    for (int64_t i = 0; i < row_->size(); ++i) y_[i] *= row_->inverse_sd(i);
    sweeps_ = 0;
    while (sweeps_ < truncated_tuning::kSettlingSweeps) sweep();
  }

  void sweep() {
    const Points points = Points::random(3);
    Broad unused = 1;
    for (int64_t top = 0; top < row_->size(); top += kTile) {
      const int64_t end = min(top + kTile, row_->size());
      Broad means[kTile];
      TMN_UNROLL for (int r = 0; r < kTile; ++r) means[r] = centre_->slope[min(top + r, end - 1)];
      conditionals_.add_products(top, y_, means);
      for (int64_t i = top; i < end; ++i) {
        const Broad value = draw(i, means[i - top], points.at(i, sweeps_ * kBlock, unused));
        for (int64_t k = i + 1; k < end; ++k) {
          means[k - top] += conditionals_.couplings[k][i] * (value - y_[i]);
        }
        y_[i] = value;
      }
    }
    ++sweeps_;
  }

  TMN_INLINE Broad draw(int64_t i, Broad natural_mean, Broad u) const {
    const double root = sqrt(centre_->precision.matrix[i][i]), sd = 1 / root;
    const double low = (row_->lower(i) - centre_->origin[i]) * row_->inverse_sd(i);
    const double high = (row_->upper(i) - centre_->origin[i]) * row_->inverse_sd(i);
    const Broad shift = natural_mean * sd;
    const Interval<Broad> x{low * root - shift, high * root - shift, (high - low) * root};
    if ((high - low) * root < truncated_tuning::kNarrowStep) {
      return low + place_at(Interval<Broad>(x), u).from_low * sd;
    }
    return clamp((shift + quantile_in(x, u)) * sd, low, high);
  }

  const TruncatedRow* row_ = nullptr;
  const Centre* centre_ = nullptr;
  Proposal* start_ = nullptr;
  Conditionals conditionals_;
  int thinning_ = 1;  // the sweeps for each point take about as long as its products
  int64_t sweeps_ = 0;
  Buffer<Broad> y_;  // about the origin, in standard units
};

}  // namespace tmn::TMN_TARGET
