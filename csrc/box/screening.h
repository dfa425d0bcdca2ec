// The first look at a row: one that is bad or trivial is settled at once.
#pragma once

#include "box/batch.h"

namespace tmn::TMN_TARGET {

// Why a row with a singular matrix has no gradient, if it has none. Another structure's solver
// declines a singular row, which then comes here as a dense one.
inline Fault missing_gradient(const Batch& batch, int64_t row, const Reduced& reduced) {
  if (reduced.on_limit) return kNoLimitGradient;
  if (batch.job.kind != kDense) return kSound;
  ProblemReader reader;
  reader.read(batch.boxes, row, reduced.components, reduced.count, kSingular, 0, batch.runtime);
  if (!reader.problem.singular) return kSound;
  if (batch.job.d_sigma.data) return kNoSigmaGradient;
  return reader.has_tie() ? kNoLimitGradient : kSound;
}

// Whether the row is left to integrate. Also reads it into `found`, and clears its gradients.
inline bool screen(const Batch& batch, int64_t row, RowComponents& found, Sink* sinks) {
  const BoxJob& job = batch.job;
  for (int k = 0; k < kBoxOutputs; ++k) sinks[k].clear(row);
  Fault fault = batch.check(row);
  if (!fault) {
    const bool singular = batch.read(row, found).verdict == kSingular;
    if (found.count > job.quadrature_limit && job.solver == kNoSolver) {
      fault = kTooManyComponents;
    } else if (batch.gradients && singular && !found.empty && !batch.is_weightless(row)) {
      fault = missing_gradient(batch, row, found);
    }
  }
  if (fault) {
    batch.fail(row, fault, sinks);
  } else if (found.empty) {
    batch.put_empty(row);
  } else if (found.count == 0) {
    batch.put_certain(row);
  }
  return !fault && !found.empty && found.count > 0;
}

}  // namespace tmn::TMN_TARGET
