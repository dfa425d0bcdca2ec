// The GHK estimate of one row: the mean weight of its draws, its error, and its gradient.
#pragma once

#include "ghk/reverse.h"
#include "ghk/tilt.h"

namespace tmn::TMN_TARGET {

inline int64_t default_draws(int64_t m) {
  return m <= 10 ? 1024 : m <= 16 ? 2048 : m <= 32 ? 4096 : 8192;
}

// Sums over a range of draws, in units of exp(level).
struct Tally {
  double level, sum;
  Adjoint adjoint;

  void reset(int64_t gradient_size, bool second) {
    level = -kInf, sum = 0;
    adjoint.reset(gradient_size, second);
  }
  // Gives the factor by which the sums shrank.
  double raise(double new_level) {
    if (!(new_level > level)) return 1;
    if (sum == 0) return level = new_level, 1;
    const double keep = exp(level - new_level);
    level = new_level, sum *= keep;
    adjoint.blend(keep, adjoint, 0);
    return keep;
  }
};

// Runs a range of draws. Memory depends on the dimension alone.
class Sweeper {
 public:
  Tally tally;

  void run(const Plan& plan, const Points& points, int64_t begin, int64_t end, bool gradient,
           bool second, const Runtime& runtime) {
    tally.reset(gradient ? plan.size : 0, second);
    const int64_t step = plan.size + 4, held = second ? kHeldBlocks : 1;
    if (step != step_ || held != held_) z_.zeros(held * step), pull_.zeros(held * step);
    step_ = step, held_ = held;
    if (gradient) tape_.reserve(plan.size);
    int64_t filled = 0, work = 0;
    const auto flush = [&] {
      if (filled) add_lower_products<Broad>(tally.adjoint.unit, pull_, z_, filled, step);
      filled = 0;
    };
    for (int64_t first = begin; first < end; first += kBlock) {
      if ((work += plan.size * (plan.size + 200)) > 500000) runtime.poll(), work = 0;
      const int64_t slot = filled * step;
      Broad logs = gradient ? draw_block<true>(plan, points, first, false, z_ + slot, tape_)
                            : draw_block<false>(plan, points, first, false, z_, nullptr);
      logs = select(Broad::first_lanes(end - first) & (logs > -kInf), logs, -kInf);
      if (any(logs > tally.level + kHeadroom)) {
        flush();
        if (slot) copy<Broad>(z_, z_ + slot, plan.size);
        tally.raise(lane_max(logs));
      }
      const Broad weight = exp(logs - tally.level);
      tally.sum += lane_sum(weight);
      if (!gradient) continue;
      reverse_block(plan, tape_, weight, pull_ + filled * step, tally.adjoint);
      if (second && ++filled == held) flush();
    }
    flush();
  }

 private:
  static constexpr int kHeldBlocks = 4;
  static constexpr double kHeadroom = 20;
  int64_t step_ = 0, held_ = 0;
  Buffer<Broad> z_, pull_;
  Buffer<Step> tape_;
};

struct Request {
  int64_t draws;  // 0: by dimension
  int64_t max_draws;
  double rtol;  // 0: stop after `draws`
  Ordering ordering;
  bool tilt;
  bool error;     // bound the error, which takes the draws again under other shifts
  bool second;    // with a gradient: sigma's too
  bool threaded;  // share the draws among the threads
};

class Ghk {
 public:
  Ghk(const Points& points, const Request& request, const Runtime& runtime)
      : points_(points), request_(request), runtime_(runtime) {}
  Ghk(const Ghk&) = delete;
  ~Ghk() { delete[] helpers_; }

  // On Sobol points or the user's own. The same points under independent random shifts show the
  // error; with rtol they all count towards the estimate too.
  Estimate run(const Problem& problem, Gradient* gradient) {
    start(problem, gradient);
    const int64_t draws = request_.draws ? request_.draws : default_draws(problem.size());
    if (request_.rtol == 0 || points_.is_table()) {
      sweep(0, draws, 0, 1);
      Estimate estimate = finish(draws, gradient);
      if (gradient || !(request_.error || request_.rtol > 0)) return estimate;
      sweep(0, draws, 1, kGroups);
      estimate.capped = request_.rtol > 0 && !meets({estimate.log_p, spread()}, request_.rtol);
      // Where a few draws carry all the weight, only the largest possible weight bounds P.
      estimate.error += spread() < 3 ? spread() : max(spread(), plan_->bound - estimate.log_p);
      return estimate;
    }
    // Only a power of two is a whole net.
    int64_t each = 128;
    while (2 * each * kGroups <= draws) each *= 2;
    for (int64_t done = 0;; done = each, each *= 2) {
      sweep(done, each, 0, kGroups);
      const Estimate now{log_mean(each * kGroups), spread() / sqrt(kGroups)};
      const bool met = meets(now, request_.rtol);
      if (met || 2 * each * kGroups > request_.max_draws) {
        const Estimate last = finish(each * kGroups, gradient);
        return {last.log_p, last.error + now.error, !met};
      }
    }
  }

