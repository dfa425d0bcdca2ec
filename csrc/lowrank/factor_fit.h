// Finds F and D in a correlation matrix r that is F F' + D, but for entries too small to matter.
//
// Off its diagonal, r then has the rank of F. Cross approximation (Bebendorf 2000) subtracts a row
// times a column at a time, and never pivots in a component twice. So no entry of D enters, and
// what is left of the other components' variances is their D. Cholesky's factorisation of r - D,
// with pivots among those, gives F. Each factor must load on three components for that.
#pragma once

#include "lowrank/tuning.h"
#include "problem/problem.h"

namespace tmn::TMN_TARGET::lowrank {

class FactorFit {
 public:
  // Gives false if r is no such matrix. The result is kept while r stays the same.
  bool fit(const Problem& problem, const Runtime& runtime);
  // The last fit, for a slightly moved r. Gives false unless the move is one of F and D.
  bool follow(const Problem& last, const Problem& problem, const Runtime& runtime);

  int64_t rank() const { return rank_; }
  double loading(int64_t i, int64_t factor) const { return column(factor)[i]; }
  double noise(int64_t i) const { return noise_[i]; }

 private:
  struct Entry {
    int64_t row = -1, column = -1;
    double size = 0;
  };

  bool find_noise(const Square& r, const Runtime& runtime);
  Entry largest_left(const Square& left) const;
  void start_crosses(const Square& r, Square& left, const Runtime& runtime);
  void subtract_cross(Entry pivot, Square& left);
  enum Pivots { kLargest, kLast };
  bool factorise(const Square& r, Pivots pivots);
  double misfit(const Square& r, int64_t i, int64_t j) const;
  bool is_close(const Square& r) const;
  double tolerance(double noise) const;
  double* column(int64_t factor) const { return loadings_ + factor * padded(size_); }

  int64_t edition_ = -1, size_ = 0, rank_ = 0;
  bool found_ = false;
  Buffer<double> loadings_, noise_;
  Entry crosses_[lowrank_tuning::kMostFittedRank];
  int64_t pivots_[lowrank_tuning::kMostFittedRank];
  Buffer<double> free_;  // 0 for a pivot of the cross approximation, and otherwise 1
};

}  // namespace tmn::TMN_TARGET::lowrank
