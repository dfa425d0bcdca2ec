// Which second derivatives gain from more care than their gradient had, and how much they get.
//
// In a parameter, the curvature is t' H t + g' x'', and the caller adds the second term with the
// gradient g that it has. Where t turns sigma, as a loading does, the two terms are large and
// cancel, and their errors cancel too if both come from the same estimate. Where t scales parts of
// sigma, or leaves it alone, nothing cancels. The eigenvalues of sigma^-1 t tell the two apart:
// those of a turn come in pairs of opposite sign.
#pragma once

#include "problem/solver.h"
#include "solvers/tuning.h"

namespace tmn::TMN_TARGET {

// Each sd of the nearby row over that of the row, in `memory`. Null unless they have their units.
inline const double* growth_of_units(const DenseRow* pair, Buffer<double>& memory) {
  if (!pair[0].inverse_sd) return nullptr;
  const int64_t m = pair->problem->size();
  double* growth = memory.reserve(m);
  for (int64_t i = 0; i < m; ++i) growth[i] = pair[0].inverse_sd[i] / pair[1].inverse_sd[i];
  return growth;
}

// For a row and its nearby one. False unless they have their units.
inline bool gains_from_care(const DenseRow* pair, const Runtime& runtime) {
  Buffer<double> memory;
  const double* growth = growth_of_units(pair, memory);
  if (!growth) return false;
  const Square &from = pair[0].problem->r, &to = pair[1].problem->r;
  const int64_t m = from.size;
  Square root, move;
  move.zeros(m, runtime);
  bool moves = false;
  for (int64_t i = 0; i < m; ++i) {
    for (int64_t j = 0; j < m; ++j) {
      move[i][j] = to[i][j] * (growth[i] * growth[j]) - from[i][j];
      moves |= move[i][j] != 0;
    }
  }
  if (!moves) return true;
  root.assign(from, runtime);
  if (!(cholesky(root, runtime) > 0)) return false;
  divide_by_transposed_upper(root, move, runtime);
  transpose(move);
  divide_by_transposed_upper(root, move, runtime);
  double sum = 0, squares = 0;
  for (int64_t i = 0; i < m; ++i) {
    sum += move[i][i];
    squares += dot(move[i], move[i], m);
  }
  return sum * sum > kLeastScaling * squares;
}

// A pair's curvature along its own direction: the change of its gradient times that of its inputs.
// It also holds the mixed derivative with a shift of all components, which is an intercept's.
class Bend {
 public:
  Bend(const DenseRow* pair, bool with_sigma) {
    const Problem &from = *pair[0].problem, &to = *pair[1].problem;
    const Gradient &before = *pair[0].gradient, &after = *pair[1].gradient;
    for (int64_t i = 0; i < from.size(); ++i) {
      add(to.x.low[i] - from.x.low[i], before.at_low[i] - after.at_low[i]);
      add(to.x.high[i] - from.x.high[i], after.at_high[i] - before.at_high[i]);
      common_ += after.shift[i] - before.shift[i];
      for (int64_t j = 0; j < i && with_sigma; ++j) {
        add(to.r[i][j] - from.r[i][j], after.second[i][j] - before.second[i][j]);
      }
    }
  }

  // Relative to this one.
  double distance_from(const Bend& other) const {
    const double own = max(abs(sum_), kLeastBend * longest_ * longest_);
    const double mixed = max(abs(common_), sqrt(own));
    return max(abs(sum_ - other.sum_) / own, abs(common_ - other.common_) / mixed);
  }

 private:
  void add(double move, double change) {
    if (!is_finite(move)) return;  // of an infinite limit
    sum_ += move * change;
    longest_ = max(abs(move), longest_);
  }

  double sum_ = 0, common_ = 0, longest_ = 0;
};

// Calls draw(care), which solves the pair with that many times the draws or gives false, until more
// draws leave its curvature alone. Gives whether that is still noisy.
template <class F>
bool steady_bend(const DenseRow* pair, bool with_sigma, F draw) {
  const int64_t m = pair->problem->size(), ratio = first_care(m);
  if (!draw(1)) return false;
  double move = 0;
  for (int64_t care = ratio; ratio > 1 && care <= most_care(m); care *= ratio) {
    const Bend earlier(pair, with_sigma);
    if (!draw(care)) return false;
    move = Bend(pair, with_sigma).distance_from(earlier);
    if (!(move > kSteadyBend)) break;
  }
  return move > kNoisyBend;
}

}  // namespace tmn::TMN_TARGET
