// The kernels' Runtime on torch's thread pool, with interrupts.
#pragma once

#include <torch/csrc/stable/ops.h>

#include <atomic>
#include <chrono>
#include <exception>
#include <mutex>
#include <stdexcept>
#include <thread>

#include "api/core.h"
#include "binding/module.h"

namespace tmn {

// One call of a kernel. Only the caller's thread may ask Python about signals; it tells the others.
class Call {
 public:
  explicit Call(Report* report)
      : runtime{parallel, poll, static_cast<int>(torch::stable::get_num_threads()), report},
        outer_(current_) {
    current_ = this;
  }
  ~Call() { current_ = outer_; }

  const Runtime runtime;

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPollInterval{100};

  static void poll() {
    Call& call = *current_;
    if (std::this_thread::get_id() == call.caller_ && !call.stopping_ &&
        Clock::now() > call.next_poll_) {
      if (python_interrupted()) call.stopping_ = true;
      call.next_poll_ = Clock::now() + kPollInterval;
    }
    if (call.stopping_) throw std::runtime_error("torchmnorm: interrupted");
  }

  // Threads take tasks from a counter, as their costs differ widely.
  static void parallel(int64_t tasks, void (*body)(void*, int64_t), void* context) {
    Call& call = *current_;
    if (tasks <= 1 || call.runtime.threads == 1 || sharing_) {
      for (int64_t task = 0; task < tasks; ++task) {
        poll();
        body(context, task);
      }
      return;
    }
    std::atomic<int64_t> next{0};
    std::atomic<int> busy{0};
    std::exception_ptr failure;
    std::once_flag failed;
    torch::stable::parallel_for(
        0, std::min<int64_t>(tasks, call.runtime.threads), 1, [&](int64_t, int64_t) {
          Call* const outer = current_;
          current_ = &call;
          sharing_ = true;
          bool working = true;
          ++busy;
          try {
            for (int64_t task = next++; task < tasks; task = next++) {
              poll();
              body(context, task);
            }
            working = false;
            --busy;
            // The caller keeps watch while another thread finishes a long task.
            while (busy > 0 && std::this_thread::get_id() == call.caller_) {
              poll();
              std::this_thread::yield();
            }
          } catch (...) {
            std::call_once(failed, [&] { failure = std::current_exception(); });
            call.stopping_ = true;
            if (working) --busy;
          }
          current_ = outer;
          sharing_ = false;
        });
    if (failure) std::rethrow_exception(failure);
  }

  static inline thread_local Call* current_ = nullptr;
  static inline thread_local bool sharing_ = false;
  Call* const outer_;
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_poll_ = Clock::now() + kPollInterval;
  std::atomic<bool> stopping_{false};
};

}  // namespace tmn
