// The fall-back for four to six components: tilted GHK on a periodised lattice. In so few
// dimensions it converges like a quadrature rule, and its weights are all positive.
#pragma once

#include "ghk/estimator.h"
#include "quadrature/path.h"

namespace tmn::TMN_TARGET {

// The error that the lattice aims at, relative to log P.
constexpr double kLatticeGoal = 2e-6;

// Gives the least variance of a component given the others.
inline double read_lane(const Box& box, int lane, Problem& problem) {
  const double conditioning = least_residual_variance(box)[lane];
  problem.x.resize(box.m), problem.r.zeros(box.m);
  problem.singular = conditioning < 1e-14;
  for (int i = 0; i < box.m; ++i) {
    problem.x.set(i, {box.x[i].low[lane], box.x[i].high[lane], box.x[i].width[lane]});
    for (int j = 0; j < box.m; ++j) problem.r[i][j] = i == j ? 1 : box.r[pair(i, j)].high[lane];
  }
  return conditioning;
}

// Whether the box lies off the subspace of a singular matrix. Integrating would find a log P of
// about -1e17 in the round-off.
TMN_OUTLINE bool is_out_of_range(const Box& row, const Runtime& runtime) {
  Problem problem;
  read_lane(row, 0, problem);
  return problem.singular && Mode().find(problem, runtime) == Mode::kOutOfRange;
}

// One lane of a box; its derivatives go to the same lane of `out`, if that is given.
TMN_OUTLINE Estimate lattice(const Box& box, int lane, const Runtime& runtime, Derivatives* out) {
  constexpr Request kRequest{256, 1 << 16, kLatticeGoal, kOrderMean, true, false, true, false};
  Problem problem;
  const double conditioning = read_lane(box, lane, problem);
  Gradient gradient;
  const Points points = Points::lattice();
  // Near a singular matrix the integrand has steps, which a small lattice can miss altogether.
  const double safety = conditioning < 0.03 ? 30 : 6;
  Estimate estimate =
      Ghk(points, kRequest, runtime).run_lattice(problem, safety, out ? &gradient : nullptr);
  estimate.error += 1e-8;
  for (int i = 0; i < box.m && out; ++i) {
    out->at_low[i].at(lane) = gradient.at_low[i];
    out->at_high[i].at(lane) = gradient.at_high[i];
    out->shift[i].at(lane) = gradient.shift[i];
    for (int j = 0; j <= i; ++j) out->second[entry_of(i, j)].at(lane) = gradient.second[i][j];
  }
  return estimate;
}

}  // namespace tmn::TMN_TARGET
