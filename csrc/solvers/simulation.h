// GHK as a row solver, with the closed-form gradient for the rows that the job names.
#pragma once

#include "ghk/estimator.h"
#include "lowrank/dense_gradient.h"
#include "problem/structure.h"
#include "solvers/direction.h"
#include "solvers/faces.h"
#include "solvers/tuning.h"

namespace tmn::TMN_TARGET {

class Simulation : public DenseSolver {
 public:
  Simulation(const BoxJob& job, const Points& points, Threads threads, const Runtime& runtime)
      : job_(job),
        runtime_(runtime),
        ghk_(points, request_for(job, threads), runtime),
        by_factors_(job, points, runtime) {}

  void solve(DenseRow* rows, int count) override {
    for_each_pair(rows, count, [&](DenseRow* pair, int together) {
      draw(pair, together, nullptr);
      mend_gradients(pair, together);
    });
  }

  // The same in two steps, for one row or one with the row nearby it. `sites` may be null.
  void draw(DenseRow* rows, int count, const Sites* sites, const Aim& aim = {}) {
    const bool factors =
        may_factor(*rows) && by_factors_.differentiate(*rows->problem, *rows->gradient);
    factored_ = factors && (count == 1 || by_factors_.follow(rows));
    drawn_ = count == 1 || !factored_;
    noisy_bend_ = false;
    if (!drawn_) return;
    Gradient* pathwise = factored_ ? nullptr : rows->gradient;
    const auto with_care = [&](int64_t care) {
      rows[0].estimate = ghk_.run(*rows[0].problem, sites, pathwise, care, aim);
      if (count == 1 || is_outdone()) return false;
      const double* growth = growth_of_units(rows, growth_);
      rows[1].estimate = ghk_.run_nearby(*rows[1].problem, growth, rows[1].gradient);
      return true;
    };
    // The error of a gradient over the factors cancels none of the curvature's: see direction.h.
    if (count == 2 && rows->gradient && is_steady(job_) &&
        (factors || gains_from_care(rows, runtime_))) {
      const bool with_sigma =
          job_.d_sigma.data && !rows[0].problem->singular && !rows[1].problem->singular;
      noisy_bend_ = steady_bend(rows, with_sigma, with_care);
    } else {
      with_care(1);
    }
  }

  void mend_gradients(DenseRow* rows, int count) {
    if (!rows->gradient) return;
    // A pass for the values alone has warned of the draws already.
    for (int k = 0; k < count && !job_.value; ++k) rows[k].estimate.doubts = 0;
    if (factored_) return;
    bool noisy = ghk_.is_noisy() || noisy_bend_;
    // The faces' draws have the same steps, and their difference is again a pathwise gradient.
    const bool stepped = count == 2 && ghk_.has_step_within(kSharpForBend[noisy]);
    const bool closed = job_.closed_form == kAllRows || (job_.closed_form == kNoisyRows && noisy);
    // In a deep tail the faces' logs have too few digits left.
    if (closed && rows->estimate.log_p > kDeepTail) {
      const Order order = job_.d_sigma.data ? Order::kSecond : Order::kFirst;
      const double of_whole = ghk_.rough_error();  // every face is divided by P
      const double of_faces = faces_.differentiate(rows, count, order, sections_);
      noisy = !(of_whole + of_faces < kGradientRtol * slack(job_));
    }
    if ((noisy || stepped) && minds_noise(job_)) rows->estimate.doubts |= kNoisyGradient;
  }

  bool rests_on_few_draws() const { return drawn_ && ghk_.rests_on_few_draws(); }
  bool is_outdone() const { return drawn_ && ghk_.is_outdone(); }
  // Whether the last row's gradient is mostly noise, and has no closed form to mend it.
  bool is_swamped() const {
    return !factored_ && job_.closed_form == kWarnOfNoisyRows && ghk_.noise() > kSwampingNoise;
  }
  // Whether the last row has its gradient, whatever became of its draws.
  bool is_factored() const { return factored_; }

  // For the gradient of log P from another method.
  void mend_loadings(DenseRow& row) {
    if (!may_factor(row) || job_.paired) return;
    by_factors_.refine(*row.problem, row.estimate.log_p, *row.gradient);
  }

 private:
  // The values of faces and edges, with rough errors.
  struct Sections : DenseSolver {
    explicit Sections(Simulation& whole) : whole(whole) {}
    void solve(DenseRow* rows, int count) override {
      for_each_pair(rows, count, [&](DenseRow* pair, int together) {
        whole.draw(pair, together, nullptr);
        pair->estimate.error = whole.ghk_.rough_error();
      });
    }
    Simulation& whole;
  };

  static bool minds_noise(const BoxJob& job) {
    return job.closed_form == kNoisyRows || job.closed_form == kWarnOfNoisyRows;
  }

  // Whoever names the number of draws gets that number.
  static bool is_steady(const BoxJob& job) { return minds_noise(job) && job.ghk.draws == 0; }

  bool may_factor(const DenseRow& row) const {
    return row.gradient && is_steady(job_) && !job_.precise && !job_.ghk.points;
  }

  static double slack(const BoxJob& job) { return max(job.goal.rtol / kGradientRtol, 1.0); }

  static Request request_for(const BoxJob& job, Threads threads) {
    return {.draws = job.ghk.draws,
            .max_draws = job.ghk.max_draws,
            .rtol = job.ghk.rtol,
            .ordering = job.ghk.ordering,
            .tilt = job.ghk.tilt,
            .error = job.error != nullptr,
            .wary = job.solver == kGhk && job.value,
            .second = job.d_sigma.data != nullptr,
            .threaded = threads == Threads::kShared,
            .steady = is_steady(job),
            .slack = slack(job)};
  }

  const BoxJob& job_;
  const Runtime& runtime_;
  Ghk ghk_;
  bool drawn_ = false, noisy_bend_ = false;  // of the last row
  lowrank::DenseGradient by_factors_;
  bool factored_ = false;
  Buffer<double> growth_;
  Faces faces_;
  Sections sections_{*this};
};

}  // namespace tmn::TMN_TARGET
