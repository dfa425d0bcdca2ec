// Expectations of polynomials from draws, for any number of bounded components. They come from the
// first of these that reaches the tolerance soon: tilted GHK, GHK guided by EP, Gibbs chains, and
// Hamiltonian chains.
#pragma once

#include "truncated/forms.h"
#include "truncated/gibbs_sample.h"
#include "truncated/products.h"
#include "truncated/walk.h"

namespace tmn::TMN_TARGET {

// Gives E[v v' times the forms], as in ExpectationJob, in the row's bounded components alone.
class MomentSimulation {
 public:
  MomentSimulation(const GhkOptions& options, int64_t most_components, const Runtime& runtime)
      : points_(Points::padded(options, most_components + 1, truncated_tuning::kRunBits)),
        runtime_(runtime) {}

  // Gives false if no draw counts. `watched` may be null.
  bool run(const TruncatedRow& row, const Centre& centre, const Forms& forms, const Square* watched,
           const truncated_tuning::Effort& effort, Square& products);

  // The rest speaks of the latest run.
  double log_p() const { return weighted_->log_p(); }
  bool is_doubtful() const;
  bool has_sobol_points() const { return count_ <= Points::kSoundAxes; }
  bool is_on_sobol_points() const { return is_on_sobol_points(*best_); }
  const WeightedProducts& best() const { return *best_; }
  const Proposal* tilt_if_best() const { return best_ == &by_tilt_ ? &tilted_ : nullptr; }
  // As Sample::draw_about, but it gives the draws' shares of the whole weight.
  Broad draw_again(int64_t first, Broad* x) {
    return best_->share_of(best_->sample().draw_about(centre_->origin, points_, first, x));
  }

 private:
  bool is_on_sobol_points(const WeightedProducts& sums) const {
    return has_sobol_points() && !sums.sample().is_chained();
  }
  bool choose_sample();
  void attempt(Sample& sample, WeightedProducts& sums, int64_t most);
  void extend(WeightedProducts& sums, int64_t draws);
  void add_draws(WeightedProducts& sums);
  void refine_watched();
  double error_of(const WeightedProducts& sums) const;
  double draws_needed(const WeightedProducts& sums) const;
  double watched_error_of(const WeightedProducts& sums) const;
  double watched_error() const;

  const Points points_;
  const Runtime& runtime_;
  const TruncatedRow* row_ = nullptr;
  const Centre* centre_ = nullptr;
  int64_t count_ = 0;  // the length of v
  int64_t most_ = 0;   // draws of one sample
  Forms forms_;
  const Square* watched_ = nullptr;
  truncated_tuning::Effort effort_{};
  Proposal tilted_, guided_;
  GibbsSample gibbs_;
  Walk walk_;
  WeightedProducts by_tilt_, by_guide_, by_gibbs_, by_walk_;
  WeightedProducts *best_ = nullptr, *weighted_ = nullptr;  // for the moments, and for log P
};

}  // namespace tmn::TMN_TARGET
