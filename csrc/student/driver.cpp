// Sums each row's nodes over the scale. The gradient of log P is the mean of the nodes' gradients,
// weighted by their terms.
#include "student/driver.h"

#include "box/driver.h"
#include "student/integrand.h"

namespace tmn::TMN_TARGET::student {
namespace {

enum { kForDelta = kBoxOutputs, kForDf, kOutputs };

// The nodes follow the width of w, which goes as (1 + df)^(-1/2). Fixed ones would leave the
// gradient for a large df as a small difference of the rule's errors.
double shrink_rate(double df) { return -0.5 / (1 + df); }

// The derivative of a node's log weight in df, less that of log_peak.
double weight_slope(const Node& node, double df) {
  return log_falloff(node.t, 1) + shrink_rate(df) * (1 - df * expm1(2 * node.t) * node.t);
}

class Task {
 public:
  Task(const Batch& batch, int64_t capacity, Sink* sinks)
      : batch_(batch), job_(batch.job), m_(batch.boxes.m), sinks_(sinks), group_(batch, capacity) {}

  void run(int64_t begin, int64_t end) {
    for (int64_t index = begin; index < end; ++index) admit(index);
    find_centres(group_);
    apply_trapezoid(group_);
    refine(group_);
    for (ScaleRow& row : group_) sum(row);
    if (batch_.gradients) differentiate();
  }

 private:
  struct Total {
    double log_sum;
    double weight;  // of the row's gradient
    Fault fault;
  };

  void admit(int64_t index) {
    for (int k = 0; k < kOutputs; ++k) sinks_[k].clear(index);
    if (job_.student.node_counts) job_.student.node_counts[index] = 0;
    Fault fault = batch_.check(index);
    if (!(entry(job_.student.df, index) > 0)) fault = kDfNotPositive;
    for (int64_t i = 0; i < m_ && !fault; ++i) {
      if (!is_finite(entry(job_.student.delta, index, i))) fault = kDeltaNotFinite;
    }
    if (fault) return batch_.fail(index, fault, sinks_, kOutputs);
    if (!batch_.is_weightless(index)) group_.add(index);
  }

  void sum(ScaleRow& row) {
    Total& total = totals_[group_.place_of(row)];
    total = {row.log_sum(0, row.nodes.size()), 0, kSound};
    Estimate estimate{.log_p = total.log_sum, .error = row.error, .rule = kQuadrature};
    if (row.error > 1000 * row.tolerance * max(abs(total.log_sum), 1.0)) {
      estimate.doubts = kScaleUnsettled;
    }
    double mass = 0, doubtful_share = 0;
    unsigned doubts = 0;
    for (const Node& node : row.nodes) {
      if (node.status.fault) total.fault = Fault(node.status.fault);
      mass += exp(node.log_weight);
      if (!group_.needs_errors() && !node.status.doubts) continue;
      const double share = exp(node.log_term() - total.log_sum);
      if (!(share > 0)) continue;
      estimate.error += share * node.error;
      estimate.rule = max(estimate.rule, Rule(node.status.rule));
      doubts |= node.status.doubts;
      doubtful_share += node.status.doubts ? share : 0;
    }
    if (doubtful_share > kDoubtfulShare) estimate.doubts |= doubts;
    if (!job_.value) estimate.doubts = 0;  // the pass for the values has raised them
    if (!total.fault && batch_.gradients && jumps(row)) total.fault = kJumpInScale;
    if (total.fault) return batch_.fail(row.index, total.fault, sinks_, kOutputs);
    // Where the nodes cover all of w, the error of its own integral is known. Taking it out keeps
    // P at or below 1, and makes it exact where G is constant.
    const bool covers = abs(mass - 1) < 3 * row.tolerance;
    estimate.log_p = min(0.0, total.log_sum - (covers ? log(mass) : 0));
    batch_.put_value(row.index, estimate);
    total.weight = batch_.weight_of(row.index, estimate.log_p);
    if (total.weight != 0 && sinks_[kForDf] && row.scaled)
      add_slope_of_weights(row, covers ? mass : 0);
    if (job_.student.node_counts) list_nodes(row);
  }

  // Whether a constant component crosses a limit as the scale changes.
  bool jumps(const ScaleRow& row) const {
    for (int64_t i = 0; i < m_ && entry(job_.student.df, row.index) < kInf; ++i) {
      const ScaleRow::Component& x = row.components[i];
      if (x.sd == 0 && x.delta != 0 && (is_finite(x.lower) || is_finite(x.upper))) return true;
    }
    return false;
  }

  // With a `mass`, the weights are divided by it.
  void add_slope_of_weights(const ScaleRow& row, double mass) {
    const Total& total = totals_[group_.place_of(row)];
    double slope = mass ? 0 : 0.5 / row.df - 0.5 * StirlingRemainder(0.5 * row.df).slope;
    for (const Node& node : row.nodes) {
      const double share =
          exp(node.log_term() - total.log_sum) - (mass ? exp(node.log_weight) / mass : 0);
      if (share != 0) slope += share * weight_slope(node, row.df);
    }
    *sinks_[kForDf].block(row.index) += total.weight * slope;
  }

