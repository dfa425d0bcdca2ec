// One group of rows from their sites to their gradients, in one layout and one precision.
#pragma once

#include "ep/gradient.h"
#include "ep/propagation.h"
#include "ep/solver.h"
#include "ep/stiffness.h"
#include "ep/triangle_tuning.h"
#include "linalg/blocked.h"

namespace tmn::TMN_TARGET {

// As Ep's own methods, in solver.h.
class Fit {
 public:
  // Gives a bit for each row that must be fitted again in double precision.
  virtual unsigned estimate(DenseRow* rows, int count) = 0;
  virtual void differentiate(DenseRow* rows, int count, const Couplings* const* slopes) = 0;
  virtual bool diverges(int place) const = 0;
  virtual void read_couplings(int place, Couplings& couplings) const = 0;
  virtual void read_sites(int place, Sites& sites) const = 0;

 protected:
  ~Fit() = default;
};

// The passes that a row of this size gets.
inline Convergence convergence_for(int64_t size, Convergence asked, const Goal& goal, bool single) {
  const double share = min(double(size) / kFullToleranceSize, 1.0);
  const double least = single ? kSingleTolerance : kLeastTolerance;
  const double accepted = min(kToleranceShare * goal.rtol, kLoosestTolerance);
  return {max(asked.tolerance * share * share, max(accepted, least)),
          single ? min(asked.max_passes, kMostSinglePasses) : asked.max_passes};
}

template <class Layout>
class FitIn final : public Fit {
 public:
  using Entry = typename Layout::Entry;
  using T = typename Layout::Vector;

  FitIn(const EpRequest& request, const Runtime& runtime) : request_(request), runtime_(runtime) {}

  unsigned estimate(DenseRow* rows, int count) override {
    const single::NoSubnormals flushed(kSingle);
    convergence_ =
        convergence_for(rows->problem->size(), request_.convergence, request_.goal, kSingle);
    propagation_.fit(rows, count, convergence_, runtime_);
    if (kSingle && !any(propagation_.converged)) return ~0u;
    const bool corrects = request_.pairs || request_.error;
    const Entry plain = cavities_.read(corrects ? kHermiteTerms : 0);
    correction_ = corrects ? pairs_.correction() : Correction<Layout>{0, 0, 0, 0, 0, 0};
    pulls_ = weighted_pulls();
    const Entry squares = kSingle ? cavities_.squared_pulls() : 0;
    unsigned again = 0;
    for (int k = 0; k < count; ++k) {
      const auto own = [&](const Entry& entry) { return Layout::of_problem(entry, k); };
      const double term = own(correction_.value);
      const double log_p = own(plain) + (request_.pairs ? term : 0);
      const double inexact = inexactness(k, log_p);
      const double bound = mind_corners(k, *rows[k].problem);
      const double error = bound + inexact + (request_.pairs ? 0 : abs(term));
      const bool sound = propagation_.converged[k] && is_finite(log_p) && is_finite(error);
      lasting_errors_[k] = triangle_tuning::kLastingShare * own(correction_.rare) + inexact;
      rows[k].estimate = {.log_p = min(0.0, log_p),
                          .error = sound ? error : kInf,
                          .doubts = sound ? 0u : kNotConverged,
                          .rule = kPropagation};
      if (kSingle && !(sound && single_serves(k, log_p, own(squares)))) again |= 1u << k;
    }
    return again;
  }

  void differentiate(DenseRow* rows, int count, const Couplings* const* slopes) override {
    const auto wanted = rows_where(count, [&](int k) { return rows[k].gradient; });
    if (!any(wanted)) return;
    const single::NoSubnormals flushed(kSingle);
    const bool loose = convergence_.tolerance > request_.convergence.tolerance;
    if (loose || cavities_.size > kMostAcrossRows) cavities_.take_moments_of_q();
    gradient_.start();
    const T steepest =
        max(kSlopeOverTerm * T(correction_.largest), kSlopeOverTerms * T(correction_.sizes));
    const auto felt = steepest >= request_.goal.rtol;
    const auto corrected =
        wanted & (felt | rows_where(count, [&](int k) { return slopes && slopes[k]; }));
    if (request_.pairs && any(corrected)) {
      const Convergence adjoint{max(convergence_.tolerance, request_.convergence.tolerance),
                                request_.convergence.max_passes};
      const auto unsettled =
          corrected & ~gradient_.add_correction(corrected, adjoint, slopes, runtime_);
      for (int k = 0; k < count; ++k) rows[k].estimate.doubts |= unsettled[k] ? kNotConverged : 0u;
    }
    gradient_.write(rows, count, request_.second, runtime_);
  }

