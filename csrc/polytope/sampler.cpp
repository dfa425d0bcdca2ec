#include "polytope/sampler.h"

namespace tmn::TMN_TARGET::polytope {

Broad Sampler::uniform(int64_t axis, int64_t first) const {
  Broad unused = 1;
  return points_.at(axis, first, unused);
}

void Sampler::restart(int64_t seed) {
  for (Tally& tally : tallies_) tally = {};
  each_ = 0;
  seed_ = seed;
}

void Sampler::extend(int64_t each) {
  const auto run = [&](int64_t shift) {
    Buffer<Broad> y(region_.rank), u(region_.rank);
    for (int64_t i = each_; i < each; i += kBlock) {
      runtime_.poll();
      const Broad logs = draw(point(shift, i), y, u);
      const double top = lane_max(logs);
      if (!(top > -kInf)) continue;
      const Broad weights = exp(logs - top);
      tallies_[shift].add({top, lane_sum(weights), lane_sum(weights * weights)});
    }
  };
  parallel(runtime_, kShifts, run);
  each_ = each;
}

Tally Sampler::total() const {
  Tally all;
  for (const Tally& tally : tallies_) all.add(tally);
  return all;
}

double Sampler::log_mean() const {
  const Tally all = total();
  return all.sum > 0 ? all.top + log(all.sum / double(kShifts * each_)) : -kInf;
}

double Sampler::standard_error() const {
  const Tally all = total();
  if (!(all.sum > 0)) return kInf;
  double squares = 0;
  for (const Tally& tally : tallies_) {
    const double miss = kShifts * tally.sum * exp(tally.top - all.top) / all.sum - 1;
    squares += miss * miss;
  }
  return sqrt(squares / (kShifts * (kShifts - 1)));
}

double Sampler::effective_draws() const {
  const Tally all = total();
  return all.sum > 0 ? all.sum * all.sum / all.squares : 0;
}

}  // namespace tmn::TMN_TARGET::polytope
