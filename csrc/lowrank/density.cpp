// The density by Woodbury's identity. With r = (x - mean) / sqrt(D), slopes G and C = I + G'G, the
// factors given x have the mean z = C^-1 G'r, and leave the noise e = r - G z. Then
//
//   -2 log p = |z|^2 + |e|^2 + log det C + sum log(2 pi D),
//
// a sum of squares that keeps its digits however small D is. With s = e / sqrt(D), the gradients
// are s for the mean, s z' - G C^-1 / sqrt(D) for F, and (s^2 - (1 - g'C^-1 g) / D) / 2 for D.
#include "lowrank/row.h"
#include "lowrank/structure.h"

namespace tmn::TMN_TARGET::lowrank {
namespace {

// The entries of one block of a row. Spare lanes are 0.
TMN_INLINE V load_block(const Rows& x, int64_t row, int64_t block, int64_t m) {
  const int64_t first = block * kLanes;
  if (!x.data) return 0;
  if (x.column_stride != 1 || first + kLanes > m) {
    return V::generate(
        [&](int lane) { return first + lane < m ? entry(x, row, first + lane) : 0; });
  }
  const int64_t start = row * x.stride + first;
  return gather<V>(x.data, x.single, [&](int lane) { return start + lane; });
}

TMN_INLINE void add_block(double* to, int64_t block, int64_t m, V values) {
  const int64_t first = block * kLanes;
  if (first + kLanes <= m) return (V::load(to + first) + values).store(to + first);
  for (int lane = 0; first + lane < m; ++lane) to[first + lane] += values[lane];
}

// What the rows of one matrix share.
struct Whitened {
  Slopes slopes;
  Buffer<V> inverse_sd;
  Gaussian factors;  // given all components, about their mean
  double log_normaliser;
  bool delicate, singular;
  int64_t matrix = -1;

  void read(const LowRankDensityJob& job, int64_t new_matrix, const Runtime& runtime) {
    matrix = new_matrix;
    slopes.zeros(ceil_div(job.m, kLanes), job.rank);
    inverse_sd.reserve(slopes.blocks);
    Buffer<M> noiseless(slopes.blocks);
    V log_scales = 0, steepest = 0;
    for (int64_t block = 0; block < slopes.blocks; ++block) {
      const Lanes<V> lanes(block * kLanes, job.m);
      const Noise noise = read_loadings(job.sigma, matrix, matrix, lanes, job.rank, slopes[block]);
      inverse_sd[block] = noise.inverse_sd;
      noiseless[block] = noise.zero;
      for (int64_t a = 0; a < job.rank; ++a) slopes[block][a] *= inverse_sd[block];
      log_scales += log(inverse_sd[block]);
      steepest = max(steepest, inner(slopes[block], slopes[block], job.rank));
    }
    factors.set_precision(slopes, nullptr, runtime);
    log_normaliser = lane_sum(log_scales) + factors.log_volume - double(job.m) * kLogSqrt2Pi;
    delicate = factors.ill_conditioned || lane_max(steepest) * tuning::kLeastPivot > 1;
    Buffer<V> e(job.rank);
    V unexplained = 0;
    for (int64_t block = 0; block < slopes.blocks; ++block) {
      if (!any(noiseless[block])) continue;
      factors.whiten(slopes[block], e);
      unexplained += select(noiseless[block], 1.0 - inner(e, e, job.rank), 0);
    }
    singular = lane_sum(unexplained) > tuning::kSingularShare;
  }
};

class DensityTask {
 public:
  DensityTask(const LowRankDensityJob& job, const Whitened* shared, Sink* sinks,
              const Runtime& runtime)
      : job_(job),
        blocks_(ceil_div(job.m, kLanes)),
        form_(shared ? *shared : own_),
        sinks_(sinks),
        runtime_(runtime),
        noise_(blocks_),
        pull_(job.rank),
        step_(job.rank),
        z_(job.rank) {}

  void run(int64_t row, Fault fault) {
    const bool gradients = job_.weight.data;
    double weight = gradients ? entry(job_.weight, row) : 1;
    for (int k = 0; k < kOutputs; ++k) sinks_[k].clear(row);
    double log_p = kNaN;
    if (is_usable(fault)) {
      use_matrix_of(row);
      fault = form_.singular ? kSingular : kSound;
    }
    if (!fault) {
      log_p = log_density(row);
      if (!is_finite(log_p)) fault = find_fault(row);
      if (!is_finite(log_p)) log_p = fault ? kNaN : -kInf;
    }
    const double value = job_.log ? log_p : exp_full(Slim(log_p))[0];
    if (job_.value) job_.value[row] = value;
    if (fault) {
      report_fault(runtime_, row, fault);
      for (int k = 0; k < kOutputs && weight != 0; ++k) sinks_[k].poison(row);
      return;
    }
    if (!job_.log) weight *= value;
    if (gradients && weight != 0 && log_p > -kInf) add_gradients(row, weight);
  }

