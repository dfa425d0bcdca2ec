// Expectations of polynomials in some components of a row, by the first rule that vouches for its
// own error:
//
//   the face recursion    3 to 6 components, in the bulk
//   nested quadrature     up to 5
//   draws                 any number
#pragma once

#include "truncated/centre.h"
#include "truncated/forms.h"
#include "truncated/moments.h"

namespace tmn::TMN_TARGET {

class Draws;

// It keeps its memory between rows.
class Integrator {
 public:
  Integrator(const ExpectationJob& job, const Runtime& runtime);
  ~Integrator();

  // `rtol` is the row's share of the job's.
  Fault run(const TruncatedRow& row, const Forms& forms, double rtol, Expectation& out);
  // Adds `weight` times the expectation to `sum`. The draws of one row are the same in every call.
  Fault add(const TruncatedRow& row, const Forms& forms, double weight, Expectation& sum);
  // Turns another rule's E[v v'] into E[f v v'], for one form f.
  Fault weigh(const TruncatedRow& row, const Forms& forms, Expectation& known);

 private:
  void arrange(const TruncatedRow& row);
  bool suits_faces() const;
  bool integrate(int form_count, double rtol, bool& doubtful);
  void contract(const TruncatedRow& row, const Forms& forms, Square& products);
  bool simulate(const TruncatedRow& row, const Forms& forms, double rtol, Expectation& out);
  void respond(const TruncatedRow& row, const Forms& forms, double rtol, const Square& products,
               Expectation& known);

  const ExpectationJob& job_;
  const Runtime& runtime_;
  Centre centre_;
  CentredBox box_{};
  int order_[kMostSmall] = {};  // the row's component at each place of the box
  Monomials monomials_;
  MonomialMoments moments_;
  Draws* draws_ = nullptr;  // made when it is first needed
  bool simulated_ = false;  // the latest row
  WatchedForm watched_;
  Expectation term_;
};

}  // namespace tmn::TMN_TARGET
