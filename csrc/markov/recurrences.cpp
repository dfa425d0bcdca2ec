// Linear and Riccati recurrences, of which Kalman's filter and smoother are made.
#include "markov/structure.h"

namespace tmn::TMN_TARGET::markov {

void run_recurrences(const RecurrenceJob& job, const Runtime& runtime) {
  const bool linear = !job.c.data && !job.d.data;
  parallel_ranges(runtime, job.rows, ceil_div(20000, job.m + 1), [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      double x = 0;
      for (int64_t k = 0; k < job.m; ++k) {
        const int64_t t = job.reversed ? job.m - 1 - k : k;
        const double top = fma(entry(job.a, row, t), x, entry(job.b, row, t));
        x = linear ? top : top / fma(entry(job.c, row, t), x, entry(job.d, row, t));
        job.x[row * job.m + t] = x;
      }
    }
  });
}

}  // namespace tmn::TMN_TARGET::markov
