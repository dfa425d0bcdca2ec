// The incomplete beta function in log space, on Taylor series and so with its derivatives:
//
//   I_x(a, b) = integral from 0 to x of t^(a - 1) (1 - t)^(b - 1) dt / B(a, b).
//
// The incomplete gamma function is its limit for large b, which these formulas reach without loss.
// With y = 1 - x, they share the density K = x^a y^b / B(a, b) of the log odds.
//
//   K            Loader (2000), "Fast and accurate computation of binomial probabilities"
//   a below 1e-3 the power series, DLMF 8.17.7, so that 1 - I keeps its digits
//   a, b large   Gauss-Legendre in the log odds, near the mean, where the fraction would be slow
//   otherwise    the continued fraction of DiDonato and Morris (1992), ACM TOMS 18(3)
#pragma once

#include "math/legendre.h"
#include "math/normal.h"
#include "math/taylor.h"

namespace tmn::TMN_TARGET {

// A probability x and y = 1 - x, each to full relative accuracy.
template <int Order>
struct Chance {
  using T = Taylor<Order>;
  T x, y, log_x, log_y;

  // For odds x / y up to 1. They may have underflowed.
  static Chance of_odds(const T& odds, const T& log_odds) {
    const T y = inverse(odds + 1.0), log_y = -log1p(odds);
    return {odds * y, y, log_odds + log_y, log_y};
  }
  static TMN_OUTLINE Chance of_logit(const T& logit) {
    const M likely = logit.value() > 0.0;
    const T log_odds = select(likely, -logit, logit);
    return of_odds(exp(log_odds), log_odds).swapped(likely);
  }
  TMN_OUTLINE Chance swapped(M where) const {
    return {select(where, y, x), select(where, x, y), select(where, log_y, log_x),
            select(where, log_x, log_y)};
  }
};

// Whether I_x(a, b) is the tail to compute; otherwise it is I_y(b, a) = 1 - I_x(a, b). The switch
// lies a little beyond the mean, where the two fractions take about as many terms.
TMN_INLINE M is_lower_tail(V a, V b, V x, V y) {
  return a * y - b * x > 2.0 * (a - b) / (a + b + 4.0);
}

// Both logarithms are right to about 1e-12 of their size, where is_lower_tail() holds.
template <int Order>
class IncompleteBeta {
 public:
  using T = Taylor<Order>;
  T log_density, log_tail;  // of K and of I_x(a, b)

  TMN_OUTLINE IncompleteBeta(const T& a, const T& b, const Chance<Order>& p, M active)
      : a_(a), b_(b), sum_(a + b), gap_(a * p.y - b * p.x), p_(p) {
    log_density = loader();
    log_tail = log_density;
    const V variance = sum_.value() * p.x.value() * p.y.value();
    const M tiny = active & (a.value() < kTinyShape);
    const M central = active & (variance > kLargeVariance) &
                      (gap_.value() * gap_.value() < kCentralSds * kCentralSds * variance);
    const M usual = active & ~tiny & ~central;
    if (any(usual)) log_tail = log_density - log(fraction(usual));
    if (any(central)) log_tail = select(central, log_density + log(quadrature(variance)), log_tail);
    if (any(tiny)) log_tail = select(tiny, log_series(), log_tail);
  }

 private:
  // 1 - I is about a, so above kTinyShape its round-off is below 1e-9 of itself.
  static constexpr double kTinyShape = 1e-3;
  // Outside these, the fraction took at most 52 terms on 20,000 random arguments.
  static constexpr double kLargeVariance = 250, kCentralSds = 4;
  static constexpr int kMostTerms = 400, kSeriesTerms = 64;
  // From here on, seven terms of Stirling's series are right to 1e-15.
  static constexpr int kStirlingStart = 8;

  // log Gamma(z) - z log z + z - log sqrt(2 pi): what is left of it beside a deviance.
  static TMN_OUTLINE T gamma_rest(const T& z, const T& log_z) {
    constexpr double kStirling[] = {1. / 12,   -1. / 360,      1. / 1260, -1. / 1680,
                                    1. / 1188, -691. / 360360, 1. / 156};
    const M small = z.value() < kStirlingStart;
    const T shifted = select(small, z + kStirlingStart, z), step = inverse(shifted);
    const T series = step * polynomial(step * step, kStirling);
    const T large = series - log_z * 0.5;
    if (!any(small)) return large;
    T product = z + 1.0;
    for (int k = 2; k < kStirlingStart; ++k) product = product * (z + k);
    const T recurred = (shifted - 0.5) * log(shifted) - log(product) - (z + 1.0) * log_z;
    return select(small, series + (recurred - kStirlingStart), large);
  }

