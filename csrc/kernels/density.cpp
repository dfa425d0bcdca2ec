// The normal density and its gradients, with lanes across rows.
//
// With sigma = L L', z = L^-1 (x - mean) and a = L^-T z, the log density is -z'z / 2 less a
// constant. Its gradient is a in the mean, and (a a' - sigma^-1) / 2 in sigma (the paper's lemma
// "Density function"); in L it is the lower triangle of a z' - L^-T.
#include "math/normal.h"
#include "problem/covariance.h"

namespace tmn::TMN_TARGET {

enum DensityOutput { kForX, kForMean, kForSigma };

TMN_INLINE Fault inspect_factor(const Matrices& factor, int64_t matrix, int64_t m, Square& u) {
  bool finite = true, positive = true;
  u.zeros(m);
  for (int64_t i = 0; i < m; ++i) {
    for (int64_t j = 0; j <= i; ++j) finite &= is_finite(u[j][i] = entry(factor, matrix, i, j));
    positive &= u[i][i] > 0;
  }
  return !finite ? kSigmaNotFinite : positive ? kSound : kSingular;
}

inline Fault factorise(const DensityJob& job, int64_t matrix, Square& u, const Runtime& runtime) {
  return job.is_factor ? inspect_factor(job.sigma, matrix, job.m, u)
                       : inspect(job.sigma, matrix, job.m, job.tolerance, u, runtime);
}

// The log density of a row whose arithmetic gave no finite answer.
TMN_OUTLINE double odd_density(const DensityJob& job, int64_t row, Fault fault,
                               const Runtime& runtime) {
  for (int64_t i = 0; i < job.m && !fault; ++i) {
    const double x = entry(job.x, row, i);
    fault = !is_finite(entry(job.mean, row, i)) ? kMeanNotFinite : x != x ? kPointNaN : kSound;
  }
  if (fault) report_fault(runtime, row, fault);
  return fault ? kNaN : -kInf;
}

// Each row's weight in the gradient of its log density: 0 where the density is, NaN if it is bad.
template <class T>
TMN_INLINE T gradient_weight(const DensityJob& job, const Lanes<T>& lanes, T log_density) {
  const T given = lanes.column(job.weight);
  const T weight = job.log ? given : given * exp_full(log_density);
  return select(~lanes.used() | (given == 0.0) | (log_density == -kInf), 0,
                select(is_nan(log_density), kNaN, weight));
}

// Small matrices: one per lane, in registers and on the stack.
template <bool Gradients>
class SmallDensity {
 public:
  SmallDensity(const DensityJob& job, const Runtime& runtime)
      : job_(job), runtime_(runtime), m_(int(job.m)) {}

  // The smallest sizes are unrolled.
  template <int Size = 1>
  void run(int64_t begin, int64_t end, Sink* sinks) {
    if constexpr (Size > 0 && !Gradients) {
      if (m_ != Size) return run<(Size + 1) % 7>(begin, end, sinks);
    }
    const int m = Size > 0 && !Gradients ? Size : m_;
    V mean[kMaxLaneMatrix] = {};
    Lanes<V>(begin, end).columns(job_.mean, m, mean);
    for (int64_t first = begin; first < end; first += kLanes) {
      const Lanes<V> lanes(first, end);
      if (first == begin || !is_shared(job_.sigma)) prepare(lanes, Gradients && sinks[kForSigma]);
      if (job_.mean.stride != 0) lanes.columns(job_.mean, m, mean);
      V x[kMaxLaneMatrix], z[kMaxLaneMatrix], square = 0;
      lanes.columns(job_.x, m, x);
      _Pragma("GCC unroll 6") for (int i = 0; i < m; ++i) {
        V rest = x[i] - mean[i];
        _Pragma("GCC unroll 6") for (int j = 0; j < i; ++j) rest = fma(-u_[j * m + i], z[j], rest);
        z[i] = rest * inverse_[i];
        square = fma(z[i], z[i], square);
      }
      V value = fma(V(-0.5), square, constant_);
      const M odd = ~(sound_ & is_finite(value));
      if (any(odd)) value = settle(lanes, odd, value);
      if constexpr (Gradients) {
        give(lanes, gradient_weight(job_, lanes, value), z, sinks);
      } else {
        lanes.put(job_.value, job_.log ? value : exp_full(value));
      }
    }
  }

