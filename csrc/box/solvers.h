// The row solvers that a job names, and how rows are best fed to them.
#pragma once

#include "box/batch.h"
#include "box/simulation.h"

namespace tmn::TMN_TARGET {

inline bool simulates(Solver solver) { return solver == kGhk || solver == kAuto; }

// How many rows of this size to solve at once.
inline int group_size(const BoxJob& job, int64_t) { return job.paired ? 2 : 1; }

// Tasks depend on the job alone: see Note [Same bits].
inline Schedule schedule_for(const Batch& batch, int64_t count) {
  const GhkOptions& options = batch.job.ghk;
  const int64_t m = batch.boxes.m, draws = options.draws ? options.draws : default_draws(m);
  const int64_t cost = draws * m * (1 + m / 200);
  const int64_t grain = round_up(clamp_count(80000 / cost, 1, 8), group_size(batch.job, m));
  // With few or long rows the threads share each row's draws, and the caller's thread, which
  // alone can notice an interrupt, is never left waiting.
  const bool serial = count < 4 * grain * batch.runtime.threads || cost > 20000000 || m > 1000 ||
                      (options.rtol > 0 && m > 50);
  return {.grain = grain, .serial = serial};
}

class Solvers : public Simulation {
 public:
  Solvers(const Batch& batch, const Points* points, Threads threads)
      : Simulation(batch.job, *points, threads, batch.runtime) {}
};

}  // namespace tmn::TMN_TARGET
