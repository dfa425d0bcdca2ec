// The components of one row that are to be predicted.
#pragma once

#include "api/layers.h"
#include "problem/rows.h"

namespace tmn::TMN_TARGET {

// The unbounded components of some variance, in standard units.
class Unknowns {
 public:
  int64_t count = 0, levels = 0;
  Buffer<int64_t> components;

  // Zeroes the row's result, and settles the constant components. Gives false for a NaN edge.
  bool read(const PredictionJob& job, int64_t row);
  // The correlations with the known components, whose inverse sds are given.
  void correlate(const Reduced& known, const double* inverse_sd);

  Interval<double> level(int64_t u, int64_t l) const { return levels_.get(u * levels + l); }
  // Padded with zeros to whole vectors.
  const double* correlations(int64_t u) const { return correlations_ + u * stride_; }
  // Where the probabilities of its levels go.
  double* result(int64_t u) const { return result_ + components[u] * levels; }

 private:
  const Matrices* sigma_ = nullptr;
  int64_t matrix_ = 0, stride_ = 0;
  double* result_ = nullptr;
  Intervals levels_;
  Buffer<double> inverse_sd_, correlations_;
};

inline bool Unknowns::read(const PredictionJob& job, int64_t row) {
  const Boxes& boxes = job.boxes;
  sigma_ = &boxes.sigma;
  matrix_ = matrix_of(boxes.sigma, row);
  count = 0;
  levels = job.levels;
  result_ = job.result + row * boxes.m * levels;
  fill(result_, boxes.m * levels, 0.0);
  components.reserve(boxes.m);
  inverse_sd_.reserve(boxes.m);
  levels_.resize(boxes.m * levels);
  for (int64_t j = 0; j < boxes.m; ++j) {
    if (entry(boxes.lower, row, j) > -kInf || entry(boxes.upper, row, j) < kInf) continue;
    const double mean = entry(boxes.mean, row, j), variance = entry(*sigma_, matrix_, j, j);
    inverse_sd_[count] = variance > 0 ? 1 / sqrt(variance) : 0;
    for (int64_t l = 0; l < levels; ++l) {
      const int64_t place = j * (levels + 1) + l;
      const double low = entry(job.edges, row, place), high = entry(job.edges, row, place + 1);
      if (!(low <= high)) return false;
      if (variance > 0) {
        const Interval<Slim> x = standardise<Slim>(low, high, mean, inverse_sd_[count], 0);
        levels_.set(count * levels + l, {x.low[0], x.high[0], x.width[0]});
      } else {
        result_[j * levels + l] = low < mean && mean <= high;
      }
    }
    if (variance > 0) components[count++] = j;
  }
  return true;
}

inline void Unknowns::correlate(const Reduced& known, const double* inverse_sd) {
  stride_ = padded(known.count);
  correlations_.zeros(count * stride_);
  for (int64_t u = 0; u < count; ++u) {
    for (int64_t i = 0; i < known.count; ++i) {
      const double covariance =
          symmetric_entry(*sigma_, matrix_, components[u], known.components[i]);
      correlations_[u * stride_ + i] = covariance * inverse_sd_[u] * inverse_sd[i];
    }
  }
}

}  // namespace tmn::TMN_TARGET
