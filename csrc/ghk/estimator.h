// GHK as a row solver: the estimate of log P, its error, and its gradient. See docs/methods/ghk.md.
#pragma once

#include "ghk/points.h"
#include "problem/problem.h"

namespace tmn::TMN_TARGET {

struct Sites;

// Measured: the powers of two that hold the median error in log P to 2e-4 up to 20 components.
inline int64_t default_draws(int64_t m) {
  return m <= 10 ? 1024 : m <= 16 ? 2048 : m <= 32 ? 4096 : 8192;
}

struct Request {
  int64_t draws = 0;  // 0: by dimension
  int64_t max_draws = 0;
  double rtol = 0;  // 0: stop after `draws`
  Ordering ordering = kOrderMean;
  bool tilt = true;       // adapt the draws to the row
  bool error = false;     // bound the error, which takes the draws again under other shifts
  bool wary = false;      // do that anyway where the weights suggest a large error
  bool second = false;    // with a gradient: sigma's too
  bool threaded = false;  // share the draws among the threads
  bool steady = false;    // with a gradient: measure its noise, and take more draws to lessen it
  double slack = 1;       // that noise may be so many times what the manual allows
};

// For a run that starts with few draws, and doubles them until its bound is small enough. It has no
// effect where the request names the draws.
struct Aim {
  double tolerance = 0;    // 0: take the default number of draws
  int64_t most_draws = 0;  // 0: that number, and then the bound is given only on request
  double rival = kInf;     // the run gives up once it is clear that it will not beat this bound
};

// It keeps its memory between rows. The points and the runtime must outlive it.
class Ghk {
 public:
  Ghk(const Points& points, const Request& request, const Runtime& runtime);
  Ghk(const Ghk&) = delete;
  ~Ghk();

  // On Sobol points or the user's own. `gradient` may be null.
  Estimate run(const Problem& problem, Gradient* gradient) {
    return run(problem, nullptr, gradient, 1);
  }
  // The same with sites that are at hand, which spares fitting them if a guide is tried. With
  // Request::steady, the gradient takes `care` times the draws, for a second derivative.
  Estimate run(const Problem& problem, const Sites* sites, Gradient* gradient, int64_t care,
               const Aim& aim = {});

  // A slightly moved problem under the last run's order and draws. The common factor and the tilt
  // or the sites move with it, so its results differ smoothly from that run's. See Guide::follow
  // for `growth`.
  Estimate run_nearby(const Problem& problem, const double* growth, Gradient* gradient);

  // On a lattice, with rtol relative to log P. The error is `safety` times a guess.
  Estimate run_lattice(const Problem& problem, double safety, Gradient* gradient);

  // Whether the last run's gradient may be off by 2e-2 of its largest entry, or of 1. Without
  // Request::steady it knows only of steps that the draws may miss.
  bool is_noisy() const;
  // Whether the integrand has a step that is narrower than this sd, and that matters.
  bool has_step_within(double sd) const;
  // The gradient's noise, where it was measured, and otherwise 0.
  double noise() const;

  // Whether the last run's value rests on a few draws, even where that is harmless and no doubt.
  bool rests_on_few_draws() const;
  // Whether it gave up in favour of its rival. It then has no gradient.
  bool is_outdone() const;
  // A rough sd of that value's relative error, at no cost.
  double rough_error() const;

 private:
  class Solver;
  Solver* solver_;
};

}  // namespace tmn::TMN_TARGET
