#include "polytope/frame.h"

namespace tmn::TMN_TARGET::polytope {

void Frame::build(const Region& region, const double* priorities, const Runtime& runtime) {
  echelon.build(region.rows(), priorities, runtime);
  const int64_t count = region.count, rank = echelon.rank;
  edges.zeros(rank, rank);
  for (int64_t k = 0; k < rank; ++k) {
    runtime.poll();
    for (int64_t i = k; i < rank; ++i) {
      edges[k][i] = ((i == k) - dot(triangle(i) + k, edges[k] + k, i - k)) / triangle(i)[i];
    }
  }
  rows.terms.shorten(0);
  rows.starts.zeros(count + 1);
  columns.starts.zeros(rank + 2);
  Buffer<double> rest(padded(rank));
  for (int64_t j = 0; j < count; ++j) {
    if (j % 256 == 0) runtime.poll();
    const int64_t last = echelon.last_axis[j];
    copy<double>(rest, echelon.coordinates[j], padded(rank));
    for (int64_t k = last; k >= 0; --k) {
      const double value = rest[k] / triangle(k)[k];
      if (k < last && abs(value) < kNoCoefficient) continue;
      add_multiple(rest, -value, triangle(k), k);
      rows.terms.push({k, value});
      ++columns.starts[k + 2];
    }
    rows.starts[j + 1] = rows.terms.size();
  }
  for (int64_t k = 0; k < rank; ++k) columns.starts[k + 2] += columns.starts[k + 1];
  columns.terms.shorten(0);
  for (const Term& term : rows.terms) columns.terms.push(term);
  for (int64_t j = 0; j < count; ++j) {
    for (const Term& term : rows[j])
      columns.terms[columns.starts[term.index + 1]++] = {j, term.value};
  }
}

void Frame::build_on_tightest(const Region& region, const double* strengths,
                              const Runtime& runtime) {
  Buffer<double> priorities(region.count);
  for (int64_t j = 0; j < region.count; ++j) {
    const double odds = strengths[j] / (1 - strengths[j]);
    priorities[j] = odds * odds;
  }
  build(region, priorities, runtime);
}

double Frame::work() const {
  const double rank = double(echelon.rank);
  return double(rows.terms.size() + 3 * echelon.coordinates.rows) + rank * (rank + kStepWork);
}

static void multiply_rows(Table& rows, const Table& matrix) {
  Buffer<double> product;
  for (int64_t j = 0; j < rows.rows && rows.columns; ++j) {
    add_rows(product.zeros(rows.stride), matrix[0], matrix.stride, rows[j], 1, matrix.rows, 0,
             matrix.columns);
    copy<double>(rows[j], product, rows.stride);
  }
}

void Frame::from_pivots(Table& moments) const { multiply_rows(moments, edges); }
void Frame::from_axes(Table& moments) const { multiply_rows(moments, echelon.axes); }

}  // namespace tmn::TMN_TARGET::polytope
