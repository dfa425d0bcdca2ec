// The normal density and its gradients, with lanes across rows.
//
// With sigma = L L', z = L^-1 (x - mean) and a = L^-T z, the log density is -z'z / 2 less a
// constant. Its gradient is a in the mean, and (a a' - sigma^-1) / 2 in sigma (Dolgikh and
// Potanin, lemma "Density function"); in L it is the lower triangle of a z' - L^-T.
#pragma once

#include "api/density.h"
#include "math/normal.h"
#include "problem/covariance.h"

namespace tmn::TMN_TARGET {

enum DensityOutput { kForX, kForCentre, kForMatrix };

TMN_INLINE Fault inspect_factor(const Matrices& factor, int64_t matrix, int64_t m, Square& u) {
  bool finite = true, positive = true;
  u.zeros(m);
  for (int64_t i = 0; i < m; ++i) {
    for (int64_t j = 0; j <= i; ++j) {
      u[j][i] = entry(factor, matrix, i, j);
      finite &= is_finite(u[j][i]);
    }
    positive &= u[i][i] > 0;
  }
  return !finite ? kSigmaNotFinite : positive ? kSound : kSingular;
}

// A density has no digit left at this eigenvalue of the correlations. The tests find singular
// sample covariances below it, in either precision.
inline double singular_eigenvalue(const DensityJob& job) {
  return job.sigma.single ? 2 * 0x1p-23 : singular_eigenvalue(job.m);
}

inline Fault factorise(const DensityJob& job, int64_t matrix, Square& u, const Runtime& runtime) {
  return job.is_factor ? inspect_factor(job.sigma, matrix, job.m, u)
                       : inspect(job.sigma, matrix, job.m, job.tolerance, singular_eigenvalue(job),
                                 u, runtime);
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

}  // namespace tmn::TMN_TARGET
