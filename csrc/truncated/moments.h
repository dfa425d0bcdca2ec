// The moments of up to six bounded components about their mode. With y = x - mode in standard
// units, the density in the box is proportional to
//
//   exp(slope' y - y' precision y / 2),   slope = -precision mode,
//
// in which nothing cancels however far out or narrow the box is.
#pragma once

#include "truncated/rows.h"

namespace tmn::TMN_TARGET {

constexpr int kMostSmall = kMaxQuadrature, kMostNested = 5;
constexpr int kMostDegree = 2 + 2 * kMaxQuadraticForms;

struct CentredBox {
  int size;
  double mode[kMostSmall], slope[kMostSmall];
  double low[kMostSmall], high[kMostSmall], width[kMostSmall];  // of y
  double unit[kMostSmall];  // about the truncated sd. Moments are of y / unit, so none underflows
  double r[kMostSmall][kMostSmall], precision[kMostSmall][kMostSmall];
  double log_density;  // of the untruncated normal, at the mode
};

// The monomials in some variables up to a degree, in order of degree. Those of one degree are in
// the order of what is left when the first variable is struck out.
class Monomials {
 public:
  struct Term {
    int degree;
    int power[kMostSmall];
    int raised[kMostSmall], lowered[kMostSmall];  // with one power more, or less, if there is such
    int without[kMostSmall];
  };

  // The binomial coefficient of variables + degree over degree.
  static int count(int variables, int degree) {
    int found = degree >= 0;
    for (int i = 1; i <= variables; ++i) found = found * (degree + i) / i;
    return found;
  }

  void prepare(int variables, int degree) {
    if (variables == variables_ && degree == degree_) return;
    terms_.zeros(count(variables, degree));
    variables_ = variables;
    degree_ = degree;
    for (int k = 0; k < size(); ++k) {
      Term& term = terms_[k];
      for (int i = 0; i < variables; ++i) {
        term.without[i] = term.power[i] ? terms_[term.lowered[i]].without[i] : k;
        if (term.degree < degree) link_upwards(k, i);
      }
    }
  }

  int degree() const { return degree_; }
  int size() const { return count(variables_, degree_); }
  const Term& operator[](int k) const { return terms_[k]; }

 private:
  void link_upwards(int k, int variable) {
    int power[kMostSmall], place = 0, degree = 0;
    copy(power, terms_[k].power, kMostSmall);
    power[variable] += 1;
    for (int i = variables_ - 1; i >= 0; --i) {
      degree += power[i];
      place += count(variables_ - i, degree - 1);
    }
    terms_[k].raised[variable] = place;
    terms_[place].lowered[variable] = k;
    terms_[place].degree = degree;
    copy(terms_[place].power, power, kMostSmall);
  }

  Buffer<Term> terms_;
  int variables_ = 0, degree_ = -1;
};

struct MonomialMoments {
  Buffer<double> values;  // one for each monomial
  double log_volume;      // the log of the integral of the density above
};

// Gives a bound on the error as a multiple of the tolerances, or infinity if it gave up, as it does
// once P alone is off by `slack` times those.
double moments_from_faces(const CentredBox& box, const Monomials& monomials, double slack,
                          const Runtime& runtime, MonomialMoments& out);

// For up to five components. Gives false, and leaves `out` alone, if it ran out of evaluations.
bool moments_by_nesting(const CentredBox& box, int degree, double tolerance, const Runtime& runtime,
                        MonomialMoments& out);

}  // namespace tmn::TMN_TARGET