 private:
  void prepare(const Lanes<V>& lanes, bool precision) {
    const int m = m_;
    if (job_.is_factor) {
      sound_ = V::first_lanes(kLanes);
      for (int i = 0; i < m; ++i) {
        for (int j = 0; j <= i; ++j)
          sound_ = sound_ & is_finite(u_[j * m + i] = lanes.element(job_.sigma, i, j));
        sound_ = sound_ & (u_[i * m + i] > 0.0);
      }
    } else {
      sound_ = inspect(job_.sigma, lanes, m, u_);
    }
    constant_ = -m * kLogSqrt2Pi;
    for (int i = 0; i < m; ++i) {
      inverse_[i] = 1.0 / u_[i * m + i];
      constant_ -= log(u_[i * m + i]);
    }
    if (!precision || job_.is_factor) return;
    // U times the precision is U^-T, whose upper triangle is its diagonal alone.
    for (int j = m - 1; j >= 0; --j) {
      for (int i = j; i >= 0; --i) {
        V rest = i == j ? inverse_[i] : V(0);
        for (int k = i + 1; k < m; ++k) rest = fma(-u_[i * m + k], precision_[k * m + j], rest);
        precision_[i * m + j] = precision_[j * m + i] = rest * inverse_[i];
      }
    }
  }

  TMN_OUTLINE V settle(const Lanes<V>& lanes, M odd, V value) const {
    for_lanes(odd & lanes.used(), [&](int lane) {
      Square u;
      const int64_t row = lanes.row(lane);
      Fault fault =
          sound_[lane] ? kSound : factorise(job_, matrix_of(job_.sigma, row), u, runtime_);
      if (!sound_[lane] && !fault) fault = kSingular;
      value.at(lane) = odd_density(job_, row, fault, runtime_);
    });
    return value;
  }

  void give(const Lanes<V>& lanes, V weight, const V* z, Sink* sinks) const {
    const int m = m_;
    const M idle = weight == 0.0;
    V a[kMaxLaneMatrix], second[kMaxLaneMatrix * kMaxLaneMatrix];
    for (int i = m - 1; i >= 0; --i) {
      V rest = z[i];
      for (int j = i + 1; j < m; ++j) rest = fma(-u_[i * m + j], a[j], rest);
      a[i] = rest * inverse_[i];
    }
    sinks[kForX].give(lanes, [&](int64_t i) { return select(idle, 0, -weight * a[i]); });
    sinks[kForMean].give(lanes, [&](int64_t i) { return select(idle, 0, weight * a[i]); });
    for (int i = 0; i < m && sinks[kForSigma]; ++i) {
      for (int j = 0; j <= i; ++j) {
        const V term = job_.is_factor ? a[i] * z[j] - (i == j ? inverse_[i] : V(0))
                                      : 0.5 * fma(a[i], a[j], -precision_[i * m + j]);
        second[j * m + i] = job_.is_factor ? V(0) : select(idle, 0, weight * term);
        second[i * m + j] = select(idle, 0, weight * term);
      }
    }
    sinks[kForSigma].give(lanes, [&](int64_t i) { return second[i]; });
  }

  const DensityJob& job_;
  const Runtime& runtime_;
  const int m_;
  V u_[kMaxLaneMatrix * kMaxLaneMatrix], precision_[kMaxLaneMatrix * kMaxLaneMatrix];
  V inverse_[kMaxLaneMatrix], constant_;
  M sound_;
};

// A large matrix, factorised for all the rows that use it.
struct LargeFactor {
  Fault fault;
  Square upper, lower;  // U and U' with their signs changed, for substitution by multiply-adds
  Square precision;
  Buffer<double> inverse;
  double constant;

