// The probabilities of the unknown labels of a batch.
#include "prediction/predictor.h"

namespace tmn::TMN_TARGET {

void predict(const PredictionJob& job, const Runtime& runtime) {
  const Boxes& boxes = job.boxes;
  const Verdicts verdicts(boxes.sigma, boxes.m, boxes.tolerance, runtime);
  const Points points = Points::padded(job.ghk, boxes.m + 1, prediction_tuning::kRunBits);
  const int64_t width = boxes.m * job.levels;
  parallel_ranges(runtime, boxes.rows, ceil_div(256, width), [&](int64_t begin, int64_t end) {
    Predictor predictor(job, points, runtime);
    for (int64_t row = begin; row < end; ++row) {
      const Fault fault = predictor.run(row, verdicts.of_row(row));
      if (!fault) continue;
      report_fault(runtime, row, fault);
      fill(job.result + row * width, width, kNaN);
    }
  });
}

}  // namespace tmn::TMN_TARGET
