#include "polytope/region.h"

namespace tmn::TMN_TARGET::polytope {
namespace {

// Rows near the span come first, so that many rows end on early axes, but not those so near that
// they add little. Near ties go to the first row, which keeps the choice steady.
int64_t next_pivot(const double* left, const double* priorities, int64_t count) {
  const auto score = [&](int64_t j) {
    if (!priorities || left[j] == 0) return left[j];
    const double soft = left[j] + 0.1;
    return (priorities[j] + 1e-200) * left[j] / (soft * soft * soft);
  };
  double best = 0;
  for (int64_t j = 0; j < count; ++j) best = max(score(j), best);
  for (int64_t j = 0; j < count && best > 0; ++j) {
    if (score(j) >= 0.8 * best) return j;
  }
  return -1;
}

}  // namespace

void Echelon::build(const Table& rows, const double* priorities, const Runtime& runtime) {
  const int64_t count = rows.rows, size = padded(rows.columns), most = min(count, rows.columns);
  axes.zeros(most, rows.columns);
  coordinates.zeros(count, most);
  pivots.reserve(most);
  last_axis.zeros(count);
  Buffer<double> left;  // the squared distance from the span
  fill(left.reserve(count), count, 1.0);
  for (rank = 0; rank < most; ++rank) {
    runtime.poll();
    const int64_t pivot = pivots[rank] = next_pivot(left, priorities, count);
    if (pivot < 0) break;
    double* axis = axes[rank];
    copy(axis, rows[pivot], size);
    for (int pass = 0; pass < 2; ++pass) {
      for (int64_t k = 0; k < rank; ++k)
        add_multiple(axis, -dot(axis, axes[k], size), axes[k], size);
    }
    const double scale = 1 / sqrt(dot(axis, axis, size));
    for (int64_t i = 0; i < size; ++i) axis[i] *= scale;
    for (int64_t j = 0; j < count; ++j) {
      if (left[j] == 0) continue;
      const double along = coordinates[j][rank] = dot(rows[j], axis, size);
      left[j] -= along * along;
      if (left[j] < kInSpan || j == pivot) left[j] = 0;
      last_axis[j] = rank;
    }
  }
  axes.rows = coordinates.columns = rank;
}

void Region::read_rows(const BoxJob& job, const Row& row, const Runtime& runtime, Space space) {
  const bool whole = row.count == job.boxes.m;
  if (whole && row.matrix == matrix_) return;
  matrix_ = -1;
  count = row.count;
  unit_.zeros(count, job.columns);
  inverse_sd.reserve(count);
  for (int64_t j = 0; j < count; ++j) {
    double* to = unit_[j];
    for (int64_t k = 0; k < job.columns; ++k) {
      to[k] = entry(job.boxes.sigma, row.matrix, row.components[j], k);
    }
    inverse_sd[j] = 1 / sqrt(dot(to, to, job.columns));
    for (int64_t k = 0; k < job.columns; ++k) to[k] *= inverse_sd[j];
  }
  space_ = space;
  if (space == kSpan) span_.build(unit_, nullptr, runtime);
  rank = rows().columns;
  if (whole) matrix_ = row.matrix;
}

bool Region::read_limits(const BoxJob& job, const Row& row) {
  x.resize(count);
  for (int64_t j = 0; j < count; ++j) {
    const auto at = [&](const Rows& v) { return Slim(entry(v, row.index, row.components[j])); };
    const Interval<Slim> found =
        standardise(at(job.boxes.lower), at(job.boxes.upper), at(job.boxes.mean),
                    Slim(inverse_sd[j]), least_width(job));
    Interval<double> own{found.low[0], found.high[0], found.width[0]};
    if (!(own.width > 0)) return false;
    const double distance =
        max(is_finite(own.low) ? abs(own.low) : 0, is_finite(own.high) ? abs(own.high) : 0);
    if (kTieBreak * double(count) * (1 + distance) < kTieShare * own.width) {
      const double inwards = kTieBreak * double(count - 1 - j);
      if (is_finite(own.low)) own.low += inwards * (1 + abs(own.low));
      if (is_finite(own.high)) own.high -= inwards * (1 + abs(own.high));
    }
    x.set(j, own);
  }
  return true;
}

}  // namespace tmn::TMN_TARGET::polytope
