// The order of a plan, chosen during Cholesky's factorisation (Genz and Bretz 2009, section
// 4.1.3). Each step takes the component whose interval has the least mass, or the least truncated
// variance, given the earlier components at their truncated means.
#pragma once

#include "ghk/plan.h"
#include "ghk/tuning.h"

namespace tmn::TMN_TARGET {

class Orderer {
 public:
  // Each place's conditional mean, with the earlier draws at their truncated means.
  Buffer<double> centre;

  // Fills the plan, with no tilt. Its first plan.extra components keep their places, and those
  // where `urgent` is not zero come next.
  void arrange(const Problem& problem, Ordering ordering, const double* urgent,
               const Runtime& runtime, Plan& plan) {
    start(problem, runtime, plan);
    plan.tilt.zeros(plan.size);
    factorise(problem, runtime, plan, [&](int64_t j) {
      const bool stays = ordering == kOrderNone || j < plan.extra;
      return stays ? j : tightest(plan, j, ordering, urgent);
    });
  }

  // Fills the plan again for a slightly moved problem, and keeps its order and its tilt.
  void follow(const Problem& problem, const Runtime& runtime, Plan& plan) {
    copy<int64_t>(last_order_.reserve(plan.size), plan.order, plan.size);
    start(problem, runtime, plan);
    factorise(problem, runtime, plan, [&](int64_t j) {
      for (int64_t i = j; i < plan.size; ++i) {
        if (plan.order[i] == last_order_[j]) return i;
      }
      return j;
    });
  }

 private:
  // choose(j) gives the present place of the component that is to take place j.
  template <class F>
  void factorise(const Problem& problem, const Runtime& runtime, Plan& plan, F choose) {
    for (int64_t j = 0; j < plan.size; j += 1 + plan.followers[j]) {
      if (j % 32 == 31) runtime.poll();
      exchange(j, choose(j), j, plan);
      eliminate(problem.r, j, plan);
      gather_followers(problem, j, plan);
    }
    divide_by_scales(runtime, plan);
  }

  void start(const Problem& problem, const Runtime& runtime, Plan& plan) {
    const int64_t size = problem.size(), room = padded(size);
    plan.size = size;
    plan.bound = 0;
    plan.pulls = kNaN;
    plan.order.reserve(size);
    plan.followers.reserve(size);
    plan.x.resize(size);
    plan.root.zeros(size, runtime);
    fill(plan.scale.reserve(room), room, 1.0);
    centre.zeros(room);
    work_.reserve(room);
    fill(variance_.reserve(room), room, 1.0);
    one_sided_ = true;
    for (int64_t i = 0; i < size; ++i) {
      plan.order[i] = i;
      plan.x.set(i, problem.x.get(i));
      one_sided_ &= plan.x.width[i] == kInf;
    }
  }

  int64_t tightest(const Plan& plan, int64_t first, Ordering ordering, const double* urgent) {
    if (first + 1 == plan.size) return first;
    for (int64_t i = first / Slim::kLanes * Slim::kLanes; i < plan.size; i += Slim::kLanes) {
      const Slim inverse_sd = 1.0 / sqrt(max(Slim::load(variance_ + i), Slim(1e-300)));
      const Interval<Slim> z = plan.x.standardised(i, Slim::load(centre + i), inverse_sd);
      // A one-sided interval's mass and variance both rise with its limit.
      const Slim looseness = one_sided_               ? Folded<Slim>(z).near
                             : ordering == kOrderMean ? log_mass(z)
                                                      : truncated(z).variance;
      looseness.store(work_ + i);
    }
    int64_t best = first;
    const auto is_urgent = [&](int64_t i) { return urgent && urgent[plan.order[i]] != 0; };
    for (int64_t i = first + 1; i < plan.size; ++i) {
      if (is_urgent(i) == is_urgent(best) ? work_[i] < work_[best] : is_urgent(i)) best = i;
    }
    return best;
  }

  // Swaps two places, in the `done` rows of the root too.
  void exchange(int64_t a, int64_t b, int64_t done, Plan& plan) {
    swap(plan.order[a], plan.order[b]);
    swap(variance_[a], variance_[b]);
    swap(centre[a], centre[b]);
    const Interval<double> held = plan.x.get(a);
    plan.x.set(a, plan.x.get(b));
    plan.x.set(b, held);
    for (int64_t k = 0; k < done; ++k) swap(plan.root[k][a], plan.root[k][b]);
  }

  // Column j of L, and the later components' variances and centres given place j.
  void eliminate(const Square& r, int64_t j, Plan& plan) {
    const int64_t size = plan.size;
    double* column = plan.root[j];
    const double sd = sqrt(variance_[j]), inverse = 1 / sd;
    for (int64_t i = j + 1; i < size; ++i) column[i] = r[plan.order[j]][plan.order[i]];
    for (int64_t k = 0; k < j; ++k) work_[k] = -plan.root[k][j];
    add_rows(column, plan.root[0], plan.root.stride, work_, 1, j, j + 1, size);
    fill(column, j, 0.0);
    column[j] = sd;
    plan.scale[j] = sd;
    if (j + 1 == size) return;
    const Interval<double> x = plan.x.get(j);
    const Interval<Slim> z{(x.low - centre[j]) * inverse, (x.high - centre[j]) * inverse,
                           x.width * inverse};
    const double mean = truncated(z).mean[0];
    for (int64_t i = j + 1; i < size; ++i) {
      double value = column[i] * inverse;
      // Round-off after a tiny pivot could claim more variance than is left.
      if (value * value > variance_[i]) value = (value < 0 ? -1 : 1) * sqrt(variance_[i]);
      column[i] = value;
      variance_[i] = max(fma(-value, value, variance_[i]), 1e-17);
      centre[i] = fma(value, mean, centre[i]);
    }
  }

  // See Note [Followers].
  void gather_followers(const Problem& problem, int64_t leader, Plan& plan) {
    plan.followers[leader] = 0;
    if (!problem.singular) return;
    for (int64_t i = leader + 1; i < plan.size; ++i) {
      if (variance_[i] > ghk_tuning::kFollowerVariance) continue;
      plan.followers[leader] += 1;
      const int64_t place = leader + plan.followers[leader];
      exchange(place, i, leader + 1, plan);
      plan.followers[place] = -1;
      plan.scale[place] = plan.root[leader][place];
    }
  }

  static void divide_by_scales(const Runtime& runtime, Plan& plan) {
    plan.unit.zeros(plan.size, runtime);
    plan.scaled.resize(plan.size);
    for_rows(runtime, plan.size, [&](int64_t i) {
      int64_t leader = i;
      while (plan.followers[leader] < 0) --leader;
      const double inverse = 1 / plan.scale[i];
      const double a = plan.x.low[i] * inverse, b = plan.x.high[i] * inverse;
      plan.scaled.set(i, {min(a, b), max(a, b), plan.x.width[i] * abs(inverse)});
      for (int64_t j = 0; j < leader; ++j) plan.unit[i][j] = plan.root[j][i] * inverse;
    });
  }

  Buffer<double> variance_, work_;
  Buffer<int64_t> last_order_;
  bool one_sided_ = true;
};

}  // namespace tmn::TMN_TARGET
