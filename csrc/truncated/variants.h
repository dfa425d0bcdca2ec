// A row's density times exp(t f), for a form f = x' A x + 2 b' x + c, is another truncated normal,
// with the precision r^-1 - 2 t A. So a central difference of any smooth rule gives its response.
#pragma once

#include "linalg/cholesky.h"
#include "truncated/forms.h"
#include "truncated/response.h"

namespace tmn::TMN_TARGET {

// A normal distribution in the standard units of a row, confined to that row's box.
struct Variant {
  Problem problem;
  Buffer<double> mean, sd;
  Gradient gradient;
};

// The moments from the derivatives of P in the mean (Tallis 1961), which this overwrites:
//
//   E[x] = r shift,   E[x x'] = r + r second r.
inline void find_moments(const Square& r, Gradient& gradient, Response& out,
                         const Runtime& runtime) {
  const int64_t size = r.size;
  for (int64_t i = 0; i < size; ++i) {
    const double weight = -gradient.shift[i];
    for (int64_t j = 0; j < size; ++j) gradient.second[i][j] += weight * gradient.shift[j];
  }
  sandwich(r, gradient.second, out.covariance, runtime);
  out.zeros(size);
  for (int64_t i = 0; i < size; ++i) {
    out.mean[i] = dot(r[i], gradient.shift, size);
    for (int64_t j = 0; j < size; ++j) out.covariance[i][j] = r[i][j] + gradient.second[i][j];
  }
}

class Variants {
 public:
  Variant sides[2];

  void prepare(const Perturbation& f, const Runtime& runtime) {
    const int64_t size = f.size();
    const Square& r = f.row->problem().r;
    Buffer<double> pull(size);  // b
    for (int64_t i = 0; i < size; ++i) {
      pull[i] = f.slope[i] - dot(f.quadratic[i], f.moments.mean, size) -
                dot(f.quadratic[i], f.centre->mode, size);
    }
    moved_.covariance.assign(f.quadratic, runtime);
    sandwich(r, moved_.covariance, scratch_, runtime);
    double variance = 0;  // half that of f, before truncation
    for (int64_t i = 0; i < size; ++i) {
      variance += dot(moved_.covariance[i], f.quadratic[i], size);
      variance += 2 * pull[i] * dot(r[i], pull, size);
    }
    step_ = variance > 0 ? truncated_tuning::kPropagatedStep / sqrt(variance) : 0;
    for (int side = 0; side < 2; ++side) tilt(f, side ? -step_ : step_, pull, sides[side], runtime);
  }

  // From the gradients that a rule has left in the sides.
  void respond(Response& out, const Runtime& runtime) {
    const int64_t size = sides[0].problem.size();
    out.zeros(size);
    for (int side = 0; side < 2 && step_ > 0; ++side) {
      Variant& v = sides[side];
      find_moments(v.problem.r, v.gradient, moved_, runtime);
      for (int64_t i = 0; i < size; ++i) {
        moved_.mean[i] = fma(moved_.mean[i], v.sd[i], v.mean[i]);
        for (int64_t j = 0; j < size; ++j) moved_.covariance[i][j] *= v.sd[i] * v.sd[j];
      }
      out.add((side ? -0.5 : 0.5) / step_, moved_);
    }
  }

 private:
  void tilt(const Perturbation& f, double t, const double* pull, Variant& to,
            const Runtime& runtime) {
    const int64_t size = f.size();
    Square& r = to.problem.r;
    r.assign(f.centre->precision.matrix, runtime);
    add_multiple(r, -2 * t, f.quadratic);
    cholesky(r, runtime);
    invert_from_cholesky(r, scratch_, runtime);
    to.mean.reserve(size);
    to.sd.reserve(size);
    to.problem.x.resize(size);
    for (int64_t i = 0; i < size; ++i) {
      const double mean = to.mean[i] = 2 * t * dot(r[i], pull, size), sd = to.sd[i] = sqrt(r[i][i]);
      const Interval<double> x = f.row->problem().x.get(i);
      to.problem.x.set(i, {(x.low - mean) / sd, (x.high - mean) / sd, x.width / sd});
    }
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t j = 0; j < size; ++j) r[i][j] = i == j ? 1 : r[i][j] / (to.sd[i] * to.sd[j]);
    }
    to.problem.renew();
  }

  double step_ = 0;
  Response moved_;
  Square scratch_;
};

}  // namespace tmn::TMN_TARGET