  bool diverges(int place) const override { return diverges_[place]; }

  void read_couplings(int place, Couplings& out) const override {
    const auto read = [&](const Entry* from, int64_t count, double* to) {
      for (int64_t j = 0; j < count; ++j) to[j] = Layout::of_problem(from[j], place);
    };
    const int64_t size = cavities_.size;
    out.zeros(size);
    for (int64_t i = 0; i < size; ++i) read(cavities_.coupling[i], i, out.r[i]);
    mirror_lower(out.r);
    read(cavities_.hermite[3], size, out.g3);
    read(cavities_.hermite[4], size, out.g4);
    read(cavities_.hermite[6], size, out.g6);
    out.lasting_error = lasting_errors_[place];
  }

  void read_sites(int place, Sites& sites) const override {
    propagation_.q.read_sites(place, sites);
  }

 private:
  static constexpr bool kSingle = kIsSingle<Layout>;

  // The lanes of the rows that pass a test.
  template <class F>
  static typename T::Flags rows_where(int count, F test) {
    const auto passes = [&](int place) { return place < count && test(place); };
    return T::generate([&](int lane) { return passes(lane % Layout::kProblems); }) > 0.0;
  }

  // Gives the correction's bound, raised as stiffness.h asks.
  double mind_corners(int place, const Problem& problem) {
    const auto own = [&](const Entry& entry) { return Layout::of_problem(entry, place); };
    const double bound = own(correction_.bound);
    const bool slow =
        problem.size() <= kMostDivergentSize && own(correction_.tails) > kDivergentTails;
    const bool at_corner = request_.error && own(cavities_.strongest) > 1 &&
                           (slow || bound < kHiddenByStiffness) &&
                           stiffness_[place].is_stiff(problem, work_, runtime_);
    diverges_[place] = at_corner && slow;
    if (!at_corner) return bound;
    return max(slow ? kBoundOnDivergence * bound : bound, kHiddenByStiffness);
  }

  Entry weighted_pulls() const {
    const T pulls = cavities_.pulls();
    const T released = max(propagation_.hardest_pull - pulls, T(0));
    return Layout::entry(pulls + kReleasedPullMargin * released);
  }

  // The error from round-off and from unsettled sites. The plain value is stationary in those, so
  // its error is of second order in theirs.
  double inexactness(int place, double log_p) const {
    const double tolerance = max(convergence_.tolerance, request_.convergence.tolerance);
    const double unsettled = tolerance * (tolerance + Layout::of_problem(correction_.sizes, place));
    if (kSingle) return unsettled + kSingleRoundOff * max(1.0, -log_p);
    return unsettled + 1e-13 * abs(log_p) +
           round_off_of_correlations(Layout::of_problem(pulls_, place));
  }

  bool single_serves(int place, double log_p, double squared_pulls) const {
    const double rtol = request_.goal.rtol;
    if (rtol > 0 && inexactness(place, log_p) > kToleranceShare * rtol) return false;
    const double unnoticed = kSingleRoundOff * max(1.0, -log_p) +
                             kUnnoticedShare * Layout::of_problem(correction_.bound, place);
    return log_p <= kMostSingleLogP && kRoundOffOfPulls * squared_pulls <= unnoticed &&
           Layout::of_problem(cavities_.strongest, place) <= kMostSingleCoupling;
  }

  const EpRequest& request_;
  const Runtime& runtime_;
  Convergence convergence_{};
  Propagation<Layout> propagation_;
  Cavities<Layout> cavities_{propagation_.q};
  Pairs<Layout> pairs_{cavities_};
  Correction<Layout> correction_;
  Entry pulls_;
  double lasting_errors_[Layout::kProblems];
  bool diverges_[Layout::kProblems];
  Stiffness stiffness_[Layout::kProblems];
  Square work_;
  EpGradient<Layout> gradient_{cavities_};
};

}  // namespace tmn::TMN_TARGET
