#include "lowrank/factor_fit.h"

namespace tmn::TMN_TARGET::lowrank {

namespace tuning = lowrank_tuning;

bool FactorFit::fit(const Problem& problem, const Runtime& runtime) {
  if (problem.edition == edition_) return found_;
  edition_ = problem.edition;
  size_ = problem.size();
  found_ = !problem.singular && find_noise(problem.r, runtime) && factorise(problem.r, kLargest) &&
           is_close(problem.r);
  return found_;
}

// A move along the factors leaves the misfit alone, but for a term that is even in the move.
bool FactorFit::follow(const Problem& last, const Problem& problem, const Runtime& runtime) {
  Square before, left;
  before.zeros(size_, runtime);
  for (int64_t i = 1; i < size_; ++i) {
    for (int64_t j = 0; j < i; ++j) before[i][j] = misfit(last.r, i, j);
  }
  edition_ = -1;
  start_crosses(problem.r, left, runtime);
  for (int64_t a = 0; a < rank_; ++a) subtract_cross(crosses_[a], left);
  if (problem.singular || !factorise(problem.r, kLast)) return false;
  double moved = 0, missed = 0, rounded = 0;  // sums of squares, in units of the noise
  for (int64_t i = 1; i < size_; ++i) {
    for (int64_t j = 0; j < i; ++j) {
      const double unit = 1 / (noise_[i] * noise_[j]), move = problem.r[i][j] - last.r[i][j];
      const double miss = misfit(problem.r, i, j) - before[i][j];
      moved += unit * move * move;
      missed += unit * miss * miss;
      rounded += unit;
    }
  }
  const double allowed = tuning::kMissedShare * min(sqrt(moved), tuning::kUsualMove);
  return sqrt(missed) <= allowed + tuning::kFitRoundOff * sqrt(rounded);
}

// For an entry between components with about this much noise.
double FactorFit::tolerance(double noise) const {
  const double rounded = clamp(tuning::kMostRoundedShare * noise, 0, tuning::kRoundedMisfit);
  return max(tuning::kMisfit * noise / double(size_), rounded);
}

// Off the diagonal, and between components that have not been pivots.
FactorFit::Entry FactorFit::largest_left(const Square& left) const {
  Entry largest;
  for (int64_t i = 1; i < size_; ++i) {
    if (free_[i] == 0) continue;
    Slim sizes = 0;
    for (int64_t j = 0; j < i; j += Slim::kLanes) {
      const Slim size = abs(Slim::load(left[i] + j)) * Slim::load(free_ + j);
      sizes = max(select(Slim::first_lanes(i - j), size, 0), sizes);
    }
    if (lane_max(sizes) > largest.size) largest = {i, 0, lane_max(sizes)};
  }
  if (largest.row < 0) return largest;
  const double* row = left[largest.row];
  while (abs(row[largest.column]) * free_[largest.column] < largest.size) ++largest.column;
  return largest;
}

void FactorFit::start_crosses(const Square& r, Square& left, const Runtime& runtime) {
  left.assign(r, runtime);
  fill(free_.zeros(padded(size_)), size_, 1.0);
  fill(noise_.reserve(size_), size_, 1.0);
}

void FactorFit::subtract_cross(Entry pivot, Square& left) {
  free_[pivot.row] = 0;
  free_[pivot.column] = 0;
  const double* row = left[pivot.row];
  for (int64_t i = 0; i < size_; ++i) {
    const double weight = -left[i][pivot.column] / row[pivot.column];
    if (free_[i] > 0) add_rows(left[i], row, 0, &weight, 0, 1, 0, size_);
    noise_[i] = left[i][i];
  }
}

// Sets the rank, and the noise of the free components.
bool FactorFit::find_noise(const Square& r, const Runtime& runtime) {
  const int64_t most = min(tuning::kMostFittedRank, size_ / tuning::kComponentsPerFittedFactor);
  Square left;
  start_crosses(r, left, runtime);
  for (rank_ = 0;; ++rank_) {
    runtime.poll();
    double least = 1;
    for (int64_t i = 0; i < size_; ++i) least = free_[i] > 0 ? min(noise_[i], least) : least;
    const Entry pivot = largest_left(left);
    if (pivot.size <= tolerance(least)) return rank_ > 0;
    if (rank_ == most) return false;
    crosses_[rank_] = pivot;
    subtract_cross(pivot, left);
  }
}

bool FactorFit::factorise(const Square& r, Pivots pivots) {
  Buffer<double> shared(size_);  // what the factors have yet to explain of each variance
  for (int64_t i = 0; i < size_; ++i) shared[i] = free_[i] * (1 - noise_[i]);
  loadings_.reserve(rank_ * padded(size_));
  for (int64_t a = 0; a < rank_; ++a) {
    if (pivots == kLargest) pivots_[a] = 0;
    for (int64_t i = 1; i < size_ && pivots == kLargest; ++i) {
      if (shared[i] > shared[pivots_[a]]) pivots_[a] = i;
    }
    const int64_t pivot = pivots_[a];
    if (!(shared[pivot] > 0)) return false;
    const double inverse = 1 / sqrt(shared[pivot]);
    for (int64_t i = 0; i < size_; ++i) {
      double left = i == pivot ? 1 - noise_[i] : r[pivot][i];
      for (int64_t b = 0; b < a; ++b) left -= loading(i, b) * loading(pivot, b);
      column(a)[i] = left * inverse;
      shared[i] -= column(a)[i] * column(a)[i];
    }
  }
  bool soft = true;
  for (int64_t i = 0; i < size_; ++i) {
    noise_[i] = 1;
    for (int64_t a = 0; a < rank_; ++a) noise_[i] -= loading(i, a) * loading(i, a);
    soft &= noise_[i] > tuning::kLeastFittedNoise[rank_ > 2];
  }
  return soft;
}

double FactorFit::misfit(const Square& r, int64_t i, int64_t j) const {
  double left = r[i][j];
  for (int64_t a = 0; a < rank_; ++a) left -= loading(i, a) * loading(j, a);
  return left;
}

bool FactorFit::is_close(const Square& r) const {
  for (int64_t i = 1; i < size_; ++i) {
    for (int64_t j = 0; j < i; ++j) {
      if (!(abs(misfit(r, i, j)) <= tolerance(0.5 * (noise_[i] + noise_[j])))) return false;
    }
  }
  return true;
}

}  // namespace tmn::TMN_TARGET::lowrank