  // z log(z / (z + excess)) + excess, given log((z + excess) / z).
  static TMN_OUTLINE T deviance(const T& z, const T& excess, const T& log_ratio) {
    const T direct = excess - z * log_ratio;
    const M near = abs(excess.value()) < 0.2 * z.value();
    if (!any(near)) return direct;
    constexpr double kAtanh[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9,
                                 2. / 11, 2. / 13, 2. / 15, 2. / 17};
    const T v = excess * inverse(z * 2.0 + excess), square = v * v;
    return select(near, v * (excess - z * square * polynomial(square, kAtanh)), direct);
  }

  T loader() const {
    const T log_a = log(a_), log_b = log(b_), log_sum = log(sum_);
    const T rests = gamma_rest(sum_, log_sum) - gamma_rest(a_, log_a) - gamma_rest(b_, log_b);
    return rests - kLogSqrt2Pi - deviance(a_, -gap_, p_.log_x + (log_sum - log_a)) -
           deviance(b_, gap_, p_.log_y + (log_sum - log_b));
  }

  // K / I by Steed's method. Each lane stops when its value and its derivatives have converged.
  TMN_OUTLINE T fraction(M active) const {
    const T rise = p_.y + 1.0;
    T step = inverse(a_ + 1.0), share = a_ * step;
    T total = share * (gap_ + 1.0), ratio = 0.0, change = 0.0;
    for (int m = 1; m <= kMostTerms && any(active); ++m) {
      const T middle = (b_ - m) * p_.x * double(m), run = p_.x * step;
      const T numerator = share * ((sum_ + (m - 1)) * run) * middle;
      const T lead = middle * step + m;
      step = inverse(a_ + (2 * m + 1));
      share = (a_ + m) * step;
      const T denominator = lead + share * (rise * double(m) + gap_ + 1.0);
      const T carried = numerator * ratio;
      ratio = inverse(denominator + carried);
      change = (m == 1 ? numerator : -(carried * change)) * ratio;
      total = select(active, total + change, total);
      M moving = abs(change.c[0]) > 3e-16 * abs(total.c[0]);
      for (int k = 1; k < T::kSize; ++k) {
        moving = moving | (abs(change.c[k]) > 1e-13 * abs(total.c[k]));
      }
      active = active & moving;
    }
    return total;
  }

  // I / K = integral over s > 0 of exp(-gap s) (y exp(x s) + x exp(-y s))^-(a + b). The bracket is
  // 1 + O(s^2), so it is summed as a power series.
  TMN_OUTLINE T quadrature(V variance) const {
    constexpr int kTerms = 15, kLevel = level_of(32);
    constexpr double kReachInSds = 10;
    T coefficients[kTerms], first = p_.y * p_.x, second = -first;
    for (int k = 0; k < kTerms; ++k) {
      first = first * p_.x * (1.0 / (k + 2));
      second = second * p_.y * (-1.0 / (k + 2));
      coefficients[k] = first + second;
    }
    const V reach = kReachInSds / sqrt(variance);
    T total = 0.0;
    for (int node = 0; node < tables::kLegendreSizes[kLevel]; ++node) {
      const V s = reach * kLegendre.nodes[node][kLevel];
      T series = 0.0;
      for (int k = kTerms - 1; k >= 0; --k) series = series * s + coefficients[k];
      total = total +
              exp(-(gap_ * s + sum_ * log1p(series * (s * s)))) * kLegendre.weights[node][kLevel];
    }
    return total * reach;
  }

  // log Gamma(z + a) - log Gamma(z), relative to a tiny a.
  TMN_OUTLINE T log_gamma_step(const T& z) const {
    constexpr double kStirlingSlope[] = {-1. / 12,  1. / 120,     -1. / 252, 1. / 240,
                                         -1. / 132, 691. / 32760, -1. / 12};
    const T shifted = z + kStirlingStart, step = inverse(shifted + a_ * 0.5), square = step * step;
    T total = (shifted - 0.5) * log1p(a_ * inverse(shifted)) +
              a_ * (log(shifted + a_) - 1.0 + square * polynomial(square, kStirlingSlope));
    for (int k = 0; k < kStirlingStart; ++k) total = total - log1p(a_ * inverse(z + k));
    return total;
  }

  // I = x^a / (a B(a, b)) (1 + a sum over j > 0 of (1 - b)_j x^j / (j! (a + j))).
  TMN_OUTLINE T log_series() const {
    T term = 1.0, total = 0.0;
    for (int j = 1; j <= kSeriesTerms; ++j) {
      term = term * ((b_ - j) * p_.x) * (-1.0 / j);
      total = total + term * inverse(a_ + j);
    }
    return a_ * p_.log_x + (log_gamma_step(b_) - log_gamma_step(1.0)) + log1p(a_ * total);
  }

  const T a_, b_, sum_;
  const T gap_;  // a + b times the distance from x up to the mean
  const Chance<Order> p_;
};

}  // namespace tmn::TMN_TARGET