  // Gives the matrix in use what its rows have summed.
  void flush() {
    if (last_row_ < 0) return;
    double* to = sinks_[kSigma].block(last_row_);
    const int64_t rank = job_.rank;
    Buffer<V> e(rank), solved(rank);
    for (int64_t block = 0; block < blocks_; ++block) {
      form_.factors.whiten(form_.slopes[block], e);
      form_.factors.add_unwhitened(e, solved.zeros(rank));
      V left = 1.0 - inner(e, e, rank);
      for_lanes(left < tuning::kLeastPivot, [&](int lane) {
        // These have cancelled. They are also z and the noise of the unit vector r.
        noise_.zeros(blocks_)[block].at(lane) = 1;
        explain(kRefinements);
        for (int64_t a = 0; a < rank; ++a) solved[a].at(lane) = z_[a];
        left.at(lane) = noise_[block][lane];
      });
      const V scale = form_.inverse_sd[block];
      V* sums = sums_[block];
      for (int64_t a = 0; a < rank; ++a) sums[a] = scale * (sums[a] - total_weight_ * solved[a]);
      sums[rank] = 0.5 * scale * scale * (sums[rank] - total_weight_ * left);
      for (int lane = 0; lane < kLanes && block * kLanes + lane < job_.m; ++lane) {
        for (int64_t a = 0; a <= rank; ++a) *to++ += sums[a][lane];
      }
    }
    last_row_ = -1;
  }

 private:
  enum { kX, kMean, kSigma, kOutputs };
  static constexpr int kRefinements = 3;

  void use_matrix_of(int64_t row) {
    const int64_t matrix = matrix_of(job_.sigma, row);
    if (last_row_ >= 0 && matrix != matrix_of(job_.sigma, last_row_)) flush();
    if (&form_ == &own_ && matrix != own_.matrix) own_.read(job_, matrix, runtime_);
  }

  // Moves to z what the factors explain of the noise.
  void regress() {
    for (int64_t a = 0; a < job_.rank; ++a) {
      V sum = 0;
      for (int64_t block = 0; block < blocks_; ++block) {
        sum = fma(form_.slopes[block][a], noise_[block], sum);
      }
      pull_[a] = lane_sum(sum) - z_[a];
    }
    form_.factors.solve(pull_, step_);
    for (int64_t a = 0; a < job_.rank; ++a) z_[a] += step_[a];
    for (int64_t block = 0; block < blocks_; ++block) {
      noise_[block] -= form_.slopes.times(block, step_);
    }
  }

  // The normal equations lose digits beside huge slopes, and further steps restore them.
  void explain(int steps) {
    z_.zeros(job_.rank);
    for (int step = 0; step < steps; ++step) regress();
  }

  double log_density(int64_t row) {
    for (int64_t block = 0; block < blocks_; ++block) {
      const V x = load_block(job_.x, row, block, job_.m);
      noise_[block] = (x - load_block(job_.mean, row, block, job_.m)) * form_.inverse_sd[block];
    }
    explain(form_.delicate ? kRefinements : 1);
    const V square = inner(noise_, noise_, blocks_);
    return form_.log_normaliser - 0.5 * (lane_sum(square) + dot(z_, z_, job_.rank));
  }

  Fault find_fault(int64_t row) const {
    for (int64_t i = 0; i < job_.m; ++i) {
      if (!is_finite(entry(job_.mean, row, i))) return kMeanNotFinite;
      if (__builtin_isnan(entry(job_.x, row, i))) return kPointNaN;
    }
    return kSound;
  }

  void add_gradients(int64_t row, double weight) {
    for (int k = kX; k <= kMean; ++k) {
      if (!sinks_[k]) continue;
      double* to = sinks_[k].block(row);
      const double sign = k == kX ? -weight : weight;
      for (int64_t block = 0; block < blocks_; ++block) {
        add_block(to, block, job_.m, sign * noise_[block] * form_.inverse_sd[block]);
      }
    }
    if (!sinks_[kSigma]) return;
    if (last_row_ < 0) {
      sums_.zeros(blocks_, job_.rank + 1);
      total_weight_ = 0;
    }
    last_row_ = row;
    total_weight_ += weight;
    for (int64_t block = 0; block < blocks_; ++block) {
      const V weighted = weight * noise_[block];
      V* sums = sums_[block];
      for (int64_t a = 0; a < job_.rank; ++a) sums[a] = fma(weighted, V(z_[a]), sums[a]);
      sums[job_.rank] = fma(weighted, noise_[block], sums[job_.rank]);
    }
  }

  const LowRankDensityJob& job_;
  const int64_t blocks_;
  Whitened own_;
  const Whitened& form_;
  Sink* sinks_;
  const Runtime& runtime_;
  Buffer<V> noise_;
  Buffer<double> pull_, step_, z_;
  // The weighted sums of e z' and e^2 over the rows up to this one, or -1, that share a matrix.
  int64_t last_row_ = -1;
  Slopes sums_;
  double total_weight_ = 0;
};

}  // namespace

void run_densities(const LowRankDensityJob& job, const Runtime& runtime) {
  const FactorVerdicts verdicts(job.sigma, job.m, job.rank, runtime);
  const Output outputs[] = {job.d_x, job.d_mean, job.d_sigma};
  start_sums(outputs);
  Whitened shared;
  const bool is_one = job.rows > 0 && is_shared(job.sigma) && is_usable(verdicts.of_row(0));
  if (is_one) shared.read(job, 0, runtime);
  // Enough rows for a task's own sum of the matrix's gradient to cost little.
  const int64_t grain = max<int64_t>(is_one ? 64 : 1, 200000 / (job.m * (job.rank + 1)));
  reduce_ranges(runtime, job.rows, {grain}, outputs, [&](int64_t begin, int64_t end, Sink* sinks) {
    DensityTask task(job, is_one ? &shared : nullptr, sinks, runtime);
    for (int64_t row = begin; row < end; ++row) task.run(row, verdicts.of_row(row));
    task.flush();
  });
}

}  // namespace tmn::TMN_TARGET::lowrank
