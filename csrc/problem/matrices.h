// Whole-matrix operations on covariances, singular ones included: conditioning and square roots.
#pragma once

#include "api/matrices.h"
#include "linalg/sweep.h"
#include "math/elementary.h"
#include "problem/covariance.h"
#include "problem/rounding.h"

namespace tmn::TMN_TARGET {

// A component with less than this share of its variance left has only round-off.
inline double exhausted_share(int64_t m) { return 100 * singular_pivot(m); }

// One matrix of a job.
struct MatrixWork {
  int64_t number;
  bool singular;
  Square& matrix;  // a copy
  double* scratch;
  double* result;
};

// body(job, runtime, work) gives a fault or kSound. A bad matrix's results are NaN.
template <class F>
void for_each_matrix(const MatrixJob& job, const Runtime& runtime, F body) {
  const int64_t m = job.m;
  const Verdicts verdicts(job.sigma, m, job.tolerance, runtime);
  if (!job.result) {
    for (int64_t k = 0; k < job.sigma.count; ++k) {
      if (!is_usable(verdicts.of_row(k))) return report_fault(runtime, k, verdicts.of_row(k));
    }
    return;
  }
  const int64_t grain = ceil_div(100000, m * m * m + 100);
  parallel_ranges(runtime, job.sigma.count, grain, [&](int64_t begin, int64_t end) {
    Square square;
    Buffer<double> scratch(padded(m));
    for (int64_t k = begin; k < end; ++k) {
      double* result = job.result + k * m * m;
      Fault fault = verdicts.of_row(k);
      if (is_usable(fault)) {
        square.zeros(m);
        for (int64_t i = 0; i < m; ++i) {
          for (int64_t j = 0; j <= i; ++j) {
            square[i][j] = symmetric_entry(job.sigma, k, i, j);
            square[j][i] = square[i][j];
          }
        }
        fault = body(job, runtime, MatrixWork{k, fault == kSingular, square, scratch, result});
      }
      if (!fault) continue;
      report_fault(runtime, k, fault);
      fill(result, m * m, kNaN);
      job.summary[k] = kNaN;
    }
  });
}

inline bool given_have_rounded_zero(const MatrixJob& job, int64_t matrix, const Runtime& runtime) {
  Buffer<int64_t> given(job.m);
  int64_t count = 0;
  for (int64_t i = 0; i < job.m; ++i) {
    if (job.given[matrix * job.m + i]) given[count++] = i;
  }
  Square u;
  Buffer<double> inverse_sd(count);
  read_correlation(job.sigma, matrix, given, count, u, inverse_sd, runtime);
  const double one = 1;
  const Matrices unit_variances{.data = &one,
                                .single = false,
                                .count = 1,
                                .stride = 0,
                                .row_stride = 0,
                                .column_stride = 0,
                                .index = nullptr};
  return !(cholesky(u, runtime) > 0) || has_rounded_zero(unit_variances, 0, count, u);
}

inline Fault sweep_matrix(const MatrixJob& job, const Runtime& runtime, const MatrixWork& work) {
  const int64_t m = job.m;
  Square& a = work.matrix;
  const bool* given = job.given + work.number * m;
  const auto exhausted = [&](int64_t i) {
    return work.singular && a[i][i] <= exhausted_share(m) * entry(job.sigma, work.number, i, i);
  };
  // As in `suspect_pivot`. The rows that are swept already hold the regression's coefficients.
  const auto is_round_off = [&](int64_t k) {
    double length = 0;
    for (int64_t j = 0; j < k; ++j) {
      length += given[j] ? a[j][k] * a[j][k] * entry(job.sigma, work.number, j, j) : 0;
    }
    return a[k][k] <= singular_eigenvalue(m) * length;
  };
  job.summary[work.number] = 0;
  Pivots pivots;
  for (int64_t k = 0; k < m; ++k) {
    if (!given[k]) continue;
    if (m > 100) runtime.poll();
    if (exhausted(k) || (work.singular && is_round_off(k)) || !(a[k][k] > 0)) return kSingularGiven;
    job.summary[work.number] += log(a[k][k]);
    pivots.add(a[k][k] / entry(job.sigma, work.number, k, k));
    sweep_component(a, k, work.scratch);
  }
  if (came_in_single(job.tolerance) && pivots.are_suspect() &&
      given_have_rounded_zero(job, work.number, runtime)) {
    return kSingularGiven;
  }
  // Round-off must not leave a negative variance, or a correlation above 1.
  double* sd = work.scratch;
  for (int64_t i = 0; i < m; ++i) {
    if (!given[i]) sd[i] = exhausted(i) || a[i][i] < 0 ? 0 : sqrt(a[i][i]);
  }
  for (int64_t i = 0; i < m; ++i) {
    for (int64_t j = 0; j < m; ++j) {
      const double limit = given[i] || given[j] ? kInf : sd[i] * sd[j] * (1 + 1e-15);
      work.result[i * m + j] = clamp(a[i][j], -limit, limit);
    }
  }
  return kSound;
}

// The component with the greatest share of its variance left, or -1 if none has any.
inline int64_t least_explained(const MatrixJob& job, const MatrixWork& work) {
  int64_t best = -1;
  double most = exhausted_share(job.m);
  for (int64_t i = 0; i < job.m; ++i) {
    const double left = work.matrix[i][i] / entry(job.sigma, work.number, i, i);
    if (!(left > most)) continue;
    most = left;
    best = i;
  }
  return best;
}

inline Fault root_of_matrix(const MatrixJob& job, const Runtime& runtime, const MatrixWork& work) {
  const int64_t m = job.m;
  job.summary[work.number] = work.singular;
  fill(work.result, m * m, 0.0);
  if (!work.singular) {
    cholesky(work.matrix, runtime);
    for (int64_t i = 0; i < m; ++i) {
      for (int64_t j = 0; j <= i; ++j) work.result[i * m + j] = work.matrix[j][i];
    }
    return kSound;
  }
  for (int64_t step = 0; step < m; ++step) {
    if (m > 100) runtime.poll();
    const int64_t pivot = least_explained(job, work);
    if (pivot < 0) break;
    remove_component(work.matrix, pivot, work.scratch);
    for (int64_t i = 0; i < m; ++i) work.result[i * m + step] = work.scratch[i];
  }
  return kSound;
}

}  // namespace tmn::TMN_TARGET
