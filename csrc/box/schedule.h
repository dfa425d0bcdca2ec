// The row solver that a job names, and how rows are best fed to it.
#pragma once

#include "box/batch.h"
#include "solvers/auto.h"
#include "solvers/tuning.h"

namespace tmn::TMN_TARGET {

inline bool simulates(Solver solver) { return solver == kGhk || solver == kAuto; }

// How many rows of this size to solve at once.
inline int group_size(const BoxJob& job, int64_t size) {
  return max(job.solver == kGhk ? 1 : Ep::capacity(size), job.paired ? 2 : 1);
}

// A task is some hundreds of microseconds of work, and depends on the job alone: see Note [Same
// bits]. With few or long rows the threads share each row instead.
inline Schedule schedule_for(const Batch& batch, int64_t count) {
  const BoxJob& job = batch.job;
  const int64_t m = batch.boxes.m, group = group_size(job, m), threads = batch.runtime.threads;
  if (job.solver != kGhk) {
    const int64_t groups = clamp_count((group > 2 ? 2000 : 40000) / (m * m), 1, 8);
    const int64_t grain = round_up(group * groups, job.paired ? 2 : 1);
    return {.grain = grain, .serial = ceil_div(count, grain) < threads || m > 1000};
  }
  const int64_t cost = (job.ghk.draws ? job.ghk.draws : default_draws(m)) * m * (1 + m / 200);
  const int64_t grain = round_up(clamp_count(80000 / cost, 1, 8), group);
  const bool long_rows = cost > 20000000 || m > 1000 || (job.ghk.rtol > 0 && m > 50);
  return {.grain = grain, .serial = count < 4 * grain * threads || long_rows};
}

// Calls body(solver). `points` is null unless the job simulates.
template <class F>
void with_solver(const Batch& batch, const Points* points, Threads threads, F body) {
  const BoxJob& job = batch.job;
  const auto as_wanted = [&](RowSolver&& solver, int width) {
    if (!job.complement) return body(solver);
    ExitSum complement(solver, width);
    body(complement);
  };
  if (job.solver == kAuto) {
    Auto solver(job, *points, threads, batch.runtime);
    body(solver);
  } else if (job.solver == kGhk) {
    as_wanted(Simulation(job, *points, threads, batch.runtime), 1);
  } else {
    const EpRequest request{.pairs = job.solver == kEpWithPairs,
                            .error = job.error != nullptr,
                            .second = job.d_sigma.data != nullptr,
                            .convergence = job.paired ? kPairedConvergence : kEpConvergence};
    as_wanted(Ep(request, batch.runtime), kLanes);
  }
}

}  // namespace tmn::TMN_TARGET
