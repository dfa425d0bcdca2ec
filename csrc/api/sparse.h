// Sparse symmetric matrices, and the steps of expectation propagation on them.
#pragma once

#include "api/core.h"

namespace tmn {

// Pairs of numbers below `nodes`, in any order and with any repeats.
struct Edges {
  int64_t nodes, count;
  const int64_t *from, *to;
};

// Gives room for a result whose size only the kernel knows.
struct Allocator {
  int64_t* (*allocate)(void* context, int64_t count);
  void* context;
};

// The shape of a factor. Nodes are numbered by their `rank` in the order of elimination. Supernode
// s holds the columns from first[s] to first[s + 1], which share the sorted `rows` from
// row_start[s] on, their own numbers first. Its columns lie one after another from offset[s].
// One array holds the four counts, and then the arrays in this order.
struct Analysis {
  int64_t nodes, supernodes, entries, work;  // the last is in multiply-adds
  const int64_t *rank, *owner, *first, *row_start, *offset, *rows;
};
constexpr int64_t kAnalysisCounts = 4;

// Nodes from `effects` on are multipliers, which have negative pivots. A factor of more than
// `most_entries` gives the four counts alone.
struct AnalysisJob {
  Edges edges;
  int64_t effects, most_entries;
  Allocator result;
};

// The place of each edge in the factor, or -1.
struct PlacesJob {
  Analysis analysis;
  Edges edges;
  int64_t* places;
};

// `entries` holds 1, 2 or 4 planes: a matrix's lower triangle, and its derivatives in each subset
// of 0, 1 or 2 directions. It is overwritten by the factor, or the factor by the inverse.
struct FactorJob {
  Analysis analysis;
  double* entries;
  int64_t planes;
  bool invert;
  // Null, or the first plane's result. That plane then starts as the factor, and is not worked out.
  const double* known;
};

// Overwrites each of `count` vectors b with the solution, or with L'^-1 |D|^-1/2 b.
struct SolveJob {
  Analysis analysis;
  const double* factor;
  double* vectors;
  int64_t count;
  bool root;
};

// Labels each node with the least node that it is connected to.
struct ComponentsJob {
  Edges edges;
  int64_t* labels;
};

// The pairs i < j of rows of `columns` whose nodes lie within `depth` edges, for every `step`-th i.
// Nodes of more than `largest` rows are passed over. So is a pair that shares one node without
// edges, and no other.
struct NearPairsJob {
  Edges edges;
  const int64_t* columns;
  int64_t rows, width, depth, largest, step;
  Allocator result;
};

// The nearest earlier points of each point, nearest first, and then -1. `order` sorts the points
// by their first coordinate.
struct NeighboursJob {
  const double* points;
  const int64_t* order;
  int64_t count, dimension, wanted;
  int64_t* neighbours;
};

// The powers of Mehler's series that a pair takes, from the third on.
constexpr int kPairTerms = 8;

// `intervals` is (4, count): both ends, the width, and whether round-off will be magnified.
// `moments` is (fields, count): the truncated normal's log mass, mean and variance, and then
// perhaps kPairTerms Hermite means. `slopes` is null, or takes their derivatives in each end.
struct TiltedJob {
  int64_t count, fields;
  const double* intervals;
  double *moments, *slopes;
};

// The sum over pairs of Mehler's series x, or with `log` of log(1 + x). `hermite` is
// (nodes, kPairTerms). `totals` takes the sum, and those of the sizes of x, of its term of power
// four, and of its last two terms.
struct SeriesJob {
  Edges pairs;
  const double *coupling, *hermite;
  bool log;
  double *totals, *d_coupling, *d_hermite;
};

TMN_KERNEL(sparse_analysis, AnalysisJob);
TMN_KERNEL(sparse_places, PlacesJob);
TMN_KERNEL(sparse_factor, FactorJob);
TMN_KERNEL(sparse_solve, SolveJob);
TMN_KERNEL(sparse_components, ComponentsJob);
TMN_KERNEL(near_pairs, NearPairsJob);
TMN_KERNEL(earlier_neighbours, NeighboursJob);
TMN_KERNEL(tilted_moments, TiltedJob);
TMN_KERNEL(pair_series, SeriesJob);

}  // namespace tmn
