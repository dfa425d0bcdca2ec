#include "polytope/rejection.h"

#include "ghk/draws.h"
#include "polytope/frame.h"
#include "polytope/noise.h"

namespace tmn::TMN_TARGET::polytope {
namespace {

void describe_pivots(const Region& region, const Frame& frame, Problem& box) {
  const int64_t rank = frame.echelon.rank;
  box.x.resize(rank);
  box.r.zeros(rank);
  for (int64_t a = 0; a < rank; ++a) {
    box.x.set(a, region.x.get(frame.echelon.pivots[a]));
    box.r[a][a] = 1;
    for (int64_t b = 0; b < a; ++b) {
      box.r[a][b] = box.r[b][a] = dot(frame.triangle(a), frame.triangle(b), b + 1);
    }
  }
  box.renew();
}

// A normal point, moved within the span of the rows to where its pivots are u.
void complete(const Frame& frame, const Broad* u, int lane, Noise& noise, double* draw) {
  const Table& axes = frame.echelon.axes;
  Buffer<double> y, z;
  y.zeros(frame.edges.stride);
  noise.normals(z.zeros(axes.stride), axes.columns);
  for (int64_t k = 0; k < axes.rows; ++k) {
    add_multiple(y, u[k][lane], frame.edges[k], axes.rows);
    add_multiple(z, y[k] - dot(axes[k], z, axes.stride), axes[k], axes.stride);
  }
  copy<double>(draw, z, axes.columns);
}

}  // namespace

Fault draw_exactly(const Region& region, const double* strengths, int64_t samples, uint64_t seed,
                   double* draws, const Runtime& runtime) {
  Noise noise(seed + 1, 0);
  if (region.count == 0) {
    noise.normals(draws, samples * region.rank);
    return kSound;
  }
  Frame frame;
  frame.build_on_tightest(region, strengths, runtime);
  const int64_t rank = frame.echelon.rank;
  Problem box;
  describe_pivots(region, frame, box);
  Planner planner;
  const Plan& plan = planner.make_tight(box, kTiltTolerance, runtime);
  const Points points = Points::random(seed);
  Buffer<Broad> z, u(rank);
  z.zeros(rank + 4);
  for (int64_t first = 0, found = 0; found < samples; first += kBlock) {
    runtime.poll();
    if (double(first) * kHopelessRate > double(found) + kPatience) return kHopeless;
    Broad unused = 1;
    const Broad chance = exp(draw_block(plan, points, first, z) - plan.bound);
    auto kept = points.at(rank, first, unused) < chance;
    for (int64_t i = 0; i < rank && any(kept); ++i) {
      u[plan.order[i]] = (z[i] + combination(plan.unit[i], z, i)) * plan.scale[i];
    }
    for (int64_t j = 0; j < region.count && any(kept); ++j) {
      const Broad value = frame.value_of(j, u);
      const double slack = region.x.width[j] < kThin ? kTieBreak : 0;
      kept = kept & (value >= region.x.low[j] - slack) & (value <= region.x.high[j] + slack);
    }
    for_lanes(kept, [&](int lane) {
      if (found < samples) complete(frame, u, lane, noise, draws + found * region.rank);
      ++found;
    });
  }
  return kSound;
}

}  // namespace tmn::TMN_TARGET::polytope