  // On a lattice, with rtol relative to log P. Its first half is a lattice too, so their
  // difference shows the error; the difference before guards against a chance agreement. That is
  // a guess, and `safety` times it a bound.
  Estimate run_lattice(const Problem& problem, double safety, Gradient* gradient) {
    start(problem, gradient);
    int64_t draws = request_.draws / 4;
    sweep(0, draws, 0, 1);
    for (double earlier = kInf;;) {
      const double before = log_mean(draws);
      sweep(draws, 2 * draws, 0, 1);
      const double log_p = log_mean(draws *= 2),
                   change = log_p > -kInf ? abs(log_p - before) : kInf;
      const Estimate now{log_p, max(change, earlier / 8)};
      if (meets(now, request_.rtol * clamp(-log_p, 1, 50)) || draws >= request_.max_draws) {
        const Estimate last = finish(draws, gradient);
        return {last.log_p, last.error + safety * now.error};
      }
      earlier = change;
    }
  }

  // Near a singular matrix the integrand has steps, and their few draws carry the derivative. Far
  // out that noise is small beside the gradient itself; followers make kinks, not steps.
  bool is_noisy(const Estimate& estimate) const {
    return plan_->least_sd() > 0 && plan_->least_sd() < 0.04 && estimate.log_p > -1e4;
  }

 private:
  static constexpr int kGroups = 8, kMostPieces = 64;

  void start(const Problem& problem, bool gradient) {
    const bool spare_axis = points_.has_spare_axis(problem.size());
    plan_ = &planner_.make(problem, request_.ordering, request_.tilt, 1e-3, spare_axis, runtime_);
    gradient_ = gradient, second_ = gradient && request_.second && !problem.singular;
    total_.reset(gradient ? plan_->size : 0, second_);
    fill(groups_, kGroups, 0.0);
  }

  double log_mean(int64_t draws) const { return total_.level + log(total_.sum / double(draws)); }

  static bool meets(const Estimate& estimate, double rtol) {
    return estimate.log_p > -kInf && estimate.error <= rtol - 1e-13 * estimate.log_p;
  }

  // Its error is the round-off alone, which a small pivot magnifies.
  Estimate finish(int64_t draws, Gradient* gradient) {
    if (gradient) {
      total_.adjoint.blend(total_.sum > 0 ? 1 / total_.sum : 0, total_.adjoint, 0);
      finish_gradient(*plan_, planner_.extra, total_.adjoint, runtime_, *gradient);
    }
    double pivot = 1;
    for (int64_t i = 0; i < plan_->size; ++i) pivot = min(abs(plan_->scale[i]), pivot);
    const double log_p = min(log_mean(draws), 0.0);
    return {log_p, log_p > -kInf ? -1e-15 * log_p / (pivot * pivot) : 0};
  }

  // Adds the draws [begin, end) of each group in [first_group, last_group), in pieces that depend
  // on the number of draws alone.
  void sweep(int64_t begin, int64_t end, int first_group, int last_group) {
    const int64_t count = end - begin;
    const int64_t size = round_up(
        max(min<int64_t>(max<int64_t>(count / 4, 256), 2048), count / kMostPieces), kBlock);
    const int64_t in_group = ceil_div(count, size), pieces = in_group * (last_group - first_group);
    // Sums for sigma are large, so only as many are open at once as there are threads.
    const int64_t wave = !request_.threaded ? 1
                         : second_          ? min(runtime_.threads, kMostPieces)
                                            : kMostPieces;
    if (wave > 1 && !helpers_) helpers_ = new Sweeper[kMostPieces];
    Sweeper* sweepers = wave > 1 ? helpers_ : &own_;
    for (int64_t first = 0; first < pieces; first += wave) {
      const auto group = [&](int64_t slot) { return first_group + (first + slot) / in_group; };
      const auto piece = [&](int64_t slot) {
        const int64_t offset = Points::shifted(group(slot)),
                      from = begin + (first + slot) % in_group * size;
        sweepers[slot].run(*plan_, points_, offset + from, offset + min(end, from + size),
                           gradient_, second_, runtime_);
      };
      const int64_t running = min(wave, pieces - first);
      running > 1 ? parallel(runtime_, running, piece) : piece(0);
      for (int64_t slot = 0; slot < running; ++slot) absorb(sweepers[slot].tally, group(slot));
    }
  }

  void absorb(const Tally& part, int64_t group) {
    if (!(part.sum > 0)) return;
    const double keep = total_.raise(part.level), take = exp(part.level - total_.level);
    for (double& sum : groups_) sum *= keep;
    groups_[group] += take * part.sum;
    total_.sum += take * part.sum;
    total_.adjoint.blend(1, part.adjoint, take);
  }

  // A bound on one group's relative error: four sds, as eight groups give the sd only roughly
  // and the errors of a scrambled net have heavy tails.
  double spread() const {
    if (!(total_.sum > 0)) return kInf;
    double squares = 0;
    for (const double sum : groups_) {
      const double deviation = kGroups * sum / total_.sum - 1;
      squares += deviation * deviation;
    }
    return 4 * sqrt(squares / (kGroups - 1));
  }

  const Points& points_;
  const Request request_;
  const Runtime& runtime_;
  Planner planner_;
  const Plan* plan_ = nullptr;
  bool gradient_ = false, second_ = false;
  Tally total_;
  double groups_[kGroups];
  Sweeper own_;
  Sweeper* helpers_ = nullptr;
};

}  // namespace tmn::TMN_TARGET