  void prepare(const DensityJob& job, int64_t matrix, const Runtime& runtime) {
    const int64_t m = job.m;
    if ((fault = factorise(job, matrix, upper, runtime))) {
      upper.zeros(m);
      for (int64_t i = 0; i < m; ++i) upper[i][i] = 1;
    }
    if (job.d_sigma.data && !job.is_factor) {
      precision.zeros(m);
      for (int64_t i = 0; i < m; ++i) precision[i][i] = 1;
      solve_upper(upper, precision, runtime);
      transpose(precision);
      solve_upper(upper, precision, runtime);
    }
    lower.zeros(m), inverse.reserve(m);
    constant = -double(m) * kLogSqrt2Pi;
    for (int64_t i = 0; i < m; ++i) {
      inverse[i] = 1 / upper[i][i];
      constant -= log(upper[i][i]);
      for (int64_t j = i; j < m; ++j) lower[j][i] = upper[i][j] = -upper[i][j];
    }
  }
};

// Large matrices: blocked substitution for a run of rows with one matrix.
template <bool Gradients>
class LargeDensity {
 public:
  LargeDensity(const DensityJob& job, const Runtime& runtime)
      : job_(job), runtime_(runtime), m_(job.m) {
    z_.zeros((Gradients ? kHeld : 1) * step()), mean_.reserve(m_);
    if (Gradients) a_.zeros(kHeld * step()), weighted_.zeros(kHeld * step());
  }

  void run(const LargeFactor& factor, const int64_t* rows, int64_t begin, int64_t end,
           Sink* sinks) {
    // Rows that sum into one matrix have their products taken a few blocks at a time.
    const bool pooled = Gradients && sinks[kForSigma] && !is_private(job_.d_sigma);
    if (pooled) products_.zeros(m_);
    double total_weight = 0;
    int64_t filled = 0;
    for (int64_t first = begin; first < end; first += Broad::kLanes) {
      if (m_ > 500) runtime_.poll();
      const Lanes<Broad> lanes(first, end, rows);
      Broad *z = z_ + filled * step(), value = whiten(factor, lanes, z);
      for_lanes(lanes.used() & (factor.fault ? lanes.used() : ~is_finite(value)), [&](int lane) {
        value.at(lane) = odd_density(job_, lanes.row(lane), factor.fault, runtime_);
      });
      if constexpr (!Gradients) {
        lanes.put(job_.value, job_.log ? value : exp_full(value));
        continue;
      }
      const Broad weight = gradient_weight(job_, lanes, value);
      Broad *a = a_ + filled * step(), *weighted = weighted_ + filled * step();
      for (int64_t i = 0; i < m_; ++i) a[i] = z[i] = select(weight == 0.0, 0, z[i]);
      substitute_back(factor, a);
      for (int64_t i = 0; i < m_; ++i) weighted[i] = weight * a[i];
      sinks[kForX].give(lanes, [&](int64_t i) { return -weighted[i]; });
      sinks[kForMean].give(lanes, [&](int64_t i) { return weighted[i]; });
      const Broad* right = job_.is_factor ? z_ : a_;
      for (int lane = 0; lane < lanes.count && sinks[kForSigma] && !pooled; ++lane) {
        sinks[kForSigma].clear(lanes.row(lane));
        add_sigma(factor, weight[lane], sinks[kForSigma].block(lanes.row(lane)),
                  [&](int64_t i, int64_t j) { return weighted[i][lane] * right[j][lane]; });
      }
      total_weight += lane_sum(weight);
      if (pooled && (++filled == kHeld || first + Broad::kLanes >= end)) {
        add_lower_products<Broad>(products_, weighted_, right, filled, step());
        filled = 0;
      }
    }
    if (!pooled) return;
    add_sigma(factor, total_weight, sinks[kForSigma].block(rows ? rows[begin] : begin),
              [&](int64_t i, int64_t j) { return products_[i][j]; });
  }

 private:
  static constexpr int kHeld = 4;
  int64_t step() const { return m_ + 4; }

  Broad whiten(const LargeFactor& factor, const Lanes<Broad>& lanes, Broad* z) const {
    Broad square = 0;
    const bool own_mean = job_.mean.stride != 0;
    lanes.columns(job_.x, m_, z);
    if (own_mean) lanes.columns(job_.mean, m_, mean_);
    for (int64_t top = 0; top < m_; top += kTile) {
      Broad rest[kTile];
      TMN_UNROLL for (int r = 0; r < kTile; ++r) {
        const int64_t i = min(top + r, m_ - 1);
        rest[r] = z[i] - (own_mean ? mean_[i] : Broad(entry(job_.mean, 0, i)));
      }
      tile_product(factor.lower[top], factor.lower.stride, 1, z, 0, top, rest);
      TMN_UNROLL for (int r = 0; r < kTile; ++r) {
        const int64_t i = top + r;
        if (i >= m_) break;
        TMN_UNROLL for (int k = 0; k < r; ++k) rest[r] =
            fma(Broad(factor.lower[i][top + k]), rest[k], rest[r]);
        z[i] = rest[r] = rest[r] * factor.inverse[i];
        square = fma(rest[r], rest[r], square);
      }
    }
    return fma(Broad(-0.5), square, Broad(factor.constant));
  }

