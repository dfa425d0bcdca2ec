// Markov chains in a polytope, by exact Hamiltonian Monte Carlo (Pakman and Paninski 2014).
//
// Between close faces a path would bounce without end. So the rows that the polytope holds tightly
// stand still during a path, and move by Gibbs steps between paths.
#pragma once

#include "polytope/region.h"

namespace tmn::TMN_TARGET::polytope {

struct ChainLengths {
  int64_t samples, warmup, thin;
  uint64_t seed;
};

// What the chains of one polytope share. A point is z = Q' w + free, where Q free = 0.
class Course {
 public:
  // `sds` are rough sds of the rows within the polytope.
  Course(const Region& region, const double* sds, const Runtime& runtime);

  // Whether a path from here ends within its allowance of bounces.
  bool is_passable(const double* start) const;
  // Fills (samples, region.rank), and gives PolytopeJob::mixing.
  double run(const double* start, const ChainLengths& lengths, double* draws) const;

 private:
  friend class Chain;

  void hold_tight_rows(const double* sds);

  const Region& region_;
  const Runtime& runtime_;
  int64_t tight_ = 0;
  Table axes_;              // Q
  Table on_axes_;           // each row's coordinates on Q
  Table free_;              // the rest of each row
  Table products_;          // free_ free_', unless that is too large
  Table edges_;             // row k is the unit change in w that moves tight row k alone
  Table moves_;             // what that does to every row
  Buffer<double> squares_;  // of the rows of free_
};

}  // namespace tmn::TMN_TARGET::polytope
