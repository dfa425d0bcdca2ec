// Minimax exponential tilting (Botev 2017): shifts the draws so that the largest weight is least.
//
// Let D be the conditional sds, A = R - D^2, y the total shift of each component, f(y) the log
// masses of the shifted intervals and eta = f'(y). Botev's saddle point is where y = A eta, and it
// minimises J = eta'A eta / 2 - eta'y + sum f, which is convex in eta. Newton's method on it needs
// one symmetric positive definite solve a step. Any tilt leaves the estimate unbiased.
//
// Without followers, J bounds every log weight at any y, not only at the saddle point: f lies below
// its tangent at y, and under the tilt that eta gives, the draws cancel from the tangents' sum.
#pragma once

#include "ghk/plan.h"
#include "ghk/tuning.h"

namespace tmn::TMN_TARGET {

inline double softened_sd(const Plan& plan, int64_t i) {
  return plan.followers[i] < 0 ? ghk_tuning::kSoftness : plan.scale[i];
}

class Tilter {
 public:
  enum Distance { kNear, kFar };  // of the start from the answer

  // Sets plan.tilt and plan.bound from the best point seen, starting at the shifts `start`. Gives
  // whether it converged.
  bool solve(const Problem& problem, const double* start, Distance distance, double tolerance,
             const Runtime& runtime, Plan& plan) {
    runtime_ = &runtime;
    prepare(problem, plan);
    return descend(start, distance, tolerance, plan) <= tolerance;
  }

  void forget() { adopted_ = false; }

  // Moves the last tilt with a slightly moved problem, if there is one, by the Newton step that
  // keeps its residual. The draws then keep their places in the box, and so their errors.
  void follow(const Problem& problem, const Runtime& runtime, Plan& plan) {
    runtime_ = &runtime;
    if (!adopted_) return;
    prepare(problem, plan);
    State& state = states_[0];
    copy<double>(state.y, adopted_y_, room_);
    evaluate(plan, state);
    for (int64_t i = 0; i < size_; ++i) state.residual[i] -= adopted_residual_[i];
    if (!direction(state)) return;
    for (int64_t i = 0; i < size_; ++i) state.y[i] += step_[i];
    evaluate(plan, state);
    if (is_finite(state.objective)) adopt(state, plan);
  }

  // Moves `shifts` near the answer for components with independent noise of this sd.
  void approach(const Problem& problem, double noise, double* shifts, const Runtime& runtime,
                Plan& plan) {
    runtime_ = &runtime;
    prepare(problem, plan);
    for (int64_t i = 0; i < size_; ++i) sd_[i] = sqrt(sd_[i] * sd_[i] + noise * noise);
    descend(shifts, kNear, 0.1, plan);
    copy<double>(shifts, last_->y, room_);
    // That tilt bounds the weights of the noisy box alone.
    plan.tilt.zeros(plan.size);
    plan.bound = 0;
  }

 private:
  struct State {
    Buffer<double> y, eta, variance, residual;
    double objective, misfit;
  };

  // Gives the last misfit that it has looked at.
  double descend(const double* start, Distance distance, double tolerance, Plan& plan) {
    using namespace ghk_tuning;
    State *now = &states_[0], *trial = &states_[1];
    copy<double>(now->y, start, room_);
    evaluate(plan, *now);
    double misfit = kInf;
    forget();
    for (int step = 0; step < kMostTiltSteps; ++step) {
      misfit = now->misfit;
      const bool converged = misfit <= tolerance;
      if (now->objective < plan.bound || converged) adopt(*now, plan);
      if (converged || !direction(*now)) break;
      bool accepted = false;
      for (double length = 1; length > 1e-12 && !accepted; length *= 0.4) {
        for (int64_t i = 0; i < room_; ++i) trial->y[i] = fma(length, step_[i], now->y[i]);
        evaluate(plan, *trial);
        // Full steps find which limits bind fastest, though J may rise on the way.
        accepted = trial->objective <= now->objective + 1e-13 * (1 + abs(now->objective)) ||
                   (distance == kFar && step < kFreeTiltSteps && is_finite(trial->objective));
      }
      if (!accepted) break;
      swap(now, trial);
    }
    last_ = now;
    return misfit;
  }

  void prepare(const Problem& problem, const Plan& plan) {
    size_ = plan.size;
    room_ = padded(size_);
    iterative_ = size_ > ghk_tuning::kMostDirect;
    a_.zeros(size_, *runtime_);
    fill(sd_.reserve(room_), room_, 1.0);
    for_rows(*runtime_, size_, [&](int64_t i) {
      const double* row = problem.r[plan.order[i]];
      for (int64_t j = 0; j < size_; ++j) a_[i][j] = row[plan.order[j]];
      const bool follows = plan.followers[i] < 0;
      sd_[i] = softened_sd(plan, i);
      a_[i][i] = follows ? 1 : 1 - sd_[i] * sd_[i];
    });
    for (State& s : states_) {
      s.y.reserve(room_);
      s.eta.reserve(room_);
      s.variance.reserve(room_);
      s.residual.reserve(room_);
    }
    step_.zeros(room_);
    solution_.zeros(room_);
    ridge_.zeros(room_);
  }

