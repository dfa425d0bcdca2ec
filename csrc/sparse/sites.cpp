// The moments that expectation propagation matches, and its correction from chosen pairs.
// ep/pairs.h has the series. Here a Hermite mean holds the root of its n!.
#include "api/sparse.h"
#include "math/truncated.h"
#include "runtime/tasks.h"

namespace tmn::TMN_TARGET {
namespace {

constexpr int kFields = 3 + kPairTerms;
// A pair's true 1 + x is positive. A cut series far from converging may not be.
constexpr double kLeastTerm = -0.9;

// Moving an end adds mass there. With h the Hermite series at that end, the mean g[n] then moves by
// the density times h[n] - g[n] - h[1] g[n - 1] - h[2] g[n - 2].
TMN_OUTLINE void slopes_at(Slim end, Slim density, Slim variance, const Slim* g, int fields,
                           Slim* slopes) {
  Slim h[kFields];
  hermite_series(end, variance, fields, h);
  slopes[0] = density;
  slopes[1] = density * h[1];
  slopes[2] = 2.0 * density * h[2];
  for (int n = 3; n < fields; ++n) {
    slopes[n] = density * (h[n] - g[n] - h[1] * g[n - 1] - h[2] * g[n - 2]);
  }
}

void tilt(const TiltedJob& job, int64_t first) {
  const int fields = int(job.fields), lanes = int(min<int64_t>(Slim::kLanes, job.count - first));
  const auto read = [&](int row) {
    const double* from = job.intervals + row * job.count + first;
    if (lanes == Slim::kLanes) return Slim::load(from);
    return Slim::generate([&](int lane) { return from[min(lane, lanes - 1)]; });
  };
  const auto write = [&](const Slim* values, double* to) {
    double factorial = 2;
    for (int n = 0; n < fields; ++n) {
      if (n >= 3) factorial *= n;
      const Slim value = n < 3 ? values[n] : values[n] * sqrt(factorial);
      double* place = to + n * job.count + first;
      if (lanes == Slim::kLanes) value.store(place);
      for (int lane = 0; lanes < Slim::kLanes && lane < lanes; ++lane) place[lane] = value[lane];
    }
  };
  const Interval<Slim> x{read(0), read(1), read(2)};
  IntervalMoments<Slim> m = interval_moments(x);
  Slim g[kFields] = {}, slopes[kFields];
  if (fields > 3) {
    m.delicate = m.delicate | ((read(3) > 0.0) & (m.variance < 0.1));
    hermite_means(x, m, fields, g);
  }
  if (job.slopes) {
    slopes_at(m.to_low, -m.at_low, m.variance, g, fields, slopes);
    write(slopes, job.slopes);
    slopes_at(m.to_high, m.at_high, m.variance, g, fields, slopes);
    write(slopes, job.slopes + fields * job.count);
  }
  g[0] = log_of(m.mass);
  g[1] = m.mean;
  g[2] = m.variance;
  write(g, job.moments);
}

}  // namespace

void tilted_moments(const TiltedJob& job, const Runtime& runtime) {
  parallel_ranges(runtime, job.count, 4096, [&](int64_t begin, int64_t end) {
    for (int64_t first = begin; first < end; first += Slim::kLanes) tilt(job, first);
  });
}

void pair_series(const SeriesJob& job, const Runtime& runtime) {
  fill(job.totals, 4, 0.0);
  fill(job.d_hermite, job.pairs.nodes * kPairTerms, 0.0);
  for (int64_t p = 0; p < job.pairs.count; ++p) {
    if (p % 65536 == 0) runtime.poll();
    const int64_t i = job.pairs.from[p] * kPairTerms, j = job.pairs.to[p] * kPairTerms;
    const double r = job.coupling[p];
    double powers[kPairTerms], terms[kPairTerms], lower = r * r, x = 0, slope = 0;
    for (int n = 0; n < kPairTerms; ++n) {
      const double both = job.hermite[i + n] * job.hermite[j + n];
      slope += (n + 3) * both * lower;
      lower *= r;
      powers[n] = lower;
      terms[n] = both * lower;
      x += terms[n];
    }
    const double weight = !job.log ? 1 : x > kLeastTerm ? 1 / (1 + x) : 0;
    job.totals[0] += job.log ? __builtin_log1p(max(kLeastTerm, x)) : x;
    job.totals[1] += abs(x);
    job.totals[2] += abs(terms[1]);
    job.totals[3] += abs(terms[kPairTerms - 2]) + abs(terms[kPairTerms - 1]);
    job.d_coupling[p] = weight * slope;
    for (int n = 0; n < kPairTerms; ++n) {
      job.d_hermite[i + n] += weight * powers[n] * job.hermite[j + n];
      job.d_hermite[j + n] += weight * powers[n] * job.hermite[i + n];
    }
  }
}

}  // namespace tmn::TMN_TARGET
