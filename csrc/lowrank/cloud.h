// Weighted points of the factors, which every rule but expectation propagation leaves behind. P is
// the sum of the weights, and a derivative of log P is the weighted mean of that of the integrand.
#pragma once

#include "lowrank/row.h"

namespace tmn::TMN_TARGET::lowrank {

// With both limits this many sds away, a mass rounds to 1.
constexpr double kCertainReach = 8.5;

// How exact a quadrature is. Gradients that go into differences need the second.
enum Care { kOrdinary, kPrecise };

class Cloud {
 public:
  explicit Cloud(const Runtime& runtime) : runtime_(runtime) {}

  void start(const FactorRow& row, Care care = kOrdinary) {
    row_ = &row;
    care_ = care;
    size_ = 0;
  }
  const FactorRow& row() const { return *row_; }
  Care care() const { return care_; }
  int64_t size() const { return size_; }
  const double* point(int64_t k) const { return data_ + k * stride(); }
  double log_weight(int64_t k) const { return point(k)[row_->rank()]; }

  // Adds z with the weight exp(log_volume) times the integrand, and gives that weight's logarithm.
  double visit(const double* z, double log_volume);
  void add(const double* z, double log_weight, double log_volume);
  void scale(int64_t begin, int64_t end, double log_factor);
  void truncate(int64_t size) { size_ = size; }
  // Visits the points again for another row. move(old, z) moves each, and leaves its volume.
  template <class F>
  void revisit(const FactorRow& row, F move) {
    const int64_t count = size_;
    Buffer<double> z(row.rank());
    start(row, care_);
    for (int64_t k = 0; k < count; ++k) {
      move(point(k), z);
      visit(z, point(k)[row.rank() + 1]);
    }
  }

  // The logarithm of the sum of some weights.
  double log_sum(int64_t begin, int64_t end) const;
  double log_total() const { return log_sum(0, size_); }
  // body(z, share) for the points that hold more than a negligible share of the weight. The
  // gradient of a steep limit comes from points with a share that is smaller in proportion.
  template <class F>
  void average(int64_t begin, int64_t end, F body) {
    const double total = log_sum(begin, end);
    const double least =
        tuning::kLeastLogShare[care_] - log(double(size_) * sqrt(1 + row_->steepest()));
    for (int64_t k = begin; k < end; ++k) {
      if (log_weight(k) - total > least) body(point(k), exp(log_weight(k) - total));
      count_work();
    }
  }
  // Notices an interrupt, if called once a point.
  void count_work();

 private:
  int64_t stride() const { return row_->rank() + 2; }

  const Runtime& runtime_;
  const FactorRow* row_ = nullptr;
  Care care_ = kOrdinary;
  Buffer<double> data_;  // for each point: z, its log weight, and its log volume
  int64_t size_ = 0, capacity_ = 0, work_ = 0;
};

}  // namespace tmn::TMN_TARGET::lowrank
