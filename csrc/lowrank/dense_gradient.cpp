#include "lowrank/dense_gradient.h"

namespace tmn::TMN_TARGET::lowrank {
namespace {

// A row of `stride` numbers for each factor.
void transpose_into(const Slopes& slopes, double* rows, int64_t stride) {
  for (int64_t block = 0; block < slopes.blocks; ++block) {
    for (int64_t a = 0; a < slopes.rank; ++a) {
      slopes[block][a].store(rows + a * stride + block * kLanes);
    }
  }
}

// W = N g (g' N g)^-1, where N says how much each limit binds. So W' g = I.
void find_duals(const FactorRow& row, const Scores& scores, Slopes& duals, const Runtime& runtime) {
  // At this scale the prior's share of a precision is nothing, unless no limit binds along an axis.
  constexpr double kScale = 1e8;
  Buffer<V> binding(row.blocks()), e(row.rank());
  V largest = 1e-290;
  for (int64_t block = 0; block < row.blocks(); ++block) {
    binding[block] = abs(scores.blocks[block].at_low) + abs(scores.blocks[block].at_high);
    largest = max(binding[block], largest);
  }
  const double unit = kScale / lane_max(largest);
  for (int64_t block = 0; block < row.blocks(); ++block) binding[block] *= unit;
  Gaussian inverse;
  inverse.set_precision(row.slopes, binding, runtime);
  duals.zeros(row.blocks(), row.rank());
  for (int64_t block = 0; block < row.blocks(); ++block) {
    inverse.whiten(row.slopes[block], e);
    for (int64_t a = 0; a < row.rank(); ++a) e[a] *= binding[block];
    inverse.add_unwhitened(e, duals[block]);
  }
}

}  // namespace

DenseGradient::DenseGradient(const BoxJob& job, const Points& points, const Runtime& runtime)
    : second_(job.d_sigma.data != nullptr),
      most_work_(tuning::kMostProductWork[job.paired]),
      runtime_(runtime),
      solver_({.slopes_only = true,
               .for_dense = true,
               .for_matrix = second_,
               .care = job.paired ? kPrecise : kOrdinary,
               .goal = job.paired ? Goal{} : job.goal},
              job.ghk, points, runtime) {}

void DenseGradient::read(const Problem& problem, FactorRow& row) const {
  const int64_t m = problem.size();
  row.count = m;
  row.reserve(fit_.rank());
  for (int64_t block = 0; block < row.blocks(); ++block) {
    const auto lanes = [&](double spare, auto of) {
      const int64_t first = block * kLanes;
      return V::generate([&](int lane) { return first + lane < m ? of(first + lane) : spare; });
    };
    const V unit = 1.0 / sqrt(lanes(1, [&](int64_t i) { return fit_.noise(i); }));
    row.inverse_sd[block] = unit;
    row.noiseless[block] = M{};
    row.x[block] = {unit * lanes(-kInf, [&](int64_t i) { return problem.x.low[i]; }),
                    unit * lanes(kInf, [&](int64_t i) { return problem.x.high[i]; }),
                    unit * lanes(kInf, [&](int64_t i) { return problem.x.width[i]; })};
    for (int64_t a = 0; a < fit_.rank(); ++a) {
      row.slopes[block][a] = unit * lanes(0, [&](int64_t i) { return fit_.loading(i, a); });
    }
  }
}

int64_t DenseGradient::most_points() const {
  return max(most_work_ / (row_.count * row_.count), tuning::kLeastProductPoints);
}

// The mean of s s', as the square of the gradient for the mean plus the covariance of s. Of a large
// cloud it takes a systematic sample.
void DenseGradient::sum_products(Square& second) {
  constexpr int64_t kAtOnce = 64;
  const int64_t m = row_.count, stride = row_.blocks() * kLanes;
  Buffer<double> deviations(kAtOnce * stride);
  int64_t held = 0;
  const auto add_held = [&] {
    const View rows{deviations, stride, 1};
    add_matrix_product(second[0], second.stride, rows.transposed(), rows,
                       {.rows = m, .columns = m, .depth = held, .lower_only = true}, runtime_);
    held = 0;
  };
  for (int64_t block = 0; block < row_.blocks(); ++block) {
    scores_.blocks[block].shift.store(deviations + block * kLanes);
  }
  ++held;

  Cloud& cloud = solver_.posterior_points(row_);
  const int64_t most = most_points();
  const double least_share = cloud.size() > most ? 1 / double(most) : 0;
  double owed = 0;
  cloud.average(0, cloud.size(), [&](const double* z, double share) {
    owed += share;
    if (owed < least_share) return;
    for (int64_t block = 0; block < row_.blocks(); ++block) {
      const V s = interval_moments(shifted(row_.x[block], row_.slopes.times(block, z))).mean;
      const V deviation = sqrt(owed) * (s - scores_.blocks[block].shift);
      // Smaller numbers would have slow, subnormal products.
      select(abs(deviation) > 1e-150, deviation, 0)
          .store(deviations + held * stride + block * kLanes);
    }
    owed = 0;
    if (++held == kAtOnce) add_held();
  });
  add_held();
  mirror_lower(second);
}

// Alternating projections. With E the misfit of H g, that one is H += E W' + W E' - W g' E W'.
void DenseGradient::match_scores(Square& second) const {
  const int64_t m = row_.count, rank = row_.rank(), stride = row_.blocks() * kLanes;
  Slopes duals;
  find_duals(row_, scores_, duals, runtime_);
  Buffer<double> g(rank * stride), w(rank * stride), misfit(rank * stride), inner;
  transpose_into(row_.slopes, g, stride);
  transpose_into(duals, w, stride);
  const View g_rows{g, stride, 1}, w_rows{w, stride, 1}, e_rows{misfit, stride, 1};
  const int64_t rounds =
      clamp_count(tuning::kProjectionsPerShare * rank / m + 1, 2, tuning::kMostProjections);
  for (int64_t round = 0;; ++round) {
    for (int64_t i = 0; i < m; ++i) {
      second[i][i] = scores_.blocks[i / kLanes].excess[int(i % kLanes)];
    }
    if (round == rounds) return;
    transpose_into(scores_.slopes, misfit, stride);
    add_matrix_product(misfit, stride, g_rows, view_of(second), {rank, m, m, -1}, runtime_);
    add_matrix_product(inner.zeros(rank * rank), rank, e_rows, g_rows.transposed(), {rank, rank, m},
                       runtime_);
    add_matrix_product(misfit, stride, {inner, rank, 1}, w_rows, {rank, m, rank, -0.5}, runtime_);
    const Product lower{.rows = m, .columns = m, .depth = rank, .lower_only = true};
    add_matrix_product(second[0], second.stride, e_rows.transposed(), w_rows, lower, runtime_);
    add_matrix_product(second[0], second.stride, w_rows.transposed(), e_rows, lower, runtime_);
    mirror_lower(second);
  }
}

bool DenseGradient::find_scores(const Problem& problem) {
  if (problem.size() < tuning::kLeastFittedSize || !fit_.fit(problem, runtime_)) return false;
  read(problem, row_);
  estimate_ = solver_.solve(row_);
  const bool moderate = estimate_.log_p > kDeepTail && estimate_.log_p < tuning::kMostFittedLogP;
  if (estimate_.doubts || !moderate) return false;
  const bool large = fit_.rank() <= 2 || problem.size() >= tuning::kLeastCluster * fit_.rank();
  if (!large && estimate_.log_p < tuning::kLeastRefinedLogP) return false;
  return solver_.differentiate(row_, scores_) == 0;
}

// H comes in the units of the noise.
void DenseGradient::put_scores(Gradient& gradient) const {
  if (second_) match_scores(gradient.second);
  for (int64_t i = 0; i < row_.count; ++i) {
    const Scores::Block& own = scores_.blocks[i / kLanes];
    const int lane = int(i % kLanes);
    gradient.at_low[i] = own.at_low[lane] * unit(i);
    gradient.at_high[i] = own.at_high[lane] * unit(i);
    gradient.shift[i] = own.shift[lane] * unit(i);
    for (int64_t j = 0; j < row_.count && second_; ++j) gradient.second[i][j] *= unit(i) * unit(j);
  }
}

void DenseGradient::put_all(Gradient& gradient) {
  gradient.zeros(row_.count);
  if (second_) sum_products(gradient.second);
  put_scores(gradient);
}

bool DenseGradient::differentiate(const Problem& problem, Gradient& gradient) {
  if (!find_scores(problem)) return false;
  put_all(gradient);
  return true;
}

bool DenseGradient::follow(DenseRow* pair) {
  // A sample of the points would be no smooth function of the row.
  const auto is_smooth = [&] {
    return solver_.is_on_nodes() && solver_.posterior_points(row_).size() <= most_points();
  };
  if (!is_smooth()) return false;
  read(*pair[0].problem, last_row_);
  if (!fit_.follow(*pair[0].problem, *pair[1].problem, runtime_)) return false;
  read(*pair[1].problem, row_);
  pair[0].estimate = estimate_;
  pair[1].estimate = solver_.follow(last_row_, row_, scores_);
  if (!is_smooth()) return false;
  put_all(*pair[1].gradient);
  return true;
}

void DenseGradient::refine(const Problem& problem, double log_p, Gradient& gradient) {
  if (!second_ || !(log_p > tuning::kLeastRefinedLogP) || !find_scores(problem)) return;
  for (int64_t i = 0; i < row_.count; ++i) {
    for (int64_t j = 0; j < row_.count; ++j) gradient.second[i][j] /= unit(i) * unit(j);
  }
  put_scores(gradient);
}

}  // namespace tmn::TMN_TARGET::lowrank
