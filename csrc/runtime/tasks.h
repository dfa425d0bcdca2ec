// Running tasks on the thread pool and summing their gradients: see Note [Same bits].
#pragma once

#include "runtime/inputs.h"

namespace tmn::TMN_TARGET {

template <class F>
void parallel(const Runtime& runtime, int64_t tasks, F body) {
  runtime.parallel(
      tasks, [](void* context, int64_t task) { (*static_cast<F*>(context))(task); }, &body);
}

// body(begin, end) over [0, count), `grain` at a time.
template <class F>
void parallel_ranges(const Runtime& runtime, int64_t count, int64_t grain, F body) {
  parallel(runtime, ceil_div(count, grain),
           [&](int64_t task) { body(task * grain, min(count, (task + 1) * grain)); });
}

// How many items of this cost, in multiply-adds, make a task worth handing to a thread.
inline int64_t grain_for(int64_t cost) {
  return round_up(max<int64_t>(1, 200000 / (cost + 50)), Broad::kLanes);
}

// One thread at a time reports on a row.
inline Status& status_of(const Runtime& runtime, int64_t row) {
  __atomic_store_n(&runtime.report->written, true, __ATOMIC_RELAXED);
  return runtime.report->rows[row];
}

inline void report_fault(const Runtime& runtime, int64_t row, Fault fault) {
  status_of(runtime, row).fault = fault;
}

inline void report_doubts(const Runtime& runtime, int64_t row, unsigned doubts) {
  if (doubts) status_of(runtime, row).doubts |= uint16_t(doubts);
}

// For a job that a kernel makes of rows of its own: the same threads, and a separate report.
class InnerRuntime {
 public:
  explicit InnerRuntime(const Runtime& outer) : runtime_(outer) { runtime_.report = &report_; }

  const Runtime& start(int64_t rows) {
    report_ = {.rows = statuses_.zeros(rows), .written = false};
    return runtime_;
  }
  const Status& status(int64_t row) const { return statuses_[row]; }

 private:
  Runtime runtime_;
  Report report_{};
  Buffer<Status> statuses_;
};

// Whether each row has a block of the output to itself.
TMN_INLINE bool is_private(const Output& out) { return out.count != 1 && !out.index; }

// One task's share of an Output. Rows write a private block in place; other blocks are summed
// here first, and added to the output by merge().
class Sink {
 public:
  void open(const Output& out, int64_t max_blocks) {
    out_ = out;
    used_ = 0;
    if (!out.data || is_private(out)) return;
    sums_.reserve(max_blocks * out.width);
    targets_.reserve(max_blocks);
  }
  explicit operator bool() const { return out_.data; }
  bool shared() const { return out_.count == 1; }

  // The block that `row` adds its gradient to.
  TMN_INLINE double* block(int64_t row) {
    if (is_private(out_)) return out_.data + row * out_.width;
    const int64_t target = shared() ? 0 : out_.index[row];
    if (used_ == 0 || targets_[used_ - 1] != target) {
      targets_[used_] = target;
      fill(sums_ + used_ * out_.width, out_.width, 0.0);
      ++used_;
    }
    return sums_ + (used_ - 1) * out_.width;
  }

  // Gives the rows in `lanes` their whole gradient: value(0) ... value(width - 1).
  template <class T, class F>
  TMN_INLINE void give(const Lanes<T>& lanes, F value) {
    if (!out_.data) return;
    if (is_private(out_)) {
      for (int64_t i = 0; i < out_.width; ++i) lanes.put(out_.data + i, value(i), out_.width);
    } else if (shared()) {
      double* to = block(0);
      for (int64_t i = 0; i < out_.width; ++i) to[i] += lane_sum(select(lanes.used(), value(i), 0));
    } else {
      double* to[T::kLanes];
      for (int lane = 0; lane < lanes.count; ++lane) to[lane] = block(lanes.row(lane));
      for (int64_t i = 0; i < out_.width; ++i) {
        const T values = value(i);
        for (int lane = 0; lane < lanes.count; ++lane) to[lane][i] += values[lane];
      }
    }
  }

  // A private block starts uninitialised: clear it before adding to it.
  void clear(int64_t row) {
    if (out_.data && is_private(out_)) fill(block(row), out_.width, 0.0);
  }
  void poison(int64_t row) {
    if (out_.data) fill(block(row), out_.width, kNaN);
  }

  void merge() {
    for (int64_t k = 0; k < used_; ++k) {
      double* to = out_.data + targets_[k] * out_.width;
      for (int64_t i = 0; i < out_.width; ++i) to[i] += sums_[k * out_.width + i];
    }
  }

 private:
  Output out_{};
  Buffer<double> sums_;
  Buffer<int64_t> targets_;
  int64_t used_ = 0;
};

// Zeroes the outputs that rows share, before the first merge.
template <int Count>
void start_sums(const Output (&outputs)[Count]) {
  for (const Output& out : outputs) {
    if (out.data && !is_private(out)) fill(out.data, out.count * out.width, 0.0);
  }
}

struct Schedule {
  int64_t grain;        // rows per task
  bool serial = false;  // one task at a time, which then has the threads to itself
  bool sorted = false;  // rows that share a block are consecutive
};

// body(begin, end, sinks) over [0, count). Tasks run in waves, which bounds the memory of their
// sums.
template <int Count, class F>
void reduce_ranges(const Runtime& runtime, int64_t count, Schedule schedule,
                   const Output (&outputs)[Count], F body) {
  constexpr int64_t kWaveDoubles = 1 << 19, kWaveTasks = 1024;
  struct Sinks {
    Sink each[Count];
  };
  struct Wave {
    Sinks* tasks;
    ~Wave() { delete[] tasks; }
  };
  const int64_t grain = min(schedule.grain, max<int64_t>(count, 1));
  const auto blocks = [&](const Output& out) {
    return out.count == 1 || schedule.sorted ? min(out.count, grain) : grain;
  };
  int64_t doubles = 1;
  for (const Output& out : outputs) {
    if (out.data && !is_private(out)) doubles += out.width * blocks(out);
  }
  const int64_t tasks = ceil_div(count, grain);
  const int64_t roomy = max<int64_t>(runtime.threads, min(kWaveTasks, kWaveDoubles / doubles));
  const int64_t size = schedule.serial ? 1 : min(tasks, roomy);
  const Wave wave{new Sinks[size]};
  for (int64_t first = 0; first < tasks; first += size) {
    const int64_t running = min(size, tasks - first);
    parallel(runtime, running, [&](int64_t slot) {
      Sink* sinks = wave.tasks[slot].each;
      for (int k = 0; k < Count; ++k) sinks[k].open(outputs[k], blocks(outputs[k]));
      const int64_t begin = (first + slot) * grain;
      body(begin, min(count, begin + grain), sinks);
    });
    for (int64_t slot = 0; slot < running; ++slot) {
      for (Sink& sink : wave.tasks[slot].each) sink.merge();
    }
  }
}

}  // namespace tmn::TMN_TARGET