  void multiply(const double* v, double* image) const {
    fill(image, room_, 0.0);
    add_product(a_, v, image, *runtime_);
  }

  void evaluate(const Plan& plan, State& s) const {
    Slim sum = 0, worst = 0, largest = 0;
    for (int64_t i = 0; i < room_; i += Slim::kLanes) {
      const Slim inverse_sd = 1.0 / Slim::load(sd_ + i);
      const Truncated<Slim> t = truncated(plan.x.standardised(i, Slim::load(s.y + i), inverse_sd));
      (t.mean * inverse_sd).store(s.eta + i);
      t.variance.store(s.variance + i);
      sum += t.log_mass;
      largest = max(abs(t.mean * inverse_sd), largest);
    }
    multiply(s.eta, s.residual);
    const double round_off = 1e-14 * lane_max(largest);
    for (int64_t i = 0; i < room_; i += Slim::kLanes) {
      const Slim y = Slim::load(s.y + i), image = Slim::load(s.residual + i);
      sum = fma(Slim::load(s.eta + i), 0.5 * image - y, sum);
      (image - y).store(s.residual + i);
      worst = max((abs(image - y) - round_off) / Slim::load(sd_ + i), worst);
    }
    s.objective = lane_sum(sum);
    s.misfit = is_finite(s.objective) ? lane_max(worst) : kInf;
  }

  // With v the truncated variances, solves (A + D^2 / (1 - v)) u = A eta - y; eta moves by -u.
  bool direction(const State& s) {
    for (int64_t i = 0; i < size_; ++i) ridge_[i] = sd_[i] * sd_[i] / max(1 - s.variance[i], 1e-12);
    iterative_ = iterative_ && conjugate_gradients(s.residual);
    if (!iterative_) {
      system_.assign(a_, *runtime_);
      for (int64_t i = 0; i < size_; ++i) system_[i][i] += ridge_[i];
      if (!(cholesky(system_, *runtime_) > 0)) return false;
      copy<double>(solution_, s.residual, size_);
      cholesky_solve(system_, solution_);
    }
    multiply(solution_, step_);
    for (int64_t i = 0; i < size_; ++i) {
      step_[i] = s.variance[i] < 0.9 ? ridge_[i] * solution_[i] : s.residual[i] - step_[i];
    }
    return true;
  }

  // For large systems, where a factorisation a step would cost more than the draws. It stops on
  // the residual in conditional sds, as the misfit is measured: where those are small, a residual
  // that is small in any other unit can still spoil the step. Gives false if it is too slow.
  bool conjugate_gradients(const double* right) {
    double *rest = work_.zeros(3 * room_), *path = rest + room_, *image = path + room_;
    copy(rest, right, size_);
    fill<double>(solution_, size_, 0.0);
    double previous = 1, goal = 0;
    for (int64_t step = 0; step < size_ / ghk_tuning::kSizePerIteration; ++step) {
      runtime_->poll();
      for (int64_t i = 0; i < size_; ++i) image[i] = rest[i] / sd_[i];
      const double misfit = sqrt(dot(image, image, size_));
      if (step == 0) goal = ghk_tuning::kIterativeGoal * misfit;
      if (misfit <= goal) return true;
      for (int64_t i = 0; i < size_; ++i) image[i] = rest[i] / (a_[i][i] + ridge_[i]);
      const double norm = dot(rest, image, size_);
      for (int64_t i = 0; i < size_; ++i) path[i] = fma(norm / previous, path[i], image[i]);
      multiply(path, image);
      for (int64_t i = 0; i < size_; ++i) image[i] = fma(ridge_[i], path[i], image[i]);
      const double length = norm / dot(path, image, size_);
      for (int64_t i = 0; i < size_; ++i) {
        solution_[i] = fma(length, path[i], solution_[i]);
        rest[i] = fma(-length, image[i], rest[i]);
      }
      previous = norm;
    }
    return false;
  }

  // Each draw is pulled by the limits of the components that come after it.
  void adopt(const State& s, Plan& plan) {
    adopted_ = true;
    copy<double>(adopted_y_.reserve(room_), s.y, room_);
    copy<double>(adopted_residual_.reserve(room_), s.residual, room_);
    plan.bound = s.objective;
    plan.pulls = 0;
    for (int64_t i = 0; i < size_; ++i) plan.pulls += abs(s.eta[i]);
    for (int64_t k = 0; k < size_; k += 1 + plan.followers[k]) {
      const int64_t later = k + 1 + plan.followers[k];
      plan.tilt[k] = dot(plan.root[k] + later, s.eta + later, size_ - later);
    }
  }

  const Runtime* runtime_ = nullptr;
  int64_t size_ = 0, room_ = 0;
  bool iterative_ = false;
  Square a_, system_;
  State states_[2];
  const State* last_ = nullptr;
  bool adopted_ = false;  // whether the plan's tilt is that of the next two
  Buffer<double> adopted_y_, adopted_residual_;
  Buffer<double> sd_, step_, solution_, ridge_, work_;
};

}  // namespace tmn::TMN_TARGET
