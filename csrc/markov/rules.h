// Gauss-Lobatto rules and Chebyshev interpolation on [0, 1]. Both have nodes on the ends, so no
// edge of a log-concave function can hide from them.
#pragma once

#include "math/elementary.h"

namespace tmn::TMN_TARGET::markov {

constexpr int kRuleStep = 8, kLargestRule = 64;

struct alignas(64) LobattoRule {
  double nodes[kLargestRule], weights[kLargestRule];
};
extern const LobattoRule kLobatto[kLargestRule / kRuleStep];

// For a multiple of kRuleStep.
inline const LobattoRule& lobatto(int n) { return kLobatto[n / kRuleStep - 1]; }

constexpr int kTerms = 16;

// Coefficient k, of T[k](2 x - 1), is the sum over j of transform[j][k] times the value at node j
// (Trefethen 2013, chapter 3).
struct alignas(64) ChebyshevRule {
  double nodes[kTerms], transform[kTerms][kTerms];
};
extern const ChebyshevRule kChebyshev;

// A polynomial on [0, 1], by its Chebyshev coefficients.
struct Series {
  double terms[kTerms];

  // Through values[j] - origin at node j.
  static Series through(const double* values, double origin) {
    Series result;
    for (int k = 0; k < kTerms; k += Slim::kLanes) {
      Slim sum = 0;
      for (int j = 0; j < kTerms; ++j) {
        sum = fma(Slim::load(kChebyshev.transform[j] + k), Slim(values[j] - origin), sum);
      }
      sum.store(result.terms + k);
    }
    return result;
  }

  // Adds mass * T[k](place) to moments[k]: the derivatives in the terms of mass times the value.
  static TMN_INLINE void add_moments(Slim place, Slim mass, Slim* moments) {
    const Slim twice = fma(place, Slim(4), Slim(-2));
    Slim before = mass, now = before * (0.5 * twice);
    moments[0] += before;
    TMN_UNROLL for (int k = 1; k < kTerms; ++k) {
      moments[k] += now;
      const Slim next = fma(twice, now, -before);
      before = now;
      now = next;
    }
  }

  // Adds to the derivatives in the values at the nodes what follows from the ones in the terms.
  static void add_adjoint(const double* d_terms, double* d_values) {
    for (int j = 0; j < kTerms; ++j) {
      Slim sum = 0;
      for (int k = 0; k < kTerms; k += Slim::kLanes) {
        sum = fma(Slim::load(kChebyshev.transform[j] + k), Slim::load(d_terms + k), sum);
      }
      d_values[j] += lane_sum(sum);
    }
  }

  Series derivative() const {
    Series result{};
    for (int k = kTerms - 1; k > 0; --k) {
      result.terms[k - 1] = (k + 1 < kTerms ? result.terms[k + 1] : 0) + 4 * k * terms[k];
    }
    result.terms[0] *= 0.5;
    return result;
  }

  // Clenshaw's recurrence.
  template <class T>
  TMN_INLINE T operator()(T x) const {
    const T twice = fma(x, T(4), T(-2));
    T next = 0, sum = terms[kTerms - 1];
    TMN_UNROLL for (int k = kTerms - 2; k > 0; --k) {
      const T now = fma(twice, sum, terms[k] - next);
      next = sum;
      sum = now;
    }
    return fma(0.5 * twice, sum, terms[0] - next);
  }
};

}  // namespace tmn::TMN_TARGET::markov
