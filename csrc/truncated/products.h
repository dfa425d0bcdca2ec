// The weighted mean of f(v) v v' over a sample, with v = (1, x - origin). An origin
// among the draws keeps the digits of a variance that is far below the mean's square.
#pragma once

#include "truncated/proposal.h"
#include "truncated/watch.h"

namespace tmn::TMN_TARGET {

class WeightedProducts {
 public:
  // `watched` is a form for the Watch, or null.
  void start(Sample& sample, int64_t components, const double* origin,
             const Square* watched = nullptr) {
    watched_ = watched;
    watch_.clear();
    sample_ = &sample;
    origin_ = origin;
    size_ = components + 1;
    v_.zeros(kBlocks * size_ + 4);  // add_lower_products reads past the end
    weighted_.zeros(kBlocks * size_ + 4);
    sums_.zeros(size_);
    powers_.zeros(size_);
    level_ = -kInf;
    total_ = 0;
    squares_ = 0;
    draws_ = 0;
  }

  // Brings the draws to at least this number.
  template <class F>
  void extend(const Points& points, int64_t draws, const Runtime& runtime, F f) {
    for (; draws_ < draws; draws_ += kBlocks * kBlock) {
      if (size_ > 50 || draws_ % 1024 == 0) runtime.poll();
      Broad log_weights[kBlocks];
      for (int b = 0; b < kBlocks; ++b) {
        Broad* v = v_ + b * size_;
        v[0] = 1;
        log_weights[b] = sample_->draw_about(origin_, points, draws_ + b * kBlock, v + 1);
        if (any(log_weights[b] > level_ + kHeadroom)) raise_level(lane_max(log_weights[b]));
      }
      for (int b = 0; b < kBlocks; ++b) {
        const Broad* v = v_ + b * size_;
        const Broad weight = exp(log_weights[b] - level_), term = weight * f(v);
        add_powers(weight, v);
        for (int64_t i = 0; i < size_; ++i) weighted_[b * size_ + i] = term * v[i];
      }
      add_lower_products<Broad>(sums_, weighted_, v_, kBlocks, size_);
      if (watched_ && (draws_ + kBlocks * kBlock) % Watch::kInterval == 0) record();
    }
  }

  Sample& sample() const { return *sample_; }
  const Watch& watch() const { return watch_; }
  bool has_weight() const { return total_ > 0; }
  int64_t draws() const { return draws_; }
  double log_p() const { return level_ + log(total_ / double(draws_)); }
  double at(int64_t i, int64_t j) const { return sums_[max(i, j)][min(i, j)] / total_; }
  Broad share_of(Broad log_weight) const { return exp(log_weight - level_) * (1 / total_); }

  // A likely bound on the worst error of a covariance, in units of the two sds. For independent
  // draws with shares s, the relative error of a variance has the variance sum s^2 (d^2 - 1)^2,
  // with standardised deviations d, and that of a correlation about sum s^2.
  double worst_error() const {
    using namespace truncated_tuning;
    if (!has_weight()) return kInf;
    double worst = 0, slowness = 0;
    for (int64_t i = 1; i < size_; ++i) {
      double sums[kPowers];
      for (int k = 0; k < kPowers; ++k) sums[k] = lane_sum(powers_[i].sums[k]);
      const double mean = sums[0] / total_, variance = sums[1] / total_ - mean * mean;
      if (!(variance > 1e-140)) continue;
      // d^2 - 1 = (v^2 + b v + c) / variance.
      const double b = -2 * mean, c = mean * mean - variance;
      const double square = sums[5] + 2 * b * sums[4] + (b * b + 2 * c) * sums[3] +
                            2 * b * c * sums[2] + c * c * squares_;
      worst = max(sqrt(max(square, 0.0)) / variance, worst);
      // The spread between chains shows how many of their steps are worth one independent draw.
      const Broad by_chain = powers_[i].sums[1] + b * powers_[i].sums[0] + c * total_ / kBlock;
      const double steps = lane_sum(by_chain * by_chain) / square;
      slowness += steps * steps / double(size_ - 1);
    }
    const double error = max(kVarianceErrors * worst, kCorrelationErrors * sqrt(squares_)) / total_;
    return sample_->is_chained() ? error * sqrt(sqrt(max(slowness, 1.0))) : error;
  }

 private:
  static constexpr double kHeadroom = 20;  // how far a log weight may pass the level
  static constexpr int kBlocks = 2, kPowers = 6;

  // The sums of w v and w v^2, and of w^2 times v to v^4.
  struct Powers {
    Broad sums[kPowers];
  };

  void add_powers(Broad weight, const Broad* v) {
    total_ += lane_sum(weight);
    squares_ += lane_sum(weight * weight);
    for (int64_t i = 1; i < size_; ++i) {
      const Broad first = weight * v[i], second = first * v[i];
      const Broad terms[] = {first,         second,         weight * first,
                             first * first, first * second, second * second};
      for (int k = 0; k < kPowers; ++k) powers_[i].sums[k] += terms[k];
    }
  }

  void record() {
    double sum = 0;
    for (int64_t i = 0; i < size_; ++i) {
      sum += 2 * dot((*watched_)[i], sums_[i], i) + (*watched_)[i][i] * sums_[i][i];
    }
    watch_.add({level_ + log(total_), sum / total_});
  }

  void raise_level(double level) {
    const double keep = exp(level_ - level);
    level_ = level;
    total_ *= keep;
    squares_ *= keep * keep;
    for (int64_t i = 0; i < size_; ++i) {
      for (int64_t j = 0; j <= i; ++j) sums_[i][j] *= keep;
      for (int k = 0; k < kPowers; ++k) powers_[i].sums[k] *= k < 2 ? keep : keep * keep;
    }
  }

  Sample* sample_ = nullptr;
  const double* origin_ = nullptr;
  const Square* watched_ = nullptr;
  Watch watch_;
  int64_t size_ = 0, draws_ = 0;
  Buffer<Broad> v_, weighted_;
  Square sums_;  // like the next three, of weights in units of exp(level)
  Buffer<Powers> powers_;
  double total_ = 0, squares_ = 0, level_ = 0;
};

}  // namespace tmn::TMN_TARGET
