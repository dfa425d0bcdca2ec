// The density for large matrices: blocked substitution, for a run of rows with one matrix.
#pragma once

#include "density/common.h"

namespace tmn::TMN_TARGET {

// A large matrix, factorised for all the rows that use it.
struct LargeFactor {
  Fault fault;
  Square upper, lower;  // U and U' with their signs changed, for substitution by multiply-adds
  Square precision;
  Buffer<double> inverse;
  double constant;

  void prepare(const DensityJob& job, int64_t matrix, const Runtime& runtime) {
    const int64_t m = job.m;
    fault = factorise(job, matrix, upper, runtime);
    if (fault) {
      upper.zeros(m);
      for (int64_t i = 0; i < m; ++i) upper[i][i] = 1;
    }
    if (job.d_sigma.data && !job.is_factor) {
      precision.zeros(m);
      for (int64_t i = 0; i < m; ++i) precision[i][i] = 1;
      divide_by_upper(upper, precision, runtime);
      transpose(precision);
      divide_by_upper(upper, precision, runtime);
    }
    lower.zeros(m);
    inverse.reserve(m);
    constant = -double(m) * kLogSqrt2Pi;
    for (int64_t i = 0; i < m; ++i) {
      inverse[i] = 1 / upper[i][i];
      constant -= log(upper[i][i]);
      for (int64_t j = i; j < m; ++j) {
        upper[i][j] = -upper[i][j];
        lower[j][i] = upper[i][j];
      }
    }
  }
};

template <bool Gradients>
class LargeDensity {
 public:
  LargeDensity(const DensityJob& job, const Runtime& runtime)
      : job_(job), runtime_(runtime), m_(job.m) {
    z_.zeros((Gradients ? kHeld : 1) * step());
    mean_.reserve(m_);
    if (!Gradients) return;
    a_.zeros(kHeld * step());
    weighted_.zeros(kHeld * step());
  }

  void run(const LargeFactor& factor, const int64_t* rows, int64_t begin, int64_t end,
           Sink* sinks) {
    // Rows that sum into one matrix have their products taken a few blocks at a time.
    const bool pooled = Gradients && sinks[kForMatrix] && !is_private(job_.d_sigma);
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
      for (int64_t i = 0; i < m_; ++i) z[i] = select(weight == 0.0, 0, z[i]);
      copy(a, z, m_);
      substitute_back(factor, a);
      for (int64_t i = 0; i < m_; ++i) weighted[i] = weight * a[i];
      sinks[kForX].give(lanes, [&](int64_t i) { return -weighted[i]; });
      sinks[kForCentre].give(lanes, [&](int64_t i) { return weighted[i]; });
      const Broad* right = job_.is_factor ? z_ : a_;
      for (int lane = 0; lane < lanes.count && sinks[kForMatrix] && !pooled; ++lane) {
        sinks[kForMatrix].clear(lanes.row(lane));
        add_sigma(factor, weight[lane], sinks[kForMatrix].block(lanes.row(lane)),
                  [&](int64_t i, int64_t j) { return weighted[i][lane] * right[j][lane]; });
      }
      total_weight += lane_sum(weight);
      filled += pooled;
      if (pooled && (filled == kHeld || first + Broad::kLanes >= end)) {
        add_lower_products<Broad>(products_, weighted_, right, filled, step());
        filled = 0;
      }
    }
    if (!pooled) return;
    add_sigma(factor, total_weight, sinks[kForMatrix].block(rows ? rows[begin] : begin),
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
        rest[r] = rest[r] * factor.inverse[i];
        z[i] = rest[r];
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
          to[i * m_ + j] += 0.5 * (product(i, j) - weight * factor.precision[i][j]);
          to[j * m_ + i] = to[i * m_ + j];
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
  starts.zeros(sigma.count + 1);
  sorted.reserve(rows);
  for (int64_t row = 0; row < rows; ++row) ++starts[sigma.index[row] + 1];
  for (int64_t k = 0; k < sigma.count; ++k) starts[k + 1] += starts[k];
  for (int64_t row = 0; row < rows; ++row) sorted[starts[sigma.index[row]]++] = row;
}

}  // namespace tmn::TMN_TARGET
