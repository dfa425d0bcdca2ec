#include "polytope/outside.h"

namespace tmn::TMN_TARGET::polytope {

void Outside::weigh() {
  const int64_t count = region_.count;
  log_masses_.reserve(2 * padded(count));
  log_largest = -kInf;
  for (int64_t j = 0; j < count; j += Slim::kLanes) {
    for (int high = 0; high < 2; ++high) {
      const Slim limit = high ? -Slim::load(region_.x.high + j) : Slim::load(region_.x.low + j);
      const auto finite = limit > -kInf;
      const Slim logs =
          select(finite, log_mass<Slim>({-kInf, select(finite, limit, 0), kInf}), -kInf);
      for (int lane = 0; lane < Slim::kLanes; ++lane)
        log_masses_[2 * (j + lane) + high] = logs[lane];
      log_largest = max(lane_max(logs), log_largest);
    }
  }
  cumulative_.reserve(2 * count);
  double sum = 0;
  for (int64_t i = 0; i < 2 * count; ++i) cumulative_[i] = sum += exp(log_masses_[i] - log_largest);
  log_total = log_largest > -kInf ? log_largest + log(sum) : -kInf;
}

void Outside::arrange() {
  Buffer<double> priorities;
  fill(priorities.reserve(region_.count), region_.count, 1.0);
  frame_.build(region_, priorities, runtime_);
}

Outside::Choice Outside::choose(int64_t first) const {
  const int64_t size = 2 * region_.count;
  const Broad places = uniform(0, first) * cumulative_[size - 1];
  Choice choice;
  for (int lane = 0; lane < kBlock; ++lane) {
    int64_t at = 0;
    for (int64_t left = size; left > 1; left -= left / 2) {
      at += cumulative_[at + left / 2 - 1] < places[lane] ? left / 2 : 0;
    }
    choice.limits[lane] = at;
    choice.log_mass.at(lane) = log_masses_[at];
    choice.sign.at(lane) = at % 2 ? 1 : -1;
    choice.distance.at(lane) = at % 2 ? region_.x.high[at / 2] : -region_.x.low[at / 2];
  }
  return choice;
}

// Draws points whose chosen rows lie `distance` out.
Broad Outside::count_broken(const Choice& choice, Broad distance, int64_t first, Broad* y,
                            Broad* u) const {
  const int64_t rank = frame_.echelon.rank;
  Broad along = 0, broken = 0;
  for (int lane = 0; lane < kBlock; ++lane) {
    const double* row = frame_.echelon.coordinates[choice.limits[lane] / 2];
    for (int64_t k = 0; k < rank; ++k) u[k].at(lane) = row[k];
  }
  for (int64_t k = 0; k < rank; ++k) {
    y[k] = quantile(uniform(k + 2, first));
    along = fma(u[k], y[k], along);
  }
  const Broad step = choice.sign * distance - along;
  for (int64_t k = 0; k < rank; ++k) {
    y[k] = fma(step, u[k], y[k]);
    u[k] = combination(frame_.triangle(k), y, k + 1);
  }
  for (int64_t j = 0; j < region_.count; ++j) {
    const Broad value = frame_.value_of(j, u);
    broken += select((value < region_.x.low[j]) | (value > region_.x.high[j]), Broad(1), 0);
  }
  return broken;
}

Broad Outside::draw(int64_t first, Broad* y, Broad* u) const {
  const Choice choice = choose(first);
  const Broad distance = -log_quantile(choice.log_mass + log_in_range(uniform(1, first)));
  return log_total - log_in_range(max(count_broken(choice, distance, first, y, u), Broad(1)));
}

// A face's integral is the density at its limit, times the chance of breaking no limit there.
void Outside::integrate_faces(int64_t each, Faces& faces) const {
  const int64_t rank = frame_.echelon.rank;
  const double unit = exp(log_total - log_mean()) / double(kShifts * each);
  Buffer<Broad> y(rank), u;
  Table by_lane;
  by_lane.zeros(kBlock, faces.moments.columns);
  u.zeros(region_.rank);
  for (int64_t i = 0; i < kShifts * each; i += kBlock) {
    runtime_.poll();
    const int64_t first = point(i / each, i % each);
    const Choice choice = choose(first);
    const Broad within = choice.distance - 0.4 * kTieBreak * (1.0 + choice.distance);
    const Broad broken = count_broken(choice, within, first, y, u);
    const Broad hazard = kInvSqrt2Pi / scaled_tail(min(choice.distance, Broad(1e25)));
    transpose(u, by_lane);
    for_lanes(broken == 0.0, [&](int lane) {
      const int64_t limit = choice.limits[lane];
      add_to_face(faces, limit / 2, limit % 2, unit * hazard[lane], by_lane[lane]);
    });
  }
  frame_.from_pivots(faces.moments);
  frame_.from_axes(faces.moments);
}

}  // namespace tmn::TMN_TARGET::polytope
