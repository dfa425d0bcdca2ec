// The normal density and its gradients, with lanes across rows.
//
// With sigma = L L', z = L^-1 (x - mean) and a = L^-T z, the log density is -z'z / 2 less a
// constant. Its gradient is a in the mean, and (a a' - sigma^-1) / 2 in sigma (Dolgikh and
// Potanin, lemma "Density function"); in L it is the lower triangle of a z' - L^-T.
#pragma once

#include "api/density.h"
#include "math/normal.h"
#include "problem/covariance.h"
#include "problem/rounding.h"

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

inline bool is_single(const DensityJob& job) {
  return job.sigma.single || came_in_single(job.tolerance);
}

// A density has no digit left at this eigenvalue of the correlations, however many are as small.
inline double singular_eigenvalue(const DensityJob& job) {
  return is_single(job) ? 2 * kSingleUlp : singular_eigenvalue(job.m);
}

// Above this one, `factorise` finds no matrix singular.
inline double safe_eigenvalue(const DensityJob& job) {
  return is_single(job) ? rounded_zero(job.m) : singular_eigenvalue(job.m);
}

inline Fault factorise(const DensityJob& job, int64_t matrix, Square& u, const Runtime& runtime) {
  if (job.is_factor) return inspect_factor(job.sigma, matrix, job.m, u);
  const Fault fault =
      inspect(job.sigma, matrix, job.m, job.tolerance, singular_eigenvalue(job), u, runtime);
  if (fault || !is_single(job)) return fault;
  return has_rounded_zero(job.sigma, matrix, job.m, u) ? kSingular : kSound;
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
