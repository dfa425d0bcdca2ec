// The entry point of draws in a polytope.
#include "api/polytope.h"

#include "polytope/chain.h"
#include "polytope/rejection.h"
#include "polytope/sensitivity.h"
#include "polytope/sites.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace polytope;

Fault read_region(const BoxJob& job, int64_t index, Reduced& found, Region& region,
                  const Runtime& runtime) {
  const Boxes& boxes = job.boxes;
  const int64_t matrix = matrix_of(boxes.sigma, index);
  Buffer<double> variances;
  variances.zeros(boxes.m);
  for (int64_t i = 0; i < boxes.m; ++i) {
    for (int64_t k = 0; k < job.columns; ++k) {
      const double loading = entry(boxes.sigma, matrix, i, k);
      variances[i] += loading * loading;
    }
    if (!is_finite(variances[i])) return kSigmaNotFinite;
  }
  if (const Fault fault = check_row(boxes, index)) return fault;
  found.select(boxes, index, false, [&](int64_t i) { return variances[i] == 0; });
  const Row row{index, matrix, kSound, found.components, found.count, false};
  region.read_rows(job, row, runtime, Region::kEveryColumn);
  return !found.empty && region.read_limits(job, row) ? kSound : kEmptyBox;
}

Fault draw_row(const PolytopeJob& job, int64_t index, const Runtime& runtime) {
  Reduced found;
  Region region;
  if (const Fault fault = read_region(job.box, index, found, region, runtime)) return fault;
  const int64_t columns = region.rank;
  double *draws = job.draws + index * job.samples * columns,
         *centre = job.centres + index * columns;
  const ChainLengths lengths{job.samples, job.warmup, job.thin, uint64_t(job.seeds[index])};
  Buffer<double> sds(region.count);
  job.mixing[index] = 1;
  // A given start spares EP, unless the polytope is thinner than its single limits show.
  if (job.starts && job.thin) {
    copy(centre, job.starts + index * columns, columns);
    if (!is_finite(dot(centre, centre, columns))) return kEmptyBox;
    for (int64_t j = 0; j < region.count; ++j) {
      const Interval<double> x = region.x.get(j);
      sds[j] = min(0.3 * x.width, 1 / max(max(x.low, -x.high), 1.0));
    }
    const Course course(region, sds, runtime);
    if (course.is_passable(centre)) {
      job.mixing[index] = course.run(centre, lengths, draws);
      return kSound;
    }
  }
  Sites sites(region, runtime);
  if (sites.fit(kCentreTolerance) == Sites::kNoInterior) return kEmptyBox;
  copy<double>(centre, sites.mean, columns);
  if (!job.thin) {
    return draw_exactly(region, sites.strength, job.samples, lengths.seed, draws, runtime);
  }
  for (int64_t j = 0; j < region.count; ++j) sds[j] = min(sites.sd(j), 0.3 * region.x.width[j]);
  job.mixing[index] = Course(region, sds, runtime).run(centre, lengths, draws);
  return kSound;
}

// A bad row has NaN for draws, and its gradients stay 0.
void differentiate_row(const PolytopeGradientJob& job, int64_t index, const Runtime& runtime) {
  Reduced found;
  Region region;
  if (read_region(job.box, index, found, region, runtime)) return;
  Sites sites(region, runtime);
  if (sites.fit(kCentreTolerance) == Sites::kNoInterior) return;
  const int64_t size = region.rank, m = job.box.boxes.m;
  Sensitivity sums(region, sites.strength, job.seeds[index], runtime, job.d_mean + index * size,
                   job.d_covariance + index * size * size);
  for (int64_t i = index * job.samples; i < (index + 1) * job.samples; ++i) {
    job.left[index] += sums.add(job.draws + i * size, job.weights + i * size) / double(job.samples);
  }
  sums.finish();
  for (int64_t j = 0; j < region.count; ++j) {
    job.d_lower[index * m + found.components[j]] = sums.d_low[j] * region.inverse_sd[j];
    job.d_upper[index * m + found.components[j]] = sums.d_high[j] * region.inverse_sd[j];
  }
}

}  // namespace

void polytope_gradient(const PolytopeGradientJob& job, const Runtime& runtime) {
  parallel(runtime, job.box.boxes.rows, [&](int64_t row) { differentiate_row(job, row, runtime); });
}

void polytope_draws(const PolytopeJob& job, const Runtime& runtime) {
  const int64_t columns = job.box.columns, length = job.samples * columns;
  parallel(runtime, job.box.boxes.rows, [&](int64_t row) {
    const Fault fault = draw_row(job, row, runtime);
    if (!fault) return;
    report_fault(runtime, row, fault);
    fill(job.draws + row * length, length, kNaN);
    fill(job.centres + row * columns, columns, kNaN);
    job.mixing[row] = kNaN;
  });
}

}  // namespace tmn::TMN_TARGET
