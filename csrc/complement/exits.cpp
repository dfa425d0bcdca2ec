// 1 - P as a sum over the first component that is outside its interval:
//
//   1 - P = sum over j of P(X_i in [a_i, b_i] for i < j, X_j outside [a_j, b_j]).
//
// Take one draw Z of the whole vector. Given X_j = t, the point Z + r_j (t - Z_j) is a draw of X,
// where r_j is column j of the correlations. On that line the earlier components are inside for t
// in an interval [L_j, U_j], so that term j is the mean over Z of
//
//   mass of [L_j, min(U_j, a_j)] + mass of [max(L_j, b_j), U_j].
//
// Like the union sampler of Owen, Maximov and Chertkov (2019), this conditions on each exceedance,
// so its relative error does not grow with the distance, and a singular matrix is nothing special.
// Here t is integrated exactly, and one draw serves every term.
#include "complement/ranking.h"
#include "complement/solver.h"
#include "ghk/points.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace complement_tuning;

// A factor F with r = F F': a few principal directions, then pivoted Cholesky steps. For any v,
// the column r v / sqrt(v' r v) leaves a rest that is positive semidefinite.
class Root {
 public:
  Square columns;  // row k is column k of F
  int64_t rank = 0;

  Root(const Square& r, const Runtime& runtime) : r_(r) {
    const int64_t m = r.size;
    columns.zeros(m, runtime);
    fill(variance_.reserve(m), m, 1.0);
    weights_.reserve(m);
    direction_.reserve(padded(m));
    for (; rank < m; ++rank) {
      if (rank % 32 == 31) runtime.poll();
      int64_t pivot = 0;
      for (int64_t i = 1; i < m; ++i) pivot = variance_[i] > variance_[pivot] ? i : pivot;
      if (!(variance_[pivot] > kSpentVariance)) return;
      double* column = columns[rank];
      copy(column, r[pivot], m);
      for (int64_t k = 0; k < rank; ++k) weights_[k] = -columns[k][pivot];
      add_rows(column, columns[0], columns.stride, weights_, 1, rank, 0, m);
      double variance = variance_[pivot];
      const bool principal = rank < kPrincipalAxes && variance > 1e-4;
      for (int step = 0; principal && step < kPowerSteps; ++step) variance = power_step(column);
      const double inverse_sd = 1 / sqrt(variance);
      for (int64_t i = 0; i < m; ++i) {
        // Round-off after a tiny pivot could claim more variance than is left.
        const double most = sqrt(max(variance_[i], 0.0));
        column[i] = clamp(column[i] * inverse_sd, -most, most);
        variance_[i] = fma(-column[i], column[i], variance_[i]);
      }
    }
  }

 private:
  // Multiplies the unit vector v along `column` by the rest of r, and gives v' rest v.
  double power_step(double* column) {
    const int64_t m = r_.size;
    const double inverse_length = 1 / sqrt(dot(column, column, m));
    for (int64_t i = 0; i < m; ++i) direction_[i] = column[i] * inverse_length;
    fill(column, m, 0.0);
    add_rows(column, r_[0], r_.stride, direction_, 1, m, 0, m);
    for (int64_t k = 0; k < rank; ++k) weights_[k] = -dot(columns[k], direction_, m);
    add_rows(column, columns[0], columns.stride, weights_, 1, rank, 0, m);
    return dot(column, direction_, m);
  }

  const Square& r_;
  Buffer<double> variance_, weights_, direction_;
};

// The integrand of the file's formula, times exp(distance^2 / 2) so that it cannot underflow.
class Exits {
 public:
  // `problem` is in the order of the sum.
  Exits(const Problem& problem, const Points& points, const Runtime& runtime)
      : x_(problem.x), size_(problem.size()), root_(problem.r, runtime), points_(points) {
    inverse_slopes_.zeros(size_, runtime);
    for (int64_t j = 0; j < size_; ++j) {
      distance_ = min(distance_, max(min(-x_.low[j], x_.high[j]), 0.0));
      for (int64_t i = 0; i < j; ++i) {
        const double r = problem.r[j][i];
        inverse_slopes_[j][i] = abs(r) > 1e-100 ? 1 / r : 1e100;
      }
    }
  }

  double log_unit() const { return -0.5 * distance_ * distance_; }

  // The sum over points [begin, end), which are whole blocks.
  double sum(int64_t begin, int64_t end, const Runtime& runtime) const {
    Buffer<Broad> normals(size_), gaps(2 * size_);
    double total = 0;
    int64_t work = 0;
    for (int64_t first = begin; first < end; first += kBlock) {
      work += size_ * (size_ + 100);
      if (work > 500000) {
        runtime.poll();
        work = 0;
      }
      total += lane_sum(block(first, normals, gaps));
    }
    return total;
  }

