// Chooses the method for one row. "auto" takes the first of these that serves:
//
//   1. the dense rules, for few components or more factors than components;
//   2. quadrature, for one or two factors;
//   3. expectation propagation with its pair correction, if its error bound is small;
//   4. the dense rules, for a moderate number of components;
//   5. draws of the factors, pooled with EP's estimate; and where those fall short, the dense
//   rules.
#pragma once

#include "lowrank/pairs.h"
#include "lowrank/rules.h"

namespace tmn::TMN_TARGET::lowrank {

class FactorSolver {
 public:
  FactorSolver(Solver solver, const GhkOptions& options, const Points& points, bool with_error,
               const Runtime& runtime)
      : solver_(solver),
        options_(options),
        points_(points),
        with_error_(with_error),
        runtime_(runtime),
        cloud_(runtime) {}

  // log P, or log(1 - P). Neither means anything if the row is then is_handed_over().
  // With `slopes_only`, log P itself may be rough.
  Estimate inside(const FactorRow& row, bool slopes_only);
  Estimate outside(const FactorRow& row);
  bool is_handed_over() const { return source_ == kHandedOver; }
  Rule rule() const { return rule_; }
  // The derivatives of the last estimate are scale() times these. Gives the doubts about them.
  unsigned differentiate(const FactorRow& row, Scores& scores);
  double scale() const { return scale_; }

  // Each query's probability given the row's box, into one vector for each block of queries.
  void answer(const FactorRow& row, const FactorRow& queries, V* probabilities);

 private:
  enum Source { kHandedOver, kSites, kSitesAndPairs, kCloud, kUnion };

  Estimate propagate(const FactorRow& row, double residual, bool with_pairs);
  Estimate automatic(const FactorRow& row, bool slopes_only);
  Estimate quadrature(const FactorRow* queries);
  Estimate simulate(const FactorRow& row);
  Estimate draw_about_sites(Budget budget);
  Estimate hand_over();
  Budget own_budget(int64_t usual, int64_t most, double tolerance) const;

  const Solver solver_;
  const GhkOptions& options_;
  const Points& points_;
  const bool with_error_;
  const Runtime& runtime_;
  Sites sites_;
  Pairs pairs_;
  Cloud cloud_;
  Guide guide_;
  Union union_;
  Source source_ = kHandedOver;
  Rule rule_ = kPropagation;
  bool converged_ = false;
  double residual_ = 0;
  double log_q_ = 0;
  double scale_ = 1;
};

}  // namespace tmn::TMN_TARGET::lowrank
