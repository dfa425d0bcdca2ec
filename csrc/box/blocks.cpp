// The rows of any structure that go to the dense rules. Those with the same number of bounded
// components make one dense job, whose gradients go back through the structure's chain rule.
#include "box/driver.h"
#include "box/passes.h"

namespace tmn::TMN_TARGET {
namespace {

constexpr int64_t kMaxBlock = 4096;         // the limit on a dense matrix
constexpr int64_t kJobEntries = 1 << 21;    // of the blocks of one job: 16 MB
constexpr double kTrustedTolerance = 1e30;  // the structure has judged the matrix

class BlockJob {
 public:
  BlockJob(const Batch& batch, const int64_t* rows, int64_t count, int64_t size)
      : batch_(batch),
        rows_(rows),
        count_(count),
        size_(size),
        job_(batch.job),
        inner_(batch.runtime) {}

  void run() {
    const bool simulated = size_ > job_.quadrature_limit && (job_.ghk.sobol || job_.ghk.points);
    too_large_ = size_ > kMaxBlock || (simulated && size_ > job_.ghk.most_components);
    if (!too_large_) {
      describe();
      parallel_ranges(batch_.runtime, count_, grain(), [&](int64_t begin, int64_t end) {
        RowComponents found;
        for (int64_t k = begin; k < end; ++k) gather(k, batch_.read(rows_[k], found));
      });
      const Owned<Structure> dense(new_structure(job_, batch_.runtime));
      integrate_normal(job_, *dense, inner_.start(count_));
    }
    reduce_ranges(batch_.runtime, count_, {grain()}, batch_.outputs,
                  [&](int64_t begin, int64_t end, Sink* sinks) {
                    RowComponents found;
                    for (int64_t k = begin; k < end; ++k) {
                      scatter(k, batch_.read(rows_[k], found), sinks);
                    }
                  });
  }

 private:
  int64_t grain() const {
    return ceil_div(200000, size_ * size_ * batch_.job.columns + batch_.boxes.m);
  }

  void describe() {
    const int64_t area = size_ * size_;
    const auto vectors = [&](int k) {
      return rows_of_doubles(inputs_[k].reserve(count_ * size_), count_, size_);
    };
    const Matrices blocks{
        inputs_[kForSigma].reserve(count_ * area), false, count_, area, size_, 1, nullptr};
    job_.boxes = {
        count_,           size_, vectors(kForLower), vectors(kForUpper), vectors(kForMean), blocks,
        kTrustedTolerance};
    job_.kind = kDense;
    job_.columns = size_;
    if (job_.value) job_.value = value_.reserve(count_);
    if (job_.error) job_.error = error_.reserve(count_);
    if (job_.known) job_.known = known_.reserve(count_);
    if (batch_.gradients) job_.weight = column_of_doubles(weight_.reserve(count_), count_);
    Output* outputs[] = {&job_.d_lower, &job_.d_upper, &job_.d_mean, &job_.d_sigma};
    for (int k = 0; k < kBoxOutputs; ++k) {
      const int64_t width = k == kForSigma ? area : size_;
      if (outputs[k]->data)
        *outputs[k] = {gradients_[k].reserve(count_ * width), count_, width, nullptr};
    }
  }

  void gather(int64_t k, const Row& row) {
    const Boxes& boxes = batch_.boxes;
    const Rows* vectors[] = {&boxes.lower, &boxes.upper, &boxes.mean};
    for (int input = kForLower; input < kForSigma; ++input) {
      for (int64_t i = 0; i < size_; ++i) {
        inputs_[input][k * size_ + i] = entry(*vectors[input], row.index, row.components[i]);
      }
    }
    batch_.structure.write_out(row, inputs_[kForSigma] + k * size_ * size_);
    if (job_.known) known_[k] = batch_.job.known[row.index];
    if (batch_.gradients) weight_[k] = entry(batch_.job.weight, row.index);
  }

  void scatter(int64_t k, const Row& row, Sink* sinks) const {
    if (too_large_) return batch_.fail(row.index, kTooLargeForDense, sinks);
    const Status& status = inner_.status(k);
    if (status.fault) return batch_.fail(row.index, Fault(status.fault), sinks);
    if (status.doubts || status.rule) status_of(batch_.runtime, row.index) = status;
    if (job_.value) batch_.job.value[row.index] = value_[k];
    if (job_.error) batch_.job.error[row.index] = error_[k];
    const RowGradient to = batch_.gradient_of(row.index, batch_.gradients, sinks);
    double* vectors[] = {to.lower, to.upper, to.mean};
    for (int input = kForLower; input < kForSigma; ++input) {
      for (int64_t i = 0; i < size_ && vectors[input]; ++i) {
        vectors[input][row.components[i]] += gradients_[input][k * size_ + i];
      }
    }
    if (to.sigma) batch_.structure.chain(row, gradients_[kForSigma] + k * size_ * size_, to.sigma);
  }

  const Batch& batch_;
  const int64_t* const rows_;
  const int64_t count_, size_;
  BoxJob job_;
  InnerRuntime inner_;
  bool too_large_ = false;
  Buffer<double> inputs_[kBoxOutputs], gradients_[kBoxOutputs], value_, error_, known_, weight_;
};

}  // namespace

void integrate_blocks(const Batch& batch, const int64_t* rows, int64_t count) {
  const SortedRows sorted(batch, rows, count);
  for (int64_t size = 1; size <= batch.boxes.m; ++size) {
    const int64_t end = sorted.ends[size], step = round_up(ceil_div(kJobEntries, size * size), 2);
    for (int64_t first = sorted.ends[size - 1]; first < end; first += step) {
      BlockJob(batch, sorted.rows + first, min(step, end - first), size).run();
    }
  }
}

}  // namespace tmn::TMN_TARGET