 private:
  // gaps[2 i] is a_i - Z_i, and gaps[2 i + 1] is b_i - Z_i.
  Broad block(int64_t first, Broad* normals, Broad* gaps) const {
    Broad unused = 1, total = 0;
    for (int64_t k = 0; k < root_.rank; ++k) normals[k] = quantile(points_.at(k, first, unused));
    for (int64_t top = 0; top < size_; top += kTile) {
      Broad z[kTile];
      TMN_UNROLL for (Broad& each : z) each = 0;
      tile_product(root_.columns[0] + top, 1, root_.columns.stride, normals, 0, root_.rank, z);
      for (int64_t j = top; j < min(top + kTile, size_); ++j) {
        gaps[2 * j] = x_.low[j] - z[j - top];
        gaps[2 * j + 1] = x_.high[j] - z[j - top];
        total += term(j, z[j - top], gaps);
      }
    }
    return total;
  }

  TMN_INLINE Broad term(int64_t j, Broad z, const Broad* gaps) const {
    const double* inverse_slopes = inverse_slopes_[j];
    Broad from = -kInf, to = kInf;
    for (int64_t i = 0; i < j; ++i) {
      const bool falls = inverse_slopes[i] < 0;
      from = max(gaps[2 * i + falls] * inverse_slopes[i], from);
      to = min(gaps[2 * i + !falls] * inverse_slopes[i], to);
    }
    from += z;
    to += z;
    Broad mass = 0;
    if (x_.high[j] < kInf) mass += mass_between(max(from, Broad(x_.high[j])), to);
    if (x_.low[j] > -kInf) mass += mass_between(max(-to, Broad(-x_.low[j])), -from);
    return mass;
  }

  TMN_OUTLINE Broad mass_between(Broad from, Broad to) const {
    const auto occupied = from < to;
    if (!any(occupied)) return 0;
    const Broad rest = any(to < kInf) ? mass_above(to) : Broad(0);
    return select(occupied, mass_above(from) - rest, 0);
  }

  // For x >= distance, or for any x if the distance is 0.
  TMN_INLINE Broad mass_above(Broad x) const {
    const Broad reach = abs(x);
    const Broad mass = exp(-0.5 * (reach - distance_) * (reach + distance_)) *
                       scaled_tail(min(reach, Broad(1e25)));
    return select(x < 0.0, 1.0 - mass, mass);
  }

  const Intervals& x_;
  const int64_t size_;
  const Root root_;
  const Points& points_;
  Square inverse_slopes_;
  double distance_ = kInf;  // from the mean to the nearest point outside the box
};

// The mean of the shifts' sums, and a bound on its relative error.
struct Agreement {
  double mean = 0, error = 0;

  explicit Agreement(const double (&sums)[kShifts]) {
    for (const double sum : sums) mean += sum / kShifts;
    double squares = 0;
    for (const double sum : sums) squares += (sum / mean - 1) * (sum / mean - 1);
    error = kStandardErrors * sqrt(squares / (kShifts * (kShifts - 1)));
  }
};

}  // namespace

Estimate Complement::sum_over_exits(const Problem& problem) const {
  Ranking ranking;
  ranking.rank(problem.x, problem.size());
  const double largest = problem.size() ? ranking.log_masses[ranking.order[0]] : -kInf;
  if (largest == -kInf) return {-kInf, 0};
  const double dropped = kDroppedShare * min(request_.rtol, 1.0);
  const int64_t size = ranking.leading(dropped, largest);
  if (size == 1) return {min(largest, 0.0), dropped};

  Problem ranked;
  take_components(problem, ranking.order, size, ranked, runtime_);
  const Exits exits(ranked, points_, runtime_);
  const double affordable = max(kMostWork / double(size * size), double(kAssuredDraws));
  const int64_t most = int64_t(min(affordable, double(kMostDraws)));
  int64_t each = 32;
  static_assert(kBlock <= 32);
  while (2 * each * kShifts <= most && kUnseenDraws > request_.rtol * double(each * kShifts)) {
    each *= 2;
  }
  double sums[kShifts] = {};
  for (int64_t done = 0;; done = each, each *= 2) {
    const auto extend = [&](int64_t shift) {
      const int64_t offset = Points::shifted(shift);
      sums[shift] += exits.sum(offset + done, offset + each, runtime_);
    };
    if (request_.threaded) {
      parallel(runtime_, kShifts, extend);
    } else {
      for (int64_t shift = 0; shift < kShifts; ++shift) extend(shift);
    }
    const Agreement agreement(sums);
    const double error = max(agreement.error, kUnseenDraws / double(each * kShifts)) + dropped;
    const bool met = error <= request_.rtol;
    if (met || 2 * each * kShifts > most) {
      const double log_q = exits.log_unit() + log(agreement.mean / double(each));
      return {min(max(log_q, largest), 0.0), error, met ? 0u : kDrawsRanOut};
    }
  }
}

}  // namespace tmn::TMN_TARGET
