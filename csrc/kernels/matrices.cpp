// Whole-matrix operations on covariances, singular ones included: conditioning and square roots.
#include "math/elementary.h"
#include "problem/covariance.h"

namespace tmn::TMN_TARGET {

// body(matrix, is singular, a copy, scratch, result) gives a fault or kSound; a bad matrix's
// results are NaN.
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
  parallel_ranges(runtime, job.sigma.count, ceil_div(100000, m * m * m + 100),
                  [&](int64_t begin, int64_t end) {
                    Square square;
                    Buffer<double> column(padded(m));
                    for (int64_t k = begin; k < end; ++k) {
                      double* result = job.result + k * m * m;
                      Fault fault = verdicts.of_row(k);
                      if (is_usable(fault)) {
                        square.zeros(m);
                        for (int64_t i = 0; i < m; ++i) {
                          for (int64_t j = 0; j <= i; ++j)
                            square[i][j] = square[j][i] = symmetric_entry(job.sigma, k, i, j);
                        }
                        fault = body(k, fault == kSingular, square, column, result);
                      }
                      if (!fault) continue;
                      report_fault(runtime, k, fault);
                      fill(result, m * m, kNaN);
                      job.summary[k] = kNaN;
                    }
                  });
}

// Subtracts the part that component k explains; leaves column k over its sd in `scaled`.
inline void remove_component(Square& a, int64_t k, double* scaled) {
  const double inverse_sd = 1 / sqrt(a[k][k]);
  for (int64_t i = 0; i < padded(a.size); ++i) scaled[i] = a[k][i] * inverse_sd;
  for (int64_t i = 0; i < a.size; ++i) {
    const double weight = -scaled[i];
    add_rows(a[i], scaled, 0, &weight, 0, 1, 0, a.size);
  }
}

// The sweep operator (Goodnight 1979) on the given components g, leaving the others d. The result
// holds -inverse(S_gg), the regression S_dg inverse(S_gg), and the conditional covariance; the
// summary is log det S_gg.
void sweep(const MatrixJob& job, const Runtime& runtime) {
  const int64_t m = job.m;
  for_each_matrix(
      job, runtime, [&](int64_t matrix, bool singular, Square& a, double* scaled, double* result) {
        const bool* given = job.given + matrix * m;
        const auto exhausted = [&](int64_t i) {
          return singular && a[i][i] <= 100 * singular_pivot(m) * entry(job.sigma, matrix, i, i);
        };
        job.summary[matrix] = 0;
        for (int64_t k = 0; k < m; ++k) {
          if (!given[k]) continue;
          if (m > 100) runtime.poll();
          const double pivot = a[k][k];
          if (exhausted(k) || !(pivot > 0)) return kSingularGiven;
          job.summary[matrix] += log(pivot);
          remove_component(a, k, scaled);
          const double inverse_sd = 1 / sqrt(pivot);
          for (int64_t i = 0; i < m; ++i) a[i][k] = a[k][i] = scaled[i] * inverse_sd;
          a[k][k] = -1 / pivot;
        }
        // Round-off must not leave a negative variance, or a correlation above 1.
        for (int64_t i = 0; i < m; ++i) {
          if (!given[i]) scaled[i] = exhausted(i) || a[i][i] < 0 ? 0 : sqrt(a[i][i]);
        }
        for (int64_t i = 0; i < m; ++i) {
          for (int64_t j = 0; j < m; ++j) {
            const double limit = given[i] || given[j] ? kInf : scaled[i] * scaled[j] * (1 + 1e-15);
            result[i * m + j] = clamp(a[i][j], -limit, limit);
          }
        }
        return kSound;
      });
}

// F with F F' = sigma: the Cholesky factor, with a summary of 0; or for a singular matrix a
// pivoted factor, with a summary of 1.
void square_root(const MatrixJob& job, const Runtime& runtime) {
  const int64_t m = job.m;
  for_each_matrix(job, runtime,
                  [&](int64_t matrix, bool singular, Square& a, double* scaled, double* result) {
                    job.summary[matrix] = singular;
                    fill(result, m * m, 0.0);
                    if (!singular) {
                      cholesky(a, runtime);
                      for (int64_t i = 0; i < m; ++i) {
                        for (int64_t j = 0; j <= i; ++j) result[i * m + j] = a[j][i];
                      }
                    }
                    for (int64_t step = 0; step < m && singular; ++step) {
                      if (m > 100) runtime.poll();
                      int64_t pivot = -1;
                      double most = 100 * singular_pivot(m);
                      for (int64_t i = 0; i < m; ++i) {
                        const double left = a[i][i] / entry(job.sigma, matrix, i, i);
                        if (left > most) most = left, pivot = i;
                      }
                      if (pivot < 0) break;
                      remove_component(a, pivot, scaled);
                      for (int64_t i = 0; i < m; ++i) result[i * m + step] = scaled[i];
                    }
                    return kSound;
                  });
}

}  // namespace tmn::TMN_TARGET
