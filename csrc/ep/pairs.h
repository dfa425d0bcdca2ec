// The correction of EP from all pairs of components (Opper, Paquet and Winther 2009, 2013).
//
// Let p_i be cavity i truncated to its interval. P is EP's estimate times the mean under q of the
// product of all p_i / q_i, and the correction keeps that mean's pairs. Mehler's formula expands a
// pair in Hermite polynomials, whose first two terms vanish because p_i and q_i share two moments:
//   correction = sum over i < j of log(1 + x_ij),   x_ij = sum over n >= 3 of n! g_in g_jn R_ij^n.
// g is `hermite` and R is `coupling` in cavities.h.
#pragma once

#include "ep/cavities.h"

namespace tmn::TMN_TARGET {

// The gradient needs two Hermite means more than the series.
constexpr int kHermiteTerms = kMehlerOrder + 3;
static_assert(kHermiteTerms <= kMaxHermiteTerms);

// A pair's true 1 + x is positive. A cut series far from converging may not be.
constexpr double kLeastPairTerm = -0.9;

template <class Layout>
struct Correction {
  typename Layout::Entry value;
  typename Layout::Entry bound, rare;  // on the error that is left; its part for rare exceedances
  typename Layout::Entry sizes, largest;  // the sum of the absolute terms, and the largest
  typename Layout::Entry tails;           // the sum of the series' last powers
};

template <class Layout>
class Pairs {
 public:
  using Entry = typename Layout::Entry;
  using T = typename Layout::Vector;

  explicit Pairs(const Cavities<Layout>& cavities) : cavities_(cavities) {}

  Correction<Layout> correction() {
    sums_.zeros(kSums, cavities_.size);
    T total = 0, largest = 0, fourths = 0, tails = 0;
    for (int64_t i = 1; i < cavities_.size; ++i) {
      Entry own[kMehlerOrder + 1];
      read_own(i, own);
      const Entry *couplings = cavities_.coupling[i], own_skew = cavities_.hermite[3][i];
      Entry* by_column = sums_[kSkewsByColumn];
      T product = 1, sizes = 0, skews = 0;
      for (int64_t j = 0; j < i; j += Layout::kStep) {
        const T r = Layout::load(couplings + j), square = r * r, fourth = square * square;
        const auto term = [&](int n) { return own[n] * hermite(n, j); };
        // The odd and the even powers are summed apart, which halves the wait.
        T odd = term(kMehlerOrder - 1), even = term(kMehlerOrder);
        const T last = abs(even * r) + abs(odd);
        TMN_UNROLL for (int n = kMehlerOrder - 3; n >= 3; n -= 2) {
          odd = fma(odd, square, term(n));
          even = fma(even, square, term(n + 1));
        }
        const T x = fma(even, r, odd) * (square * r);
        product *= 1.0 + max(T(kLeastPairTerm), x);
        sizes += abs(x);
        largest = max(abs(x), largest);
        fourths = fma(abs(term(4)), fourth, fourths);
        tails = fma(last, abs(power<kMehlerOrder - 1>(r)), tails);
        skews = fma(square, hermite(3, j), skews);
        Layout::store(fma(square, T(own_skew), Layout::load(by_column + j)), by_column + j);
      }
      total += log(product);
      sums_[kSizes][i] = Layout::sum(sizes);
      sums_[kSkewsByRow][i] = Layout::sum(skews);
    }
    T sizes = 0, coherence = 0, overlaps = 0;
    for (int64_t i = 0; i < cavities_.size; i += Layout::kStep) {
      sizes += sum(kSizes, i);
      coherence += coherence_at(i);
      overlaps += overlap(sum(kSizes, i), cavities_.load(Cavities<Layout>::kOutside, i));
    }
    const T weighted = Layout::sum(kBoundOnTerms * sizes + kBoundOnFourths * fourths +
                                   kBoundOnCoherence * coherence);
    const T bound = weighted * sqrt(sqrt(min(weighted / kLinearBoundFrom, T(1))));
    const Entry rare = Layout::sum(overlaps + kBoundOnTails * tails);
    return {.value = Layout::sum(total),
            .bound = Layout::entry(bound) + rare,
            .rare = rare,
            .sizes = Layout::sum(sizes),
            .largest = Layout::largest(largest),
            .tails = Layout::entry(Layout::sum(tails))};
  }

