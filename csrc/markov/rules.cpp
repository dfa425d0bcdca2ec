// The tables are made by the compiler.
#include "markov/rules.h"

namespace tmn::TMN_TARGET::markov {
namespace {

// For 0 <= x <= pi.
constexpr double constant_cosine(double x) {
  const long double y = 1.57079632679489661923L - x;
  long double term = y, sum = y;
  for (int k = 1; k < 14; ++k) {
    term *= -y * y / (2 * k * (2 * k + 1));
    sum += term;
  }
  return double(sum);
}

// The rule of n nodes has the ends and the roots of P'[n - 1], with the weights
// 1 / (n (n - 1) P[n - 1]^2) (Abramowitz and Stegun 1964, 25.4.32).
constexpr LobattoRule lobatto_rule(int n) {
  LobattoRule rule{};
  auto& [nodes, weights] = rule;
  for (int k = 0; k < n / 2; ++k) {
    long double x = k ? constant_cosine(kPi * (k + 0.25) / (n - 0.5)) : 1, last = 1;
    for (int round = 0; round < 5; ++round) {
      long double before = 1;
      last = x;
      for (int j = 2; j < n; ++j) {
        const long double next = ((2 * j - 1) * x * last - (j - 1) * before) / j;
        before = last;
        last = next;
      }
      x -= (x * last - before) / (n * last);
    }
    nodes[k] = double((1 - x) / 2);
    nodes[n - 1 - k] = double((1 + x) / 2);
    weights[k] = double(1 / (n * (n - 1) * last * last));
    weights[n - 1 - k] = weights[k];
  }
  return rule;
}

constexpr ChebyshevRule chebyshev_rule() {
  ChebyshevRule rule{};
  auto& [nodes, transform] = rule;
  constexpr int kLast = kTerms - 1;
  for (int j = 0; j < kTerms; ++j) {
    nodes[j] = j == 0 ? 0 : j == kLast ? 1 : (1 - constant_cosine(kPi * j / kLast)) / 2;
    for (int k = 0; k < kTerms; ++k) {
      const int turn = k * (kLast - j) % (2 * kLast);
      const double cosine = constant_cosine(kPi * (turn > kLast ? 2 * kLast - turn : turn) / kLast);
      transform[j][k] = cosine * 2 / kLast * (j % kLast ? 1 : 0.5) * (k % kLast ? 1 : 0.5);
    }
  }
  return rule;
}

}  // namespace

constexpr LobattoRule kLobatto[] = {lobatto_rule(8),  lobatto_rule(16), lobatto_rule(24),
                                    lobatto_rule(32), lobatto_rule(40), lobatto_rule(48),
                                    lobatto_rule(56), lobatto_rule(64)};
constexpr ChebyshevRule kChebyshev = chebyshev_rule();

}  // namespace tmn::TMN_TARGET::markov
