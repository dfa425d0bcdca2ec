// Weighted points of the factors, which every rule but expectation propagation leaves behind. P is
// the sum of the weights, and a derivative of log P is the weighted mean of that of the integrand.
#pragma once

#include "lowrank/row.h"

namespace tmn::TMN_TARGET::lowrank {

class Cloud {
 public:
  explicit Cloud(const Runtime& runtime) : runtime_(runtime) {}

  void start(const FactorRow& row) {
    row_ = &row;
    size_ = 0;
  }
  const FactorRow& row() const { return *row_; }
  int64_t size() const { return size_; }
  const double* point(int64_t k) const { return data_ + k * stride(); }
  double log_weight(int64_t k) const { return point(k)[row_->rank()]; }

  // Adds z with the weight exp(log_volume) times the integrand, and gives that weight's logarithm.
  double visit(const double* z, double log_volume);
  void add(const double* z, double log_weight);
  void scale(int64_t begin, int64_t end, double log_factor);
  void truncate(int64_t size) { size_ = size; }

  // The logarithm of the sum of some weights.
  double log_sum(int64_t begin, int64_t end) const;
  double log_total() const { return log_sum(0, size_); }
  // body(z, share) for the points that hold more than a negligible share of the weight. The
  // gradient of a steep limit comes from points with a share that is smaller in proportion.
  template <class F>
  void average(F body) {
    const double total = log_total();
    const double least = tuning::kLeastLogShare - log(double(size_) * sqrt(1 + row_->steepest()));
    for (int64_t k = 0; k < size_; ++k) {
      if (log_weight(k) - total > least) body(point(k), exp(log_weight(k) - total));
      count_work();
    }
  }
  void differentiate(Scores& scores);
  // Notices an interrupt, if called once a point.
  void count_work();

 private:
  int64_t stride() const { return row_->rank() + 1; }

  const Runtime& runtime_;
  const FactorRow* row_ = nullptr;
  Buffer<double> data_;
  int64_t size_ = 0, capacity_ = 0, work_ = 0;
};

// Adds `weight` times the derivatives of one block's log masses at z, whose moments are `x`.
TMN_INLINE void add_scores(const IntervalMoments<V>& x, V weight, const double* z, int64_t block,
                           Scores& scores) {
  Scores::Block& sums = scores.blocks[block];
  const V shift = weight * x.mean;
  sums.at_low = fma(weight, x.at_low, sums.at_low);
  sums.at_high = fma(weight, x.at_high, sums.at_high);
  sums.shift += shift;
  sums.excess = fma(weight, excess_of(x), sums.excess);
  V* slopes = scores.slopes[block];
  for (int64_t a = 0; a < scores.slopes.rank; ++a) slopes[a] = fma(shift, V(z[a]), slopes[a]);
}

}  // namespace tmn::TMN_TARGET::lowrank