  // A row that is not scaled lists none.
  void list_nodes(const ScaleRow& row) const {
    const StudentRows& out = job_.student;
    out.node_counts[row.index] = row.scaled ? row.nodes.size() : 0;
    for (int64_t k = 0; k < min(out.node_counts[row.index], out.node_room); ++k) {
      const double fields[kNodeFields] = {row.nodes[k].t, row.floor, row.nodes[k].log_step};
      copy(out.nodes + (row.index * out.node_room + k) * kNodeFields, fields, kNodeFields);
    }
  }

  void differentiate() {
    group_.for_jobs(/*all=*/true, [&](BoxJob& job, const Integrands::Query* queries) {
      describe_gradients(job, queries);
      const InnerRuntime& found = group_.run(job);
      for (int64_t k = 0; k < job.boxes.rows; ++k) {
        if (weights_[k] != 0) add_node(k, queries[k], found.status(k));
      }
      if (job.d_sigma.data) add_matrices(job.d_sigma, queries[0].row);
    });
  }

  // The rows of the group sum their nodes' gradients for the matrix apart, unless they share it.
  void describe_gradients(BoxJob& job, const Integrands::Query* queries) {
    const int64_t count = job.boxes.rows;
    job.weight = column_of_doubles(weights_.reserve(count), count);
    job.known = known_.reserve(count);
    owners_.reserve(count);
    for (int64_t k = 0; k < count; ++k) {
      const Total& total = totals_[group_.place_of(*queries[k].row)];
      const Node& node = *queries[k].node;
      weights_[k] = total.weight == 0 ? 0 : total.weight * exp(node.log_term() - total.log_sum);
      known_[k] = node.log_g;
      owners_[k] = queries[k].row - queries[0].row;
    }
    Output* outputs[] = {&job.d_lower, &job.d_upper, &job.d_mean};
    for (int k = kForLower; k < kForSigma; ++k) {
      *outputs[k] = {slopes_[k].reserve(count * m_), count, m_, nullptr};
    }
    if (!sinks_[kForSigma]) return;
    const int64_t blocks = sinks_[kForSigma].shared() ? 1 : owners_[count - 1] + 1;
    const int64_t width = job_.d_sigma.width;
    job.d_sigma = {slopes_[kForSigma].reserve(blocks * width), blocks, width, owners_};
  }

  void add_node(int64_t k, const Integrands::Query& query, const Status& status) {
    const ScaleRow& row = *query.row;
    if (status.fault) return batch_.fail(row.index, Fault(status.fault), sinks_, kOutputs);
    if (abs(weights_[k]) > kDoubtfulShare * abs(totals_[group_.place_of(row)].weight)) {
      report_doubts(batch_.runtime, row.index, status.doubts);
    }
    double* to[kOutputs];
    for (int out = 0; out < kOutputs; ++out) {
      to[out] = sinks_[out] && out != kForSigma ? sinks_[out].block(row.index) : nullptr;
    }
    double stretch = 0;  // the derivative in t
    for (int64_t i = 0; i < m_; ++i) {
      const ScaleRow::Component& x = row.components[i];
      const double lower = query.scale * slopes_[kForLower][k * m_ + i];
      const double upper = query.scale * slopes_[kForUpper][k * m_ + i];
      const double shift = slopes_[kForMean][k * m_ + i];
      if (to[kForLower]) to[kForLower][i] += lower;
      if (to[kForUpper]) to[kForUpper][i] += upper;
      if (to[kForMean]) to[kForMean][i] += query.scale * shift;
      if (to[kForDelta]) to[kForDelta][i] += shift;
      stretch += (lower ? lower * x.lower : 0) + (upper ? upper * x.upper : 0) +
                 query.scale * shift * x.mean;
    }
    const double t = query.node->t;
    if (to[kForDf] && row.scaled && t >= row.floor)
      *to[kForDf] += stretch * t * shrink_rate(row.df);
  }

  void add_matrices(const Output& found, const ScaleRow* first) {
    for (int64_t block = 0; block < found.count; ++block) {
      double* to = sinks_[kForSigma].block(first[block].index);
      for (int64_t i = 0; i < found.width; ++i) to[i] += found.data[block * found.width + i];
    }
  }

  const Batch& batch_;
  const BoxJob& job_;
  const int64_t m_;
  Sink* const sinks_;
  Integrands group_;
  Total totals_[kMaxGroup];
  Buffer<double> weights_, known_, slopes_[kBoxOutputs];
  Buffer<int64_t> owners_;
};

}  // namespace

void integrate(const BoxJob& job, const Structure& structure, const Runtime& runtime) {
  if (!job.student.df.data) return integrate_normal(job, structure, runtime);
  const Batch batch(job, structure, runtime);
  const Output outputs[kOutputs] = {job.d_lower, job.d_upper,         job.d_mean,
                                    job.d_sigma, job.student.d_delta, job.student.d_df};
  start_sums(outputs);
  reduce_ranges(runtime, job.boxes.rows, {group_size(job.boxes.m)}, outputs,
                [&](int64_t begin, int64_t end, Sink* sinks) {
                  Task(batch, end - begin, sinks).run(begin, end);
                });
}

}  // namespace tmn::TMN_TARGET::student
