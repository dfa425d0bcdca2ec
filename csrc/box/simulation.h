// GHK as a row solver, with the closed-form gradient for the rows that the job names.
#pragma once

#include "box/faces.h"
#include "ghk/estimator.h"

namespace tmn::TMN_TARGET {

// Whether one row has the threads to itself.
enum class Threads { kOne, kShared };

class Simulation : public RowSolver {
 public:
  Simulation(const BoxJob& job, const Points& points, Threads threads, const Runtime& runtime)
      : job_(job), ghk_(points, request_for(job, threads), runtime) {}

  void solve(Row* rows, int count) override {
    for_each_pair(rows, count, [&](Row* pair, int together) { solve_together(pair, together); });
  }

 private:
  static Request request_for(const BoxJob& job, Threads threads) {
    return {.draws = job.ghk.draws,
            .max_draws = job.ghk.max_draws,
            .rtol = job.ghk.rtol,
            .ordering = job.ghk.ordering,
            .tilt = job.ghk.tilt,
            .error = job.error != nullptr,
            .second = job.d_sigma.data != nullptr,
            .threaded = threads == Threads::kShared};
  }

  void solve_together(Row* rows, int count) {
    bool noisy = false;
    for (Row* row = rows; row < rows + count; ++row) {
      row->estimate = ghk_.run(*row->problem, row->gradient);
      if (row->estimate.capped && !row->gradient) row->estimate.doubts |= kDrawsRanOut;
      noisy |= row->gradient && ghk_.is_noisy(row->estimate);
    }
    if (!rows->gradient || !(rows->estimate.log_p > kLeastLogPForFaces)) return;
    if (job_.closed_form == kAllRows || (job_.closed_form == kNoisyRows && noisy)) {
      faces_.differentiate(rows, count, job_.d_sigma.data ? Order::kSecond : Order::kFirst, *this);
    } else if (job_.closed_form == kWarnOfNoisyRows && noisy) {
      rows->estimate.doubts |= kNoisyGradient;
    }
  }

  const BoxJob& job_;
  Ghk ghk_;
  Faces faces_;
};

}  // namespace tmn::TMN_TARGET
