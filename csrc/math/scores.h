// The normal scores Phi^-1(F(x)) of gamma, beta and count laws, from the nearer tail in log
// space. With p the probability of a success (DLMF 8.17.5 and 8.17.24):
//
//   binomial of n trials            P(X > k) = I_p(k + 1, n - k)
//   negative binomial, r failures   P(X > k) = I_p(k + 1, r)
//   Poisson                         the negative binomial with a huge r and odds of rate / r
//   gamma of shape a                P(X < x) = I_p(a, r), with a huge r and odds of x / r
#pragma once

#include "math/beta.h"

namespace tmn::TMN_TARGET {

// The scores of P(X < x) and of P(X <= x), and the log of the mass at x. For the gamma, that is
// the density of log x.
template <int Order>
struct Scores {
  Taylor<Order> low, high, log_mass;
};

// Phi^-1(exp(log_p)), for any log_p <= 0.
template <int Order>
TMN_OUTLINE Taylor<Order> score_of(const Taylor<Order>& log_p) {
  using T = Taylor<Order>;
  const M likely = log_p.value() > -kLn2;
  T log_tail = log_p;
  if (any(likely)) {
    const T rest = (-exp(log_p)).with_value(one_minus_exp_neg(max(-log_p.value(), V(0))));
    log_tail = select(likely, log(rest), log_p);
  }
  // In w = log_tail, the score has z' = R and R' = (1 + z R) R, where R is Mills' ratio.
  V z[Order + 1], ratio[Order + 1], bend[Order + 1];
  z[0] = select(is_nan(log_tail.value()), kNaN, log_quantile(min(log_tail.value(), V(-kLn2))));
  if constexpr (Order > 0) {
    ratio[0] = select(z[0] > -1e25, scaled_tail(-z[0]) * (1 / kInvSqrt2Pi), -1.0 / z[0]);
  }
  for (int k = 0; k < Order; ++k) {
    z[k + 1] = ratio[k] * (1.0 / (k + 1));
    bend[k] = k == 0;
    for (int j = 0; j <= k; ++j) bend[k] = fma(z[j], ratio[k - j], bend[k]);
    ratio[k + 1] = 0;
    for (int j = 0; j <= k; ++j) ratio[k + 1] += bend[j] * ratio[k - j] * (1.0 / (k + 1));
  }
  const T score = log_tail.through(z[0], 1, [&](int k) { return z[k]; });
  return select(likely, -score, score);
}

// The limit of many failures, in which the odds are exp(log_x) / size.
template <int Order>
struct GammaLimit {
  V size;
  Chance<Order> chance;
  M overflows;  // x is beyond every size

  GammaLimit(V shape, const Taylor<Order>& log_x) : overflows(log_x.value() > kLargestLog) {
    const Taylor<Order> x = exp(log_x);
    size = 0x1p60 * (max(shape, x.value()) + 1.0);
    chance = Chance<Order>::of_odds(x * (1.0 / size), log_x - log(size));
  }

 private:
  static constexpr double kLargestLog = 665;
};

template <int Order>
Scores<Order> gamma_scores(const Taylor<Order>& shape, const Taylor<Order>& log_x) {
  using T = Taylor<Order>;
  const GammaLimit<Order> limit(shape.value(), log_x);
  const Chance<Order>& p = limit.chance;
  const M left = is_lower_tail(shape.value(), limit.size, p.x.value(), p.y.value());
  const M remote = limit.overflows | (log_x.value() == -kInf);
  const IncompleteBeta<Order> beta(select(left, shape, T(limit.size)),
                                   select(left, T(limit.size), shape), p.swapped(~left), ~remote);
  const T tail_score = score_of(beta.log_tail);
  const T score = select(remote, T(log_x.value() * kInf), select(left, tail_score, -tail_score));
  return {score, score, select(remote, T(-kInf), beta.log_density)};
}

// For the logit of a beta variable.
template <int Order>
Scores<Order> beta_scores(V logit, const Taylor<Order>& a, const Taylor<Order>& b) {
  const Chance<Order> p = Chance<Order>::of_logit(logit);
  const M left = is_lower_tail(a.value(), b.value(), p.x.value(), p.y.value());
  const IncompleteBeta<Order> beta(select(left, a, b), select(left, b, a), p.swapped(~left),
                                   V::first_lanes(kLanes));
  const Taylor<Order> tail_score = score_of(beta.log_tail);
  const Taylor<Order> score = select(left, tail_score, -tail_score);
  return {score, score, beta.log_density};
}

enum class Size { kTrials, kFailures };

// All the mass is at `place`.
template <int Order>
Scores<Order> with_point_mass(const Scores<Order>& scores, M where, V k, V place) {
  if (!any(where)) return scores;
  using T = Taylor<Order>;
  return {select(where, T(select(k > place, V(kInf), V(-kInf))), scores.low),
          select(where, T(select(k < place, V(-kInf), V(kInf))), scores.high),
          select(where, T(select(k == place, V(0), V(-kInf))), scores.log_mass)};
}

// One tail is an incomplete beta function, and the other limit's adds the mass at k to it. So the
// two scores share their error, and a narrow interval keeps its width.
template <int Order>
TMN_OUTLINE Scores<Order> count_scores(V k, const Taylor<Order>& size, Size kind,
                                       const Chance<Order>& p) {
  using T = Taylor<Order>;
  const bool trials = kind == Size::kTrials;
  const T others = trials ? size - k : size;
  const M right = is_lower_tail(k + 1.0, others.value(), p.x.value(), p.y.value());
  const M first = k == 0.0, last = others.value() == 0.0;
  const M at_end = (right & last) | (~right & first);
  const M never = (p.log_x.value() == -kInf) | (size.value() == 0.0),
          always = p.log_y.value() == -kInf;

  T log_tail = -kInf, log_mass = size * select(right, p.log_x, p.log_y), log_both = log_mass;
  const M inner = ~(at_end | never | always);
  if (any(inner)) {
    const IncompleteBeta<Order> beta(select(right, T(k + 1.0), others + double(trials)),
                                     select(right, others, T(k)), p.swapped(~right), inner);
    const T divisor = select(right, trials ? others : others + k, T(k));
    const T log_chance = select(right, p.log_x, trials ? p.log_y : T(0.0));
    log_mass = select(inner, beta.log_density - log(divisor) - log_chance, log_mass);
    log_tail = select(inner, beta.log_tail, log_tail);
    const M mostly_tail = log_tail.value() > log_mass.value();
    const T larger = select(mostly_tail, log_tail, log_mass);
    const T smaller = select(mostly_tail, log_mass, log_tail);
    log_both = select(inner, larger + log1p(exp(smaller - larger)), log_mass);
  }
  const T outer = score_of(log_tail), both = score_of(log_both);
  const Scores<Order> scores{select(first, T(-kInf), select(right, -both, outer)),
                             select(last, T(kInf), select(right, -outer, both)), log_mass};
  const V place = select(never, V(0), trials ? size.value() : V(kInf));
  return with_point_mass(scores, never | always, k, place);
}

template <int Order>
Scores<Order> poisson_scores(V k, const Taylor<Order>& log_rate) {
  const GammaLimit<Order> limit(k, log_rate);
  const Scores<Order> scores = count_scores<Order>(k, limit.size, Size::kFailures, limit.chance);
  return with_point_mass(scores, limit.overflows, k, kInf);
}

}  // namespace tmn::TMN_TARGET
