// Chooses the method for one row. "auto" takes the first of these that serves:
//
//   1. the dense rules, for few components or more factors than components;
//   2. quadrature, for one or two factors;
//   3. expectation propagation with its pair correction, if its error bound is small;
//   4. the dense rules, for a moderate number of components;
//   5. draws of the factors, pooled with EP's estimate; and where those fall short, the dense
//   rules.
//
// aims.h says how accurate each must be.
#pragma once

#include "lowrank/aims.h"
#include "lowrank/corners.h"
#include "lowrank/drawn_gradient.h"
#include "lowrank/lattice.h"
#include "lowrank/pairs.h"

namespace tmn::TMN_TARGET::lowrank {

// What a caller wants of its rows.
struct Wishes {
  Solver solver = kAuto;
  bool complement = false;   // log(1 - P) in place of log P
  bool error = false;        // a bound even where that costs more
  bool slopes_only = false;  // the value itself may be rough
  bool for_dense = false;    // in place of the dense rules, and with as little noise as they have
  bool for_matrix = false;   // the gradient for the loadings and the noise
  Care care = kOrdinary;
  Goal goal{};
};

class FactorSolver {
 public:
  FactorSolver(const Wishes& wishes, const GhkOptions& options, const Points& points,
               const Runtime& runtime)
      : wishes_(wishes),
        aims_(wishes.goal, wishes.care, wishes.complement),
        options_(options),
        points_(points),
        runtime_(runtime),
        cloud_(runtime),
        lattice_(cloud_, runtime),
        drawn_(points, cloud_, runtime),
        corners_(points, runtime) {}

  // Means nothing if the row is then is_handed_over().
  Estimate solve(const FactorRow& row);
  bool is_handed_over() const { return source_ == kHandedOver; }
  bool is_on_nodes() const { return source_ == kNodes; }
  // The derivatives of the last estimate are scale() times these. Gives the doubts about them.
  unsigned differentiate(const FactorRow& row, Scores& scores);
  double scale() const { return scale_; }
  // Weighted points of the factors given the last row's box.
  Cloud& posterior_points(const FactorRow& row);
  // Both steps for a row that is near the `last` one, by the same rule and draws. `scores` comes in
  // as that row's.
  Estimate follow(const FactorRow& last, const FactorRow& row, Scores& scores);

  // Each query's probability given the row's box, into one vector for each block of queries.
  // Gives the doubts about them.
  unsigned answer(const FactorRow& row, const FactorRow& queries, V* probabilities);

 private:
  // Of the gradient.
  enum Source {
    kHandedOver,
    kSites,
    kNodes,
    kSoftNodes,
    kOuterNodes,
    kPriorDraws,
    kGuidedDraws,
    kEdges
  };

  Estimate inside(const FactorRow& row, bool slopes_only);
  Estimate outside(const FactorRow& row);
  bool outside_by_lattice(const FactorRow& row, double most_points, Estimate& estimate);
  Estimate complement_of(const Estimate& p);
  Estimate propagate(const FactorRow& row, double residual, bool with_pairs);
  Estimate automatic(const FactorRow& row, bool slopes_only);
  bool sites_give_gradient(const Estimate& ep) const;
  Estimate locate(const FactorRow& row);
  Estimate quadrature(const FactorRow& row, Fineness fineness, const FactorRow* queries);
  Estimate simulate(const FactorRow& row);
  Estimate draw_about_sites(const FactorRow& row, Budget budget);
  Estimate hand_over();
  Budget named_budget(int64_t usual) const;
  Care gradient_care() const {
    return wishes_.for_dense && !aims_.is_loose() ? kPrecise : wishes_.care;
  }
  // Whether the draws are to take no decision that could make their results jump.
  bool is_smooth() const { return wishes_.solver == kGhk && options_.ordering == kOrderNone; }

  // In gradient.cpp.
  bool differentiate_sites(const FactorRow& row, Scores& scores);
  void differentiate_cloud(const FactorRow& row, Scores& scores);
  double differentiate_guided(const FactorRow& row, double rival, Scores& scores);
  double differentiate_edges(const FactorRow& row, Budget budget, Scores& scores);
  double differentiate_draws(const FactorRow& row, Scores& scores);
  bool needs_corners(const FactorRow& row) const;
  double differentiate_corners(const FactorRow& row, double doubtful, Scores& scores);
  double integrate_precisely(const FactorRow& row, Scores& scores);
  bool soften(const FactorRow& row, const Slopes& slopes, double most);
  Budget gradient_budget(const FactorRow& row, int64_t per_point) const;

  const Wishes wishes_;
  const Aims aims_;
  const GhkOptions& options_;
  const Points& points_;
  const Runtime& runtime_;
  Sites sites_;
  Pairs pairs_;
  Cloud cloud_;
  Lattice lattice_;
  Guide guide_;
  Union union_;
  Scorer scorer_;
  DrawnGradient drawn_;
  Corners corners_;
  Source source_ = kHandedOver;
  bool with_pairs_ = false, converged_ = false;
  double residual_ = 0;
  bool by_union_ = false;  // whether 1 - P had draws of its own
  Estimate base_{};        // of log(1 - P) if so, and otherwise of log P
  double scale_ = 1;
  Buffer<V> softening_;   // the variances added to the noise for a drawn gradient
  int64_t softened_ = 0;  // how many of those are above 0
  FactorRow soft_[2];     // a row with those, and the one that is near it
};

}  // namespace tmn::TMN_TARGET::lowrank
