#include "polytope/sensitivity.h"

#include "polytope/within.h"

namespace tmn::TMN_TARGET::polytope {

Sensitivity::Sensitivity(const Region& region, const double* strengths, uint64_t seed,
                         const Runtime& runtime, double* d_mean, double* d_covariance)
    : region_(region),
      runtime_(runtime),
      d_mean_(d_mean),
      d_covariance_(d_covariance),
      noise_(seed, 1) {
  frame_.build_on_tightest(region, strengths, runtime);
  const int64_t rank = frame_.echelon.rank;
  d_low.zeros(region.count);
  d_high.zeros(region.count);
  edges_.zeros(rank, rank);
  products_.zeros(rank, rank);
  shifts_.zeros(rank);
  lengths_.reserve(rank);
  values_.reserve(region.count);
  for (int64_t k = 0; k < rank; ++k) {
    lengths_[k] = sqrt(dot(frame_.edges[k], frame_.edges[k], rank));
    add_multiple(edges_[k], 1 / lengths_[k], frame_.edges[k], rank);
  }
}

// The step drew s on the line's interval [a, b], for a normal with the line's mean m and sd t:
//
//   ds = alpha da + beta db + (1 - alpha - beta) dm + (s - alpha a - beta b) dt,
//
// where alpha is the share of the mass above s times phi(a) / phi(s), and beta is its like.
void Sensitivity::step_back(int64_t k) {
  const int64_t rank = edges_.rows;
  const double* edge = edges_[k];
  double room[2] = {kInf, kInf};
  Term face[2] = {};
  for (const auto& [j, value] : frame_.columns[k]) {
    const double slope = value / lengths_[k];
    const double gaps[2] = {values_[j] - region_.x.low[j], region_.x.high[j] - values_[j]};
    for (int way = 0; way < 2; ++way) {
      const double gap = max(gaps[way == (slope > 0)] / abs(slope), 0.0);
      if (gap >= room[way]) continue;
      room[way] = gap;
      face[way] = {j, slope};
    }
  }
  const double place = dot(edge, y_, rank), weight = dot(edge, cotangent_, rank);
  const double width = max(room[0] + room[1], 1e-300);
  const Interval<Slim> line{place - room[0], place + room[1], width};
  Slim log_whole;
  const double earlier = draw_within<Slim>(line, noise_.uniform(), log_whole)[0];
  double of_mean = weight, of_sd = weight * place;
  add_multiple(cotangent_, -weight, edge, rank);
  for (int way = 0; way < 2; ++way) {
    if (room[way] == kInf || room[1 - way] == 0) continue;
    const double end = way ? line.high[0] : line.low[0];
    const Interval<Slim> beyond{way ? line.low : place, way ? place : line.high, room[1 - way]};
    const double log_share =
        (log_mass(beyond) - log_whole)[0] + 0.5 * (place - end) * (place + end);
    const double of_end = weight * exp(min(log_share, 0.0));
    const auto [j, slope] = face[way];
    of_mean -= of_end;
    of_sd -= of_end * end;
    (way == (slope > 0) ? d_high : d_low)[j] += of_end / slope;
    add_multiple(cotangent_, -of_end / slope, frame_.echelon.coordinates[j], rank);
    add_multiple(cotangent_, of_end, edge, rank);
  }
  shifts_[k] += of_mean;
  add_multiple(products_[k], of_mean, y_, rank);
  add_multiple(products_[k], 0.5 * of_sd - of_mean * place, edge, rank);
  add_multiple(y_, earlier - place, edge, rank);
  for (const auto& [j, value] : frame_.columns[k])
    values_[j] += (earlier - place) * value / lengths_[k];
}

double Sensitivity::add(const double* draw, const double* cotangent) {
  const Table& axes = frame_.echelon.axes;
  const int64_t rank = axes.rows, size = region_.rank;
  y_.zeros(padded(rank));
  cotangent_.zeros(padded(rank));
  // The last step draws the part outside the rows' span, which no limit confines.
  Buffer<double> free, point;
  copy(free.zeros(padded(size)), cotangent, size);
  copy(point.zeros(padded(size)), draw, size);
  for (int64_t k = 0; k < rank; ++k) {
    y_[k] = dot(axes[k], draw, size);
    cotangent_[k] = dot(axes[k], cotangent, size);
    add_multiple(free, -cotangent_[k], axes[k], size);
    add_multiple(point, y_[k], axes[k], size);
  }
  for (int64_t a = 0; a < size && rank < size; ++a) {
    d_mean_[a] += free[a];
    for (int64_t b = 0; b < size; ++b) d_covariance_[a * size + b] += 0.5 * free[a] * point[b];
  }
  for (int64_t j = 0; j < region_.count; ++j)
    values_[j] = dot(frame_.echelon.coordinates[j], y_, rank);
  const double whole = dot(cotangent_, cotangent_, rank);
  double left = whole > 0;
  for (int pass = 0; pass < kMostPasses && left > kFinalShare && left < 1 / kFinalShare; ++pass) {
    runtime_.poll();
    for (int64_t k = 0; k < rank; ++k) step_back(k);
    left = sqrt(dot(cotangent_, cotangent_, rank) / whole);
  }
  return left;
}

void Sensitivity::finish() {
  const Table& axes = frame_.echelon.axes;
  const int64_t rank = axes.rows, size = region_.rank;
  Buffer<double> edge, product;
  for (int64_t k = 0; k < rank; ++k) {
    runtime_.poll();
    add_rows(edge.zeros(axes.stride), axes[0], axes.stride, edges_[k], 1, rank, 0, size);
    add_rows(product.zeros(axes.stride), axes[0], axes.stride, products_[k], 1, rank, 0, size);
    for (int64_t a = 0; a < size; ++a) {
      d_mean_[a] += shifts_[k] * edge[a];
      for (int64_t b = 0; b < size; ++b) d_covariance_[a * size + b] += edge[a] * product[b];
    }
  }
}

}  // namespace tmn::TMN_TARGET::polytope
