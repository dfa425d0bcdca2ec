// The rows are sorted by their number of bounded components, so that a solver with lanes across
// rows gets full vectors, and are then cut into tasks.
#include "box/large_rows.h"

#include "box/schedule.h"

namespace tmn::TMN_TARGET {
namespace {

// The two rows of a pair are of one size, so they stay together, at an even place. One whose
// partner is bad or trivial is left out: their difference is NaN or 0 either way.
int64_t sort_by_size(const Batch& batch, const int64_t* rows, int64_t count,
                     Buffer<int64_t>& sorted) {
  Buffer<int32_t> sizes(count);
  Buffer<int64_t> starts;
  starts.zeros(batch.boxes.m + 2);
  Reduced reduced;
  for (int64_t k = 0; k < count; ++k) {
    const int64_t neighbour = clamp_count(rows[k] % 2 ? k - 1 : k + 1, 0, count - 1);
    const bool alone = batch.job.paired && rows[neighbour] != (rows[k] ^ 1);
    reduced.select(batch.boxes, rows[k], batch.verdicts.of_row(rows[k]));
    sizes[k] = alone ? 0 : int32_t(reduced.count);
    if (!alone) ++starts[sizes[k] + 1];
  }
  for (int64_t size = 0; size <= batch.boxes.m; ++size) starts[size + 1] += starts[size];
  const int64_t kept = starts[batch.boxes.m + 1];
  sorted.reserve(kept);
  for (int64_t k = 0; k < count; ++k) {
    if (sizes[k]) sorted[starts[sizes[k]]++] = rows[k];
  }
  return kept;
}

// One task: reads its rows into groups of one size, solves them, and writes their results.
class Worker {
 public:
  Worker(const Batch& batch, RowSolver& solver, Sink* sinks)
      : batch_(batch), solver_(solver), sinks_(sinks) {}

  void run(const int64_t* rows, int64_t count) {
    for (int64_t k = 0; k < count; ++k) {
      if (batch_.gradients && !batch_.job.value && entry(batch_.job.weight, rows[k]) == 0) continue;
      reduced_.select(batch_.boxes, rows[k], batch_.verdicts.of_row(rows[k]));
      if (filled_ && reduced_.count != group_[0].problem->size()) flush();
      admit(rows[k]);
      if (filled_ == group_size(batch_.job, reduced_.count)) flush();
    }
    flush();
  }

 private:
  struct Slot {
    int64_t row;
    Buffer<int64_t> components;
    ProblemReader reader;
    Gradient gradient;
  };

  void admit(int64_t row) {
    Slot& slot = slots_[filled_];
    slot.row = row;
    copy<int64_t>(slot.components.reserve(batch_.boxes.m), reduced_.components, reduced_.count);
    if (!slot.reader.read(batch_.boxes, row, slot.components, reduced_.count,
                          batch_.verdicts.of_row(row), batch_.least_width, batch_.runtime)) {
      batch_.put_empty(row);
      return;
    }
    const bool nearby = batch_.job.paired && filled_ && slots_[filled_ - 1].row == (row ^ 1);
    group_[filled_] = {
        &slot.reader.problem, batch_.gradients ? &slot.gradient : nullptr, nearby, {}};
    ++filled_;
  }

  void flush() {
    if (filled_) solver_.solve(group_, filled_);
    for (int k = 0; k < filled_; ++k) write(slots_[k], group_[k].estimate);
    filled_ = 0;
  }

  void write(const Slot& slot, const Estimate& estimate) const {
    report_doubts(batch_.runtime, estimate.doubts);
    batch_.put_value(slot.row, estimate.log_p, estimate.error + kLeastError);
    if (!batch_.gradients || estimate.log_p == -kInf) return;
    double weight = entry(batch_.job.weight, slot.row);
    if (!batch_.job.log) weight *= exp_full(Slim(estimate.log_p))[0];
    if (weight == 0) return;
    const Gradient& gradient = slot.gradient;
    const double* inverse_sd = slot.reader.inverse_sd;
    const double* firsts[] = {gradient.at_low, gradient.at_high, gradient.shift};
    batch_.scatter(
        slot.row, slot.components, slot.reader.problem.size(), sinks_,
        [&](int k, int64_t i) {
          return (k == kForLower ? -weight : weight) * inverse_sd[i] * firsts[k][i];
        },
        [&](int64_t i, int64_t j) {
          return 0.5 * weight * gradient.second[i][j] * (inverse_sd[i] * inverse_sd[j]);
        });
  }

  static constexpr double kLeastError = 1e-12;  // the round-off of a product of many masses

  const Batch& batch_;
  RowSolver& solver_;
  Sink* const sinks_;
  Reduced reduced_;
  Slot slots_[kLanes];
  Row group_[kLanes];
  int filled_ = 0;
};

void integrate(const Batch& batch, const Points* points, const int64_t* rows, int64_t count) {
  const Schedule schedule = schedule_for(batch, count);
  const Threads threads = schedule.serial ? Threads::kShared : Threads::kOne;
  reduce_ranges(batch.runtime, count, schedule, batch.outputs,
                [&](int64_t begin, int64_t end, Sink* sinks) {
                  with_solver(batch, points, threads, [&](RowSolver& solver) {
                    Worker(batch, solver, sinks).run(rows + begin, end - begin);
                  });
                });
}

}  // namespace

void integrate_large_rows(const Batch& batch, const int64_t* rows, int64_t count) {
  Buffer<int64_t> sorted;
  count = sort_by_size(batch, rows, count, sorted);
  if (!simulates(batch.job.solver)) return integrate(batch, nullptr, sorted, count);
  const Points points(batch.job.ghk, batch.boxes.m + 1);
  integrate(batch, &points, sorted, count);
}

}  // namespace tmn::TMN_TARGET
