// The learnable matrices, and their gradients.
//
// Row i of a unit lower triangle, scaled to length 1, is f_i. With s = exp(log_sd),
//   S_ii = s_i^2,   S_ij = (1 - shrinkage) s_i s_j f_i . f_j.
// For a cotangent C, let G = C + C' and g_i = (1 - shrinkage) sum over j != i of G_ij s_i s_j f_j.
// The gradient for row i of the triangle is f_ii (g_i - (g_i . f_i) f_i), and that for log_sd_i is
// g_i . f_i + G_ii s_i^2.
#include "api/layers.h"
#include "linalg/dense.h"
#include "math/elementary.h"

namespace tmn::TMN_TARGET {
namespace {

// Where row i starts in below_diagonal.
int64_t row_start(int64_t i) { return i * (i - 1) / 2; }

struct Parameters {
  Square factor;
  Buffer<double> sd;

  explicit Parameters(const LearnableJob& job) : sd(job.m) {
    factor.zeros(job.m);
    for (int64_t i = 0; i < job.m; ++i) {
      const Slim log_sd = entry(job.log_sd, 0, i);
      sd[i] = select(is_nan(log_sd), kNaN, exp_full(log_sd))[0];
      double* row = factor[i];
      row[i] = 1;
      double largest = 1;
      for (int64_t j = 0; j < i; ++j) {
        row[j] = entry(job.below_diagonal, 0, row_start(i) + j);
        largest = max(largest, abs(row[j]));
      }
      // Without this the squares could overflow.
      for (int64_t j = 0; j <= i; ++j) row[j] /= largest;
      const double length = sqrt(dot(row, row, i + 1));
      for (int64_t j = 0; j <= i; ++j) row[j] /= length;
    }
  }

  double scale(const LearnableJob& job, int64_t i, int64_t j) const {
    return (1 - job.shrinkage) * (sd[i] * sd[j]);
  }
};

void put(const LearnableJob& job, void* result, int64_t place, double value) {
  if (job.below_diagonal.single) {
    static_cast<float*>(result)[place] = float(value);
  } else {
    static_cast<double*>(result)[place] = value;
  }
}

}  // namespace

void learnable_matrix(const LearnableJob& job, const Runtime&) {
  const Parameters p(job);
  for (int64_t i = 0; i < job.m; ++i) {
    put(job, job.matrix, i * job.m + i, p.sd[i] * p.sd[i]);
    for (int64_t j = 0; j < i; ++j) {
      const double covariance = p.scale(job, i, j) * dot(p.factor[i], p.factor[j], j + 1);
      put(job, job.matrix, i * job.m + j, covariance);
      put(job, job.matrix, j * job.m + i, covariance);
    }
  }
}

void learnable_gradients(const LearnableJob& job, const Runtime&) {
  const Parameters p(job);
  Buffer<double> weights(job.m), g;
  for (int64_t i = 0; i < job.m; ++i) {
    for (int64_t j = 0; j < job.m; ++j) {
      weights[j] = p.scale(job, i, j) * (entry(job.cotangent, i, j) + entry(job.cotangent, j, i));
    }
    weights[i] = 0;
    add_rows(g.zeros(padded(job.m)), p.factor[0], p.factor.stride, weights, 1, job.m, 0, i + 1);
    const double* f = p.factor[i];
    const double along = dot(g, f, i + 1);
    for (int64_t j = 0; j < i; ++j) {
      put(job, job.d_below_diagonal, row_start(i) + j, f[i] * (g[j] - along * f[j]));
    }
    if (!job.d_log_sd) continue;
    put(job, job.d_log_sd, i, along + 2 * entry(job.cotangent, i, i) * p.sd[i] * p.sd[i]);
  }
}

}  // namespace tmn::TMN_TARGET
