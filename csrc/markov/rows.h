// The rows of the jobs that do not go through the batch driver.
#pragma once

#include "markov/mixture.h"

namespace tmn::TMN_TARGET::markov {

class ChainRows {
 public:
  ChainRows(const Boxes& boxes, int64_t columns, const Runtime& runtime)
      : boxes_(boxes),
        columns_(columns),
        verdicts_(boxes.sigma, 4 * boxes.m, runtime,
                  [&](int64_t k) { return Packed{boxes.sigma, k, boxes.m, columns}.inspect(); }) {}

  Fault check(int64_t row) const {
    const Fault verdict = verdicts_.of_row(row);
    return is_usable(verdict) ? check_row(boxes_, row) : verdict;
  }
  Packed packed(int64_t row) const {
    return {boxes_.sigma, matrix_of(boxes_.sigma, row), boxes_.m, columns_};
  }
  Limits limits(int64_t row, int64_t t) const {
    return {entry(boxes_.lower, row, t), entry(boxes_.upper, row, t)};
  }
  double mean(int64_t row, int64_t t) const { return entry(boxes_.mean, row, t); }

 private:
  const Boxes& boxes_;
  const int64_t columns_;
  const Verdicts verdicts_;
};

// Whether round-off has left a posterior its digits: only a log probability can be drawn in.
inline bool is_sound(const Mixture& mixture, double log_p) {
  return mixture.settled() && log_p > kDeepestValue;
}

}  // namespace tmn::TMN_TARGET::markov
