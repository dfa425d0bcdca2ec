// One call for box probabilities: its inputs, and the way from a row's result to its outputs.
#pragma once

#include "problem/rows.h"

namespace tmn::TMN_TARGET {

enum BoxOutput { kForLower, kForUpper, kForMean, kForSigma, kBoxOutputs };

enum class Wanted { kValues, kGradients };

// Where the job asks for the complement, "log P" below is log(1 - P).
class Batch {
 public:
  Batch(const BoxJob& job, Wanted wanted, const Runtime& runtime)
      : job(job),
        boxes(job.boxes),
        runtime(runtime),
        gradients(wanted == Wanted::kGradients),
        // The derivative of P itself at a flat box is that of a very thin one.
        least_width(gradients && (!job.log || job.complement) ? 1e-100 : 0),
        outputs{job.d_lower, job.d_upper, job.d_mean, job.d_sigma},
        verdicts(boxes.sigma, boxes.m, boxes.tolerance, runtime) {}

  const BoxJob& job;
  const Boxes& boxes;
  const Runtime& runtime;
  const bool gradients;
  const double least_width;
  const Output outputs[kBoxOutputs];
  const Verdicts verdicts;

  void read(int64_t row, Reduced& reduced) const {
    reduced.read(boxes, row, verdicts.of_row(row), least_width > 0);
  }

  // `error` is that of log P; the outputs are on the scale that was asked for.
  TMN_INLINE void put_values(const Lanes<V>& lanes, V log_p, V error) const {
    const V value = job.log ? log_p : exp_full(log_p);
    if (job.value) lanes.put(job.value, value);
    if (!job.error) return;
    error += select(log_p > -kInf, -1e-15 * log_p, 0);  // the rounding of a logarithm
    const V linear = select(error < 1e-6, error, exp(error) - 1.0) * value;
    lanes.put(job.error, job.log ? error : select(value == 0.0, 0, linear));
  }
  TMN_OUTLINE void put_value(int64_t row, double log_p, double error) const {
    put_values(Lanes<V>(row, row + 1), log_p, error);
  }
  // For a box that holds nothing, or everything.
  void put_empty(int64_t row) const { put_value(row, job.complement ? 0 : -kInf, 0); }
  void put_certain(int64_t row) const { put_value(row, job.complement ? -kInf : 0, 0); }

  // Adds first(output, i) and second(i, j) to the gradients of a row's components.
  template <class First, class Second>
  void scatter(int64_t row, const int64_t* components, int64_t count, Sink* sinks, First first,
               Second second) const {
    for (int k = kForLower; k < kForSigma; ++k) {
      double* to = sinks[k] ? sinks[k].block(row) : nullptr;
      for (int64_t i = 0; i < count && to; ++i) to[components[i]] += first(k, i);
    }
    if (!sinks[kForSigma]) return;
    double* matrix = sinks[kForSigma].block(row);
    for (int64_t i = 0; i < count; ++i) {
      double* to = matrix + components[i] * boxes.m;
      for (int64_t j = 0; j < count; ++j) to[components[j]] += second(i, j);
    }
  }
};

}  // namespace tmn::TMN_TARGET
