#include "lowrank/cloud.h"

namespace tmn::TMN_TARGET::lowrank {
namespace {

TMN_INLINE bool is_certain(const Interval<V>& x) {
  return all(min(x.high, -x.low) > kCertainReach);
}

// The sum of the log masses at z. Masses are multiplied, and a logarithm is taken only before the
// product would underflow.
double log_likelihood(const FactorRow& row, const double* z) {
  V product = 1, sum = 0;
  for (int64_t block = 0; block < row.blocks(); ++block) {
    const Interval<V> x = shifted(row.x[block], row.slopes.times(block, z));
    if (is_certain(x)) continue;
    const ScaledMass<V> mass = scaled_mass(x);
    sum = fma(-0.5 * mass.distance, mass.distance, sum);
    const V next = product * mass.scale;
    if (all(next > 1e-280)) {
      product = next;
    } else {
      sum += log(product) + log(mass.scale);
      product = 1;
    }
  }
  return lane_sum(sum + log_in_range(product));
}

}  // namespace

void Cloud::count_work() {
  work_ += (row_->count + 16) * stride();
  if (work_ < 10000000) return;
  work_ = 0;
  runtime_.poll();
}

double Cloud::visit(const double* z, double log_volume) {
  const int64_t rank = row_->rank();
  const double log_prior = -0.5 * dot(z, z, rank) - double(rank) * kLogSqrt2Pi;
  const double log_weight = log_likelihood(*row_, z) + log_prior + log_volume;
  add(z, log_weight, log_volume);
  return log_weight;
}

void Cloud::add(const double* z, double log_weight, double log_volume) {
  const int64_t used = size_ * stride();
  if (used + stride() > capacity_) {
    Buffer<double> held(used);
    copy<double>(held, data_, used);
    capacity_ = 2 * used + 512 * stride();
    copy<double>(data_.reserve(capacity_), held, used);
  }
  copy(data_ + used, z, row_->rank());
  data_[used + row_->rank()] = log_weight;
  data_[used + row_->rank() + 1] = log_volume;
  ++size_;
  count_work();
}

void Cloud::scale(int64_t begin, int64_t end, double log_factor) {
  for (int64_t k = begin; k < end; ++k) {
    double* logs = data_ + k * stride() + row_->rank();
    logs[0] += log_factor;
    logs[1] += log_factor;
  }
}

double Cloud::log_sum(int64_t begin, int64_t end) const {
  double largest = -kInf;
  for (int64_t k = begin; k < end; ++k) largest = max(log_weight(k), largest);
  V sum = 0;
  for (int64_t first = begin; first < end; first += kLanes) {
    const auto lane_weight = [&](int lane) {
      return first + lane < end ? log_weight(first + lane) : -kInf;
    };
    sum += exp(V::generate(lane_weight) - largest);
  }
  return largest + log(lane_sum(sum));
}

}  // namespace tmn::TMN_TARGET::lowrank