  void substitute_back(const LargeFactor& factor, Broad* a) const {
    for (int64_t top = (m_ - 1) / kTile * kTile; top >= 0; top -= kTile) {
      const int64_t end = min(top + kTile, m_);
      Broad rest[kTile];
      TMN_UNROLL for (int r = 0; r < kTile; ++r) rest[r] = a[top + r];
      tile_product(factor.upper[top], factor.upper.stride, 1, a, end, m_, rest);
      for (int64_t i = end - 1; i >= top; --i) {
        Broad sum = rest[i - top];
        for (int64_t j = i + 1; j < end; ++j) sum = fma(Broad(factor.upper[i][j]), a[j], sum);
        a[i] = sum * factor.inverse[i];
      }
    }
  }

  template <class F>
  void add_sigma(const LargeFactor& factor, double weight, double* to, F product) const {
    for (int64_t i = 0; i < m_; ++i) {
      for (int64_t j = 0; j <= i; ++j) {
        if (job_.is_factor) {
          to[i * m_ + j] += product(i, j) - (i == j ? weight * factor.inverse[i] : 0);
        } else {
          to[j * m_ + i] = to[i * m_ + j] +=
              0.5 * (product(i, j) - weight * factor.precision[i][j]);
        }
      }
    }
  }

  const DensityJob& job_;
  const Runtime& runtime_;
  const int64_t m_;
  Buffer<Broad> z_, a_, weighted_, mean_;
  Square products_;
};

// The rows in order of their matrix, by counting.
inline void sort_by_matrix(const Matrices& sigma, int64_t rows, Buffer<int64_t>& sorted) {
  Buffer<int64_t> starts;
  starts.zeros(sigma.count + 1), sorted.reserve(rows);
  for (int64_t row = 0; row < rows; ++row) ++starts[sigma.index[row] + 1];
  for (int64_t k = 0; k < sigma.count; ++k) starts[k + 1] += starts[k];
  for (int64_t row = 0; row < rows; ++row) sorted[starts[sigma.index[row]]++] = row;
}

template <bool Gradients>
void density(const DensityJob& job, const Runtime& runtime) {
  const Output outputs[] = {job.d_x, job.d_mean, job.d_sigma};
  const int64_t m = job.m;
  start_sums(outputs);
  if (m <= kMaxLaneMatrix) {
    return reduce_ranges(runtime, job.rows, {grain_for(m * m)}, outputs,
                         [&](int64_t begin, int64_t end, Sink* sinks) {
                           SmallDensity<Gradients>(job, runtime).run(begin, end, sinks);
                         });
  }
  const bool shared = is_shared(job.sigma), indexed = job.sigma.index && job.sigma.count > 1;
  LargeFactor common;
  if (shared && job.rows) common.prepare(job, 0, runtime);
  Buffer<int64_t> sorted;
  if (indexed) sort_by_matrix(job.sigma, job.rows, sorted);
  const auto matrix = [&](int64_t k) { return matrix_of(job.sigma, indexed ? sorted[k] : k); };
  const int64_t grain =
      shared || indexed ? max<int64_t>(512, grain_for(m * m)) : ceil_div(100000, m * m * m);
  reduce_ranges(runtime, job.rows, {grain, false, true}, outputs,
                [&](int64_t begin, int64_t end, Sink* sinks) {
                  LargeDensity<Gradients> kernel(job, runtime);
                  LargeFactor own;
                  for (int64_t first = begin, stop; first < end; first = stop) {
                    for (stop = first + 1;
                         stop < end && ((shared && !indexed) || matrix(stop) == matrix(first));)
                      ++stop;
                    if (!shared) own.prepare(job, matrix(first), runtime);
                    kernel.run(shared ? common : own, sorted, first, stop, sinks);
                  }
                });
}

void density_values(const DensityJob& job, const Runtime& runtime) { density<false>(job, runtime); }
void density_gradients(const DensityJob& job, const Runtime& runtime) {
  density<true>(job, runtime);
}

}  // namespace tmn::TMN_TARGET
