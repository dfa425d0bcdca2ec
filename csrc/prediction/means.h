// Weighted means that share their weights, with standard errors from the spread between
// consecutive parts of the sample. The parts need not be of one size.
#pragma once

#include "math/elementary.h"
#include "runtime/buffer.h"

namespace tmn::TMN_TARGET {

class WeightedMeans {
 public:
  void start(int64_t count) {
    count_ = count;
    sums_.zeros(count);
    weights_ = {};
    level_ = -kInf;
    weight_squares_ = 0;
    parts_ = 0;
  }

  // Counts a block of draws, and gives their weights.
  Broad weigh(Broad logs) {
    raise_level(lane_max(logs));
    const Broad weight = exp(logs - level_);
    weights_.part += lane_sum(weight);
    weight_squares_ += lane_sum(weight * weight);
    return weight;
  }
  void add(int64_t k, Broad weighted) { sums_[k].part += lane_sum(weighted); }

  void end_part() {
    for (int64_t k = 0; k < count_; ++k) sums_[k].end_part(weights_.part);
    weights_.end_part(weights_.part);
    ++parts_;
  }

  // These count the parts that have ended.
  bool has_weight() const { return weights_.total > 0; }
  double effective_draws() const { return weights_.total * weights_.total / weight_squares_; }
  double mean(int64_t k) const { return sums_[k].total / weights_.total; }
  double standard_error(int64_t k) const {
    const double p = mean(k);
    const double squares = sums_[k].squares - p * (2 * sums_[k].products - p * weights_.squares);
    return sqrt(max(squares, 0.0) * double(parts_) / double(parts_ - 1)) / weights_.total;
  }

 private:
  // In units of exp(level). The last two are over the parts, and the last is with their weights.
  struct Sums {
    double part, total, squares, products;

    void end_part(double weight) {
      total += part;
      squares += part * part;
      products += part * weight;
      part = 0;
    }
    void scale(double keep) {
      *this = {part * keep, total * keep, squares * keep * keep, products * keep * keep};
    }
  };

  void raise_level(double level) {
    if (!(level > level_)) return;
    const double keep = level_ > -kInf ? exp(level_ - level) : 0;
    for (int64_t k = 0; k < count_; ++k) sums_[k].scale(keep);
    weights_.scale(keep);
    weight_squares_ *= keep * keep;
    level_ = level;
  }

  int64_t count_ = 0, parts_ = 0;
  Buffer<Sums> sums_;
  Sums weights_{};
  double level_ = -kInf, weight_squares_ = 0;
};

}  // namespace tmn::TMN_TARGET
