// Which second derivatives gain from more care than their gradient had.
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

// For a row and its nearby one. False unless they have their units.
inline bool gains_from_care(const DenseRow* pair, const Runtime& runtime) {
  if (!pair[0].inverse_sd) return false;
  const Square &from = pair[0].problem->r, &to = pair[1].problem->r;
  const int64_t m = from.size;
  Buffer<double> growth(m);
  for (int64_t i = 0; i < m; ++i) growth[i] = pair[0].inverse_sd[i] / pair[1].inverse_sd[i];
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

}  // namespace tmn::TMN_TARGET
