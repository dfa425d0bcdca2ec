// The error of log P plus the mean of a form, as in an entropy or a divergence, from the spread
// between consecutive parts of a sample. A formula for independent draws would miss what even
// points gain on such sums.
#pragma once

#include "math/elementary.h"
#include "runtime/buffer.h"
#include "truncated/tuning.h"

namespace tmn::TMN_TARGET {

class Watch {
 public:
  static constexpr int64_t kInterval = 2048;  // draws between records

  // The sums so far.
  struct Record {
    double log_total, mean;
  };
  // Which of the two terms a sample supplies.
  struct Terms {
    bool log_p, mean;
  };

  void clear() { records_.shorten(0); }
  void add(const Record& record) { records_.push(record); }

  // A likely bound, from parts of so many draws.
  double error(int64_t length, Terms terms) const {
    using namespace truncated_tuning;
    const int64_t step = max<int64_t>(length / kInterval, 1), parts = records_.size() / step;
    if (parts < kLeastWatchedParts) return kInf;
    const Record whole = records_[parts * step - 1];
    double before = 0, squares = 0;
    for (int64_t k = 1; k <= parts; ++k) {
      const Record record = records_[k * step - 1];
      const double share = exp(record.log_total - whole.log_total);
      const double of_log_p = terms.log_p ? share - double(k) / double(parts) : 0;
      const double influence = of_log_p + (terms.mean ? share * (record.mean - whole.mean) : 0);
      squares += (influence - before) * (influence - before);
      before = influence;
    }
    const double error = watched_errors(parts) * sqrt(squares * double(parts) / double(parts - 1));
    return is_finite(error) ? error : kInf;
  }

 private:
  List<Record> records_;
};

}  // namespace tmn::TMN_TARGET
