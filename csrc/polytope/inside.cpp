#include "polytope/inside.h"

#include "polytope/within.h"

namespace tmn::TMN_TARGET::polytope {

void Inside::arrange(const Sites& sites) {
  const int64_t count = region_.count;
  Buffer<double> priorities(count);
  for (int64_t j = 0; j < count; ++j) {
    priorities[j] = region_.x.width[j] < kUrgentWidth ? 1 / region_.x.width[j] : sites.strength[j];
  }
  frame_.build(region_, priorities, runtime_);
  const int64_t rank = frame_.echelon.rank;
  ends_.zeros(rank + 1);
  for (int64_t j = 0; j < count; ++j) ++ends_[frame_.echelon.last_axis[j] + 1];
  for (int64_t k = 0; k < rank; ++k) ends_[k + 1] += ends_[k];
  limits_.reserve(count);
  for (int64_t j = 0; j < count; ++j) {
    const Term last = *frame_.rows[j].begin();
    const double scale = 1 / last.value;
    const double low = region_.x.low[j] * scale, high = region_.x.high[j] * scale;
    limits_[ends_[last.index]++] = {j, min(low, high), max(low, high), scale};
  }
  lengths_.reserve(rank);
  reaches_.reserve(rank);
  for (int64_t k = 0; k < rank; ++k) {
    double precision = dot(frame_.edges[k], frame_.edges[k], rank);
    lengths_[k] = sqrt(precision);
    for (const Term& term : frame_.columns[k]) {
      precision += sites.precision[term.index] * term.value * term.value;
    }
    reaches_[k] = min(1 / sqrt(precision), region_.x.width[frame_.echelon.pivots[k]]);
  }
}

// From the last axis back: reads off its conditional, adds its rows' sites, and integrates it out.
void Inside::aim(const Sites& sites, double power) {
  const int64_t rank = frame_.echelon.rank;
  Table precision;
  precision.zeros(rank, rank);
  for (int64_t k = 0; k < rank; ++k) precision[k][k] = 1;
  Buffer<double> shift;
  shift.zeros(padded(rank));
  slopes_.zeros(rank, rank);
  centres_.reserve(rank);
  sds_.reserve(rank);
  log_sds_ = 0;
  const auto add_square = [&](double weight, const double* v, int64_t size) {
    for (int64_t i = 0; i < size; ++i) add_multiple(precision[i], weight * v[i], v, i + 1);
  };
  for (int64_t k = rank - 1; k >= 0; --k) {
    runtime_.poll();
    const double variance = 1 / max(precision[k][k], 1.0);
    add_multiple(slopes_[k], -variance, precision[k], k);
    centres_[k] = variance * shift[k];
    sds_[k] = sqrt(variance);
    log_sds_ += log(sds_[k]);
    for (int64_t at = k ? ends_[k - 1] : 0; at < ends_[k]; ++at) {
      const int64_t j = limits_[at].row;
      if (sites.precision[j] == 0 && sites.shift[j] == 0) continue;
      add_square(power * sites.precision[j], frame_.echelon.coordinates[j], k + 1);
      add_multiple(shift, power * sites.shift[j], frame_.echelon.coordinates[j], k + 1);
    }
    const double inverse = 1 / max(precision[k][k], 1.0);
    add_square(-inverse, precision[k], k);
    add_multiple(shift, -inverse * shift[k], precision[k], k);
  }
}

// The width of pivot k if that is thin, and otherwise 0.
double Inside::thin_width(int64_t k) const {
  const double width = region_.x.width[frame_.echelon.pivots[k]];
  return width < kThin ? width : 0;
}

Broad Inside::draw(int64_t first, Broad* y, Broad* u) const {
  Broad logs = log_sds_;
  for (int64_t k = 0, at = 0; k < frame_.echelon.rank; ++k) {
    Broad low = -kInf, high = kInf;
    u[k] = 0;
    for (; at < ends_[k]; ++at) {
      const Limit& limit = limits_[at];
      const Broad rest = frame_.value_of(limit.row, u) * limit.scale;
      low = max(limit.low - rest, low);
      high = min(limit.high - rest, high);
    }
    const double* triangle = frame_.triangle(k);
    const double thin = thin_width(k), scale = 1 / (triangle[k] * sds_[k]);
    const Broad base = combination(triangle, y, k);
    const Broad centre = combination(slopes_[k], y, k) + centres_[k];
    const Broad origin = fma(centre, Broad(triangle[k]), base);
    const auto open = (high - low > (thin ? -kThin : 0.0)) & (logs > -kInf);
    const Interval<Broad> x{select(open, (low - origin) * scale, -1),
                            select(open, (high - origin) * scale, 1),
                            select(open, (thin ? Broad(thin) : high - low) * scale, 2)};
    Broad log_p;
    const Broad z = draw_within(x, uniform(k, first), log_p);
    y[k] = fma(z, Broad(sds_[k]), centre);
    u[k] = fma(y[k], Broad(triangle[k]), base);
    logs = select(open, logs + fma(0.5 * (z - y[k]), z + y[k], log_p), -kInf);
    if (!any(open)) break;
  }
  return logs;
}

// The line through a draw along an edge leaves the polytope by two faces, and the normal's density
// at those ends, given the line, has their integrals as its mean. Each edge that crosses a face
// gives such an estimate, and they count by how far the edge moves that face's row.
void Inside::integrate_faces(int64_t each, Faces& faces) const {
  const int64_t count = region_.count, rank = frame_.echelon.rank;
  const double unit = log_mean();
  Buffer<Broad> point_and_one, weighted, u, values(count);
  Broad* y = point_and_one.zeros(rank + 5);  // add_lower_products reads past the end
  y[rank] = 1;
  weighted.zeros(rank + 5);
  Square means;
  means.zeros(rank + 1);
  Table by_lane;
  by_lane.zeros(kBlock, faces.moments.columns);
  u.zeros(region_.rank);
  double total = 0;
  for (int64_t i = 0; i < kShifts * each; i += kBlock) {
    runtime_.poll();
    const Broad weights = exp(min(draw(point(i / each, i % each), y, u) - unit, Broad(300)));
    const auto alive = weights > 0.0;
    if (!any(alive)) continue;
    total += lane_sum(weights);
    for (int64_t k = 0; k <= rank; ++k) weighted[k] = weights * y[k];
    add_lower_products<Broad>(means, weighted, y, 1, 1);
    transpose(u, by_lane);
    for (int64_t j = 0; j < count; ++j) values[j] = frame_.value_of(j, u);
    for (int64_t k = 0; k < rank; ++k) {
      // How far the pivot can move each way, and the face that stops it: twice its row, plus 1
      // for an upper limit.
      Broad room[2] = {kInf, kInf}, face[2] = {-1, -1};
      for (const auto& [j, value] : frame_.columns[k]) {
        const double scale = 1 / abs(value);
        const auto meet = [&](Broad gap, int way, int64_t number) {
          face[way] = select(gap < room[way], Broad(double(number)), face[way]);
          room[way] = min(gap, room[way]);
        };
        const double low = region_.x.low[j], high = region_.x.high[j];
        if (low > -kInf) meet((values[j] - low) * scale, value < 0, 2 * j);
        if (high < kInf) meet((high - values[j]) * scale, value > 0, 2 * j + 1);
      }
      const double length = lengths_[k], thin = thin_width(k);
      const Broad place = combination(frame_.edges[k] + k, y + k, rank - k) * (1 / length);
      for (Broad& gap : room) gap = select(alive, max(gap, Broad(0)), 1);
      const Broad width = thin ? Broad(thin) : max(room[0] + room[1], Broad(1e-13));
      const Truncated<Broad> line =
          truncated<Broad>({place - room[0] * length, place + room[1] * length, width * length});
      for (int way = 0; way < 2; ++way) {
        const Broad flux = weights * (way ? line.at_high : line.at_low) * (length * reaches_[k]);
        for_lanes((flux > 0.0) & (face[way] >= 0.0), [&](int lane) {
          const int64_t number = int64_t(face[way][lane]), j = number / 2;
          add_to_face(faces, j, number % 2, flux[lane], by_lane[lane]);
          if (!by_lane.columns) return;
          faces.moments[j][k] += (number % 2 == way ? -1 : 1) * flux[lane] * room[way][lane];
        });
      }
    }
  }
  Buffer<double> variances(count);
  for (int64_t j = 0; j < count; ++j) {
    double reach = 0;
    for (const Term& term : frame_.rows[j]) reach += abs(term.value) * reaches_[term.index];
    faces.scale(j, 1 / (reach * total));
    variances[j] = min((faces.at_low[j] + faces.at_high[j]) / reach, kNoisiestFace);
  }
  frame_.from_pivots(faces.moments);
  reconcile(means, variances, faces);
  frame_.from_axes(faces.moments);
}

// By the divergence theorem, the faces' integrals of 1 and of y, times their normals, add up to
// E[y] and E[y y'] - I. In a thin polytope that sum cancels, and the draws' own `means` of (y, 1)
// times itself are far better. So this moves the faces towards those, by least squares.
void Inside::reconcile(const Square& means, const double* variances, Faces& faces) const {
  const int64_t count = region_.count, rank = frame_.echelon.rank;
  const int64_t first = faces.moments.columns ? 0 : rank;
  const Table& normals = frame_.echelon.coordinates;
  Square system;
  system.zeros(rank);
  Table misses;
  misses.zeros(rank + 1, rank);
  for (int64_t a = 0; a <= rank; ++a) {
    if (a < rank) system[a][a] = 1;
    for (int64_t b = 0; b < rank; ++b) {
      misses[a][b] = means[max(a, b)][min(a, b)] / means[rank][rank] - (a == b);
    }
  }
  for (int64_t j = 0; j < count; ++j) {
    if (variances[j] == 0) continue;
    runtime_.poll();
    for (int64_t a = 0; a < rank; ++a)
      add_multiple(system[a], variances[j] * normals[j][a], normals[j], rank);
    for (int64_t a = first; a < rank; ++a)
      add_multiple(misses[a], -faces.moments[j][a], normals[j], rank);
    add_multiple(misses[rank], faces.at_high[j] - faces.at_low[j], normals[j], rank);
  }
  if (!(cholesky(system, runtime_) > 0)) return;
  for (int64_t a = first; a <= rank; ++a) cholesky_solve(system, misses[a]);
  for (int64_t j = 0; j < count; ++j) {
    if (variances[j] == 0) continue;
    for (int64_t a = first; a < rank; ++a)
      faces.moments[j][a] += variances[j] * dot(misses[a], normals[j], rank);
    const double change =
        variances[j] * dot(misses[rank], normals[j], rank) / (faces.at_low[j] + faces.at_high[j]);
    faces.at_low[j] *= 1 + change;
    faces.at_high[j] *= 1 - change;
  }
}

}  // namespace tmn::TMN_TARGET::polytope
