// A chain's covariances and their gradients, for the rows that the batch driver writes out.
#include "markov/structure.h"

#include "markov/chain.h"
#include "markov/solver.h"

namespace tmn::TMN_TARGET::markov {
namespace {

class MarkovStructure final : public Structure {
 public:
  MarkovStructure(const BoxJob& job, const Runtime& runtime)
      : sigma_(job.boxes.sigma),
        m_(job.boxes.m),
        columns_(job.columns),
        verdicts_(sigma_, 4 * m_, runtime, [&](int64_t k) { return packed(k).inspect(); }) {}

  const Verdicts& verdicts() const override { return verdicts_; }
  void variances(int64_t matrix, double* result) const override {
    packed(matrix).variances(result);
  }

  // The state's covariance is the earlier variance times the transitions since.
  void write_out(const Row& row, double* block) const override {
    const Packed matrix = packed(row.matrix);
    const int64_t n = row.count;
    double variance = 0;
    for (int64_t a = 0, t = 0; a < n; ++a) {
      double slope = 1;
      for (; t <= row.components[a]; ++t) {
        slope *= matrix.transition(t);
        variance = matrix.transition(t) * matrix.transition(t) * variance + matrix.innovation(t);
      }
      for (int64_t b = 0; b < a; ++b) block[a * n + b] = slope * block[(a - 1) * n + b];
      block[a * n + a] = variance;
    }
    for (int64_t a = 0; a < n; ++a) {
      block[a * n + a] += matrix.noise(row.components[a]);
      for (int64_t b = 0; b <= a; ++b) {
        block[a * n + b] += matrix.loading(row.components[a]) * matrix.loading(row.components[b]);
        block[b * n + a] = block[a * n + b];
      }
    }
  }

  // With c[b] the covariance of the state at t and at component b before it, goes back through
  // c[b] *= transition and the variance's recursion.
  void chain(const Row& row, const double* d_block, double* d_packed) const override {
    const Packed matrix = packed(row.matrix);
    const int64_t n = row.count, length = row.components[n - 1] + 1;
    Buffer<double> variance(length), d_variance, covariance(length);
    d_variance.zeros(length + 1);
    for (int64_t t = 0; t < length; ++t) {
      const double a = matrix.transition(t);
      variance[t] = (t ? a * a * variance[t - 1] : 0) + matrix.innovation(t);
    }
    for (int64_t b = 0; b < n; ++b) {
      const int64_t from = row.components[b];
      const double* d_row = d_block + b * n;
      covariance[from] = variance[from];
      for (int64_t t = from + 1; t < length; ++t)
        covariance[t] = matrix.transition(t) * covariance[t - 1];
      double d_covariance = 0;
      for (int64_t t = length - 1, a = n - 1; t > from; --t) {
        if (row.components[a] == t) d_covariance += 2 * d_row[a--];
        d_packed[t * columns_ + kTransition] += d_covariance * covariance[t - 1];
        d_covariance *= matrix.transition(t);
      }
      d_variance[from] += d_covariance + d_row[b];
      d_packed[from * columns_ + kNoise] += d_row[b];
      for (int64_t a = 0; a < n && columns_ > kLoading; ++a) {
        d_packed[from * columns_ + kLoading] += 2 * d_row[a] * matrix.loading(row.components[a]);
      }
    }
    for (int64_t t = length - 1; t >= 0; --t) {
      d_packed[t * columns_ + kInnovation] += d_variance[t];
      if (t == 0) break;
      d_packed[t * columns_ + kTransition] +=
          2 * matrix.transition(t) * variance[t - 1] * d_variance[t];
      d_variance[t - 1] += matrix.transition(t) * matrix.transition(t) * d_variance[t];
    }
  }

  // Written out, correlations near 1 lose their digits.
  int64_t block_limit(const BoxJob&) const override { return 1; }

  Schedule schedule(const BoxJob&, int64_t, const Runtime&) const override {
    return {.grain = rows_per_task(m_, columns_)};
  }

  RowSolver* new_solver(const BoxJob& job, Threads, const Runtime& runtime) const override {
    return new_filter_solver(job, runtime);
  }

 private:
  Packed packed(int64_t matrix) const { return {sigma_, matrix, m_, columns_}; }

  const Matrices& sigma_;
  const int64_t m_, columns_;
  const Verdicts verdicts_;
};

}  // namespace

Structure* new_structure(const BoxJob& job, const Runtime& runtime) {
  return new MarkovStructure(job, runtime);
}

}  // namespace tmn::TMN_TARGET::markov
