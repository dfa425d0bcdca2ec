// What the batch driver needs of a kind of covariance matrix. See "Adding a structure" in
// docs/architecture.md.
#pragma once

#include "problem/rows.h"

namespace tmn::TMN_TARGET {

// A valid row of a job, in the caller's units.
struct Row {
  int64_t index, matrix;
  Fault verdict;  // on its matrix: kSound or kSingular
  // Those that are bounded and have some variance, in increasing order.
  const int64_t* components;
  int64_t count;
  // A slightly moved copy of the row before it, to be integrated in the same way, so that the
  // difference of their gradients is smooth.
  bool nearby;
};

// Where a row adds `weight` times the derivatives of its logarithm. Null: not wanted.
struct RowGradient {
  double weight;
  double *lower, *upper, *mean;  // m entries each
  double* sigma;                 // packed, and contiguous
};

// Takes what a solver finds. Where the job asks for the complement, that is log(1 - P).
class Results {
 public:
  // The weight is 0 if the row needs no gradient.
  virtual RowGradient put(const Row& row, const Estimate& estimate) = 0;
  // For a box that rounding to standard units has left empty.
  virtual void put_empty(const Row& row) = 0;
  // Leaves the row to the dense rules. Both rows of a pair go, or neither.
  virtual void decline(const Row& row) = 0;
  virtual void add_doubts(const Row& row, unsigned doubts) = 0;
  virtual void fail(const Row& row, Fault fault) = 0;

 protected:
  ~Results() = default;
};

// One task's solver. A row's result depends on no other row, but the one that it is nearby.
class RowSolver {
 public:
  virtual ~RowSolver() = default;
  // How many rows of this many components to solve at once, up to kLanes. A pair comes together.
  virtual int capacity(int64_t) const { return 1; }
  // The rows have the same number of components.
  virtual void solve(const Row* rows, int count, Results& results) = 0;
};

// Whether one row has the threads to itself.
enum class Threads { kOne, kShared };

// The matrices of one call. Jobs that share it have the same method, and any rows.
class Structure {
 public:
  virtual ~Structure() = default;

  // kSingular says that some variances may be 0, or the matrix singular in another way.
  virtual const Verdicts& verdicts() const = 0;
  virtual void variances(int64_t matrix, double* result) const = 0;

  // The covariances of a row's components, as count x count entries.
  virtual void write_out(const Row& row, double* block) const = 0;
  // Adds to the packed gradient what follows from the symmetric one for that block.
  virtual void chain(const Row& row, const double* d_block, double* d_packed) const = 0;
  // Rows of up to this many components are written out at once, for quadrature.
  virtual int64_t block_limit(const BoxJob& job) const { return job.quadrature_limit; }

  // How to cut `count` rows into tasks, whatever the thread count: see Note [Same bits].
  virtual Schedule schedule(const BoxJob& job, int64_t count, const Runtime& runtime) const = 0;
  virtual RowSolver* new_solver(const BoxJob& job, Threads threads,
                                const Runtime& runtime) const = 0;
};

inline bool wants_gradients(const BoxJob& job) { return job.weight.data != nullptr; }

// For `standardise`. The derivative of P itself at a flat box is that of a very thin one.
inline double least_width(const BoxJob& job) {
  return wants_gradients(job) && (!job.log || job.complement) ? 1e-100 : 0;
}

}  // namespace tmn::TMN_TARGET
