// The closed-form gradient of a row of any size: Dolgikh and Potanin, lemma "Probabilities".
//
// dP/db_i is the density of component i at its limit b_i, times the probability of the others
// given that: a face of the box. d2P/db_i db_j is the same for a pair: an edge. It equals twice
// dP/dr_ij (Plackett 1954), and the diagonal follows because P does not depend on the units.
#pragma once

#include "problem/solver.h"

namespace tmn::TMN_TARGET {

enum class Order { kFirst, kSecond };

class Faces {
 public:
  // Overwrites the gradients of one row, or of a row and its nearby one, whose estimates are
  // known. `solver` is asked for values alone. Gives the first row's largest sd that follows from
  // their errors, relative to its largest entry or 1: the corners of narrow intervals cancel.
  double differentiate(DenseRow* rows, int count, Order order, DenseSolver& solver);

 private:
  // A row with some components fixed at their limits.
  struct Section {
    const Problem* problem = nullptr;  // null where it has no probability
    Problem own;
    Buffer<int64_t> components;              // the row's component at each place
    Buffer<double> inverse_sd;               // each place's conditional scale, in the row's units
    double log_density = 0;                  // of the fixed components, over P
    double limit = 0, share = 0, noise = 0;  // the last is the sd of `share`

    void start(const DenseRow& row);
    void cut(const Section& whole, int64_t place, double sign);
  };

  // Cuts `wholes` at one end of one component, and integrates what is left.
  bool integrate(const Section* wholes, int64_t place, double sign, Section* parts);
  void add_edges(DenseRow* rows, int64_t i, double sign);
  double relative_noise(const DenseRow& row, Order order) const;

  DenseSolver* solver_ = nullptr;
  int count_ = 0;
  Section rows_[2], faces_[2], edges_[2];
  Gradient variances_;  // of `shift`, and of the lower triangle of `second`
};

}  // namespace tmn::TMN_TARGET
