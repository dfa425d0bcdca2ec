// GHK as a row solver, with the closed-form gradient for the rows that the job names.
#pragma once

#include "ghk/estimator.h"
#include "problem/structure.h"
#include "solvers/faces.h"

namespace tmn::TMN_TARGET {

class Simulation : public DenseSolver {
 public:
  Simulation(const BoxJob& job, const Points& points, Threads threads, const Runtime& runtime)
      : job_(job), ghk_(points, request_for(job, threads), runtime) {}

  void solve(DenseRow* rows, int count) override {
    for_each_pair(rows, count, [&](DenseRow* pair, int together) {
      draw(pair, together, nullptr);
      mend_gradients(pair, together);
    });
  }

  // The same in two steps, for one row or one with the row nearby it. `sites` may be null.
  void draw(DenseRow* rows, int count, const Sites* sites) {
    rows[0].estimate = ghk_.run(*rows[0].problem, sites, rows[0].gradient);
    if (count == 2) rows[1].estimate = ghk_.run_nearby(*rows[1].problem, rows[1].gradient);
  }

  void mend_gradients(DenseRow* rows, int count) {
    if (!rows->gradient) return;
    // The pass for the values has warned of the draws already.
    for (int k = 0; k < count; ++k) rows[k].estimate.doubts = 0;
    if (!(rows->estimate.log_p > kDeepTail)) return;
    const bool noisy = ghk_.is_noisy();
    if (job_.closed_form == kAllRows || (job_.closed_form == kNoisyRows && noisy)) {
      faces_.differentiate(rows, count, job_.d_sigma.data ? Order::kSecond : Order::kFirst, *this);
    } else if (job_.closed_form == kWarnOfNoisyRows && noisy) {
      rows->estimate.doubts |= kNoisyGradient;
    }
  }

 private:
  static Request request_for(const BoxJob& job, Threads threads) {
    // Whoever names the number of draws gets that number.
    const bool minds_noise = job.closed_form == kNoisyRows || job.closed_form == kWarnOfNoisyRows;
    const bool steady = minds_noise && job.ghk.draws == 0;
    return {.draws = job.ghk.draws,
            .max_draws = job.ghk.max_draws,
            .rtol = job.ghk.rtol,
            .ordering = job.ghk.ordering,
            .tilt = job.ghk.tilt,
            .error = job.error != nullptr,
            .second = job.d_sigma.data != nullptr,
            .threaded = threads == Threads::kShared,
            .steady = steady};
  }

  const BoxJob& job_;
  Ghk ghk_;
  Faces faces_;
};

}  // namespace tmn::TMN_TARGET