  // The correction's derivatives in the lanes that are `wanted`, and 0 in the others: in R, below
  // the diagonal, and in g.
  void differentiate(typename T::Flags wanted, Grid<Layout>& d_coupling,
                     Grid<Layout>& d_hermite) const {
    const int64_t size = cavities_.size;
    d_coupling.zeros(size, size);
    d_hermite.zeros(kMehlerOrder + 1, size);
    for (int64_t i = 1; i < size; ++i) {
      Entry own[kMehlerOrder + 1];
      read_own(i, own);
      const Entry* couplings = cavities_.coupling[i];
      // Two loops, as the numbers of both would not fit the registers.
      Entry *weights = d_hermite[0], *slopes = d_coupling[i];
      for (int64_t j = 0; j < i; j += Layout::kStep) {
        const T r = Layout::load(couplings + j), square = r * r;
        T series = own[kMehlerOrder] * hermite(kMehlerOrder, j), slope = 0;
        TMN_UNROLL for (int n = kMehlerOrder - 1; n >= 3; --n) {
          slope = fma(slope, r, series);
          series = fma(series, r, own[n] * hermite(n, j));
        }
        const T x = series * square * r;
        const T weight = select(wanted & (x > kLeastPairTerm), square / (1.0 + x), 0);
        Layout::store(weight * fma(slope, r, 3.0 * series), slopes + j);
        Layout::store(weight * r, weights + j);
      }
      add_to_hermite<3>(i, own, d_hermite);
      add_to_hermite<3 + kHalfSeries>(i, own, d_hermite);
    }
  }

 private:
  static_assert(kMehlerOrder % 2 == 0);
  static constexpr int kHalfSeries = kMehlerOrder / 2 - 1;

  // For each component: the sizes of its terms with the earlier ones, and the sum of R_ij^2 g_j3
  // over the earlier and the later ones.
  enum Sum { kSizes, kSkewsByRow, kSkewsByColumn, kSums };

  // Half of the derivatives in g, from the pairs of i with the earlier components. Row 0 of
  // d_hermite holds each pair's R^First / (1 + x), and moves on to the next half.
  template <int First>
  TMN_INLINE void add_to_hermite(int64_t i, const Entry* own, Grid<Layout>& d_hermite) const {
    const Entry* couplings = cavities_.coupling[i];
    Entry* weights = d_hermite[0];
    T d_own[kHalfSeries];
    TMN_UNROLL for (T& sum : d_own) sum = 0;
    for (int64_t j = 0; j < i; j += Layout::kStep) {
      const T r = Layout::load(couplings + j);
      T weight = Layout::load(weights + j);
      TMN_UNROLL for (int n = First; n < First + kHalfSeries; ++n) {
        d_own[n - First] = fma(weight, hermite(n, j), d_own[n - First]);
        Layout::store(fma(weight, T(own[n]), Layout::load(d_hermite[n] + j)), d_hermite[n] + j);
        weight *= r;
      }
      if (First == 3) Layout::store(weight, weights + j);
    }
    TMN_UNROLL for (int n = First; n < First + kHalfSeries; ++n) {
      d_hermite[n][i] = Entry(factorial(n)) * Layout::sum(d_own[n - First]);
    }
  }

  static TMN_INLINE constexpr double factorial(int n) {
    double product = 1;
    TMN_UNROLL for (int k = 2; k <= n; ++k) product *= k;
    return product;
  }

  template <int N>
  static TMN_INLINE T power(T x) {
    if constexpr (N == 1) {
      return x;
    } else {
      const T half = power<N / 2>(x);
      return N % 2 ? half * half * x : half * half;
    }
  }

  // The terms of a rare exceedance are its overlaps with the others, as in Bonferroni's second
  // bound. Once their `size` nears its own mass, the triples are as large.
  static TMN_INLINE T overlap(T size, T outside) {
    const T weight = select(outside < kRareMass, T(1), T(kBoundOnUnlikely));
    return select(outside < kUnlikelyMass, weight * size * min(size / outside, T(1)), 0);
  }

  // (k3_i u_i)^2 / v_i, for u_i the sum of R_ij^2 k3_j. It stands for the leading terms in triples
  // and quadruples, which add up where the skews agree in sign, as in a CDF, and cancel among
  // labels. The triples alone have k4_i for k3_i^2 / v_i, but that passes through 0.
  TMN_INLINE T coherence_at(int64_t i) const {
    const T term = 36.0 * hermite(3, i) * (sum(kSkewsByRow, i) + sum(kSkewsByColumn, i));
    const double least = kIsSingle<Layout> ? kLeastSingleShare : 1e-300;
    return term * term / max(cavities_.load(Cavities<Layout>::kVariance, i), T(least));
  }

  TMN_INLINE T sum(Sum which, int64_t i) const { return Layout::load(sums_[which] + i); }
  TMN_INLINE T hermite(int n, int64_t j) const { return Layout::load(cavities_.hermite[n] + j); }

  // own[n] = n! g_in
  TMN_INLINE void read_own(int64_t i, Entry* own) const {
    TMN_UNROLL for (int n = 3; n <= kMehlerOrder; ++n) own[n] =
        Entry(factorial(n)) * cavities_.hermite[n][i];
  }

  const Cavities<Layout>& cavities_;
  Grid<Layout> sums_;
};

}  // namespace tmn::TMN_TARGET
