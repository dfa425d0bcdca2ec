// The first look at a row: one that is bad or trivial is settled at once.
#pragma once

#include "box/batch.h"

namespace tmn::TMN_TARGET {

enum class Screened { kSettled, kSmall, kLarge };

// Why a row with a singular matrix has no gradient, if it has none.
inline Fault missing_gradient(const Batch& batch, int64_t row, const Reduced& reduced) {
  if (reduced.on_limit) return kNoLimitGradient;
  ProblemReader reader;
  reader.read(batch.boxes, row, reduced.components, reduced.count, kSingular, 0, batch.runtime);
  if (!reader.problem.singular) return kSound;
  if (batch.job.d_sigma.data) return kNoSigmaGradient;
  return reader.has_tie() ? kNoLimitGradient : kSound;
}

// Also reads the row into `reduced`, and clears its gradients.
inline Screened screen(const Batch& batch, int64_t row, Reduced& reduced, Sink* sinks) {
  batch.read(row, reduced);
  const bool large = reduced.count > batch.job.quadrature_limit;
  const bool weightless = batch.gradients && entry(batch.job.weight, row) == 0;
  Fault fault = reduced.fault;
  if (!fault && large && batch.job.solver == kNoSolver) fault = kTooManyComponents;
  if (batch.gradients) {
    for (int k = 0; k < kBoxOutputs; ++k) sinks[k].clear(row);
    const bool singular = batch.verdicts.of_row(row) == kSingular;
    if (!fault && singular && !reduced.empty && !weightless) {
      fault = missing_gradient(batch, row, reduced);
    }
  }
  if (fault) {
    report_fault(batch.runtime, row, fault);
    for (int k = 0; k < kBoxOutputs && !weightless; ++k) sinks[k].poison(row);
    batch.put_value(row, kNaN, kNaN);
  } else if (reduced.empty) {
    batch.put_empty(row);
  } else if (reduced.count == 0) {
    batch.put_certain(row);
  } else {
    return large ? Screened::kLarge : Screened::kSmall;
  }
  return Screened::kSettled;
}

}  // namespace tmn::TMN_TARGET
