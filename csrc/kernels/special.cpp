// The vector special functions over an array.
#include "api/special.h"
#include "math/normal.h"
#include "runtime/tasks.h"

namespace tmn::TMN_TARGET {

inline V evaluate(Special function, V x) {
  switch (function) {
    case kExp:
      return exp_full(x);
    case kLog:
      return log(x);
    case kCdf:
      return cdf(x);
    case kLogCdf:
      return select(x > -kInf, log_mass<V>({-kInf, x, kInf}), -kInf);
    case kScaledTail:
      return scaled_tail(min(x, V(1e25))) * (1e25 / max(x, V(1e25)));
    case kQuantile:
      return quantile(x);
    default:
      return select(x > -kInf, log_quantile(x), -kInf);
  }
}

void special(const SpecialJob& job, const Runtime& runtime) {
  parallel_ranges(runtime, job.count, 16384, [&](int64_t begin, int64_t end) {
    for (int64_t first = begin; first < end; first += kLanes) {
      const Lanes<V> lanes(first, end);
      const V values = lanes.column(job.x);
      lanes.put(job.result, select(is_nan(values), kNaN, evaluate(job.function, values)));
    }
  });
}

}  // namespace tmn::TMN_TARGET
