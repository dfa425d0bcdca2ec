// The GHK estimate of one row: the mean weight of its draws, its error, and its gradient.
#pragma once

#include "pathwise.h"
#include "tilt.h"

namespace tmn::TMN_TARGET {

struct Estimate {
  double log_p, error;
  bool capped;  // the draws ran out before the tolerance was met
};

inline int64_t default_draws(int64_t m) {
  return m <= 10 ? 1024 : m <= 16 ? 2048 : m <= 32 ? 4096 : 8192;
}

// Sums over a range of draws, in units of exp(level).
struct Tally {
  double level, sum, squares;
  Adjoint adjoint;

  void reset(int64_t gradient_size, bool second) {
    level = -kInf, sum = squares = 0;
    adjoint.reset(gradient_size, second);
  }
  // Gives the factor by which the sums shrank.
  double raise(double new_level) {
    if (!(new_level > level)) return 1;
    if (sum == 0) return level = new_level, 1;
    const double keep = exp(level - new_level);
    level = new_level, sum *= keep, squares *= keep * keep;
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
      tally.squares += lane_sum(weight * weight);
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
  int64_t draws, max_draws;
  double rtol;   // 0: stop after `draws`
  bool lattice;  // the points are a lattice, and rtol is relative to log P
  Ordering ordering;
  bool tilt;
  bool threaded;  // share the draws among the threads
  bool second;    // with a gradient: sigma's too
};

class Ghk {
 public:
  Ghk() = default;
  Ghk(const Ghk&) = delete;
  ~Ghk() { delete[] helpers_; }

  Estimate run(const Problem& problem, const Points& points, const Request& request,
               const Runtime& runtime, Gradient* gradient) {
    const Plan& plan = planner_.make(problem, request.ordering, request.tilt, 1e-3,
                                     points.has_spare_axis(problem.size()), runtime);
    const bool second = gradient && request.second && !problem.singular;
    total_.reset(gradient ? plan.size : 0, second);
    fill(groups_, kGroups, 0.0);
    int64_t draws = request.draws, group_size = round_up(ceil_div(draws, kGroups), kBlock);
    Estimate estimate{};
    for (int64_t begin = 0;; begin = draws, draws *= 2, group_size *= 2) {
      sweep(plan, points, begin, draws, group_size, gradient, second, request.threaded, runtime);
      estimate.log_p = min(total_.level + log(total_.sum / double(draws)), 0.0);
      estimate.error = request.lattice ? halving_error() : spread_error(draws, group_size);
      const double goal =
          request.lattice ? request.rtol * clamp(-estimate.log_p, 1, 50) : request.rtol;
      const double round_off = total_.sum > 0 ? -1e-13 * estimate.log_p : 0;
      if (request.rtol == 0 || estimate.error <= goal + round_off) break;
      if ((estimate.capped = 2 * draws > request.max_draws)) break;
      for (int g = 0; g < kGroups; ++g)
        groups_[g] = 2 * g < kGroups ? groups_[2 * g] + groups_[2 * g + 1] : 0;
    }
    if (gradient) {
      total_.adjoint.blend(total_.sum > 0 ? 1 / total_.sum : 0, total_.adjoint, 0);
      finish_gradient(plan, planner_.extra, total_.adjoint, runtime, *gradient);
    }
    return estimate;
  }

 private:
  static constexpr int kGroups = 8;

  // Adds the draws [begin, end), in pieces that depend on the number of draws alone.
  void sweep(const Plan& plan, const Points& points, int64_t begin, int64_t end, int64_t group_size,
             bool gradient, bool second, bool threaded, const Runtime& runtime) {
    int64_t size = group_size;
    while (size % (2 * kBlock) == 0 && size >= 4096 && size * 8 > group_size) size /= 2;
    const int64_t pieces = ceil_div(end - begin, size);
    const int64_t wave = !threaded ? 1 : second ? runtime.threads : 8 * kGroups;
    if (wave > 1 && !helpers_) helpers_ = new Sweeper[max(runtime.threads, 8 * kGroups)];
    Sweeper* sweepers = wave > 1 ? helpers_ : &own_;
    for (int64_t first = 0; first < pieces; first += wave) {
      const auto start = [&](int64_t slot) { return begin + (first + slot) * size; };
      const auto piece = [&](int64_t slot) {
        sweepers[slot].run(plan, points, start(slot), min(end, start(slot) + size), gradient,
                           second, runtime);
      };
      const int64_t running = min(wave, pieces - first);
      running > 1 ? parallel(runtime, running, piece) : piece(0);
      for (int64_t slot = 0; slot < running; ++slot)
        absorb(sweepers[slot].tally, start(slot) / group_size);
    }
  }

  void absorb(const Tally& part, int64_t group) {
    if (!(part.sum > 0)) return;
    const double keep = total_.raise(part.level), take = exp(part.level - total_.level);
    for (double& sum : groups_) sum *= keep;
    groups_[group] += take * part.sum;
    total_.sum += take * part.sum;
    total_.squares += take * take * part.squares;
    total_.adjoint.blend(1, part.adjoint, take);
  }

  // Each group of Sobol points is a net of its own. Taking the groups as independent overstates
  // the error of their union, and Student's t covers the noise of so few. The spread of single
  // draws overstates it further, but serves where there are hardly any groups.
  double spread_error(int64_t draws, int64_t group_size) const {
    constexpr double kStudent[] = {kInf, 12.71, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365};
    if (!(total_.sum > 0) || draws == 1) return kInf;
    const int64_t count = ceil_div(draws, group_size);
    const double by_draw =
        3 * sqrt(max(total_.squares / (total_.sum * total_.sum) - 1 / double(draws), 0.0));
    if (count == 1) return by_draw;
    double squares = 0;
    for (int64_t g = 0; g < count; ++g) {
      const double share = double(min(group_size, draws - g * group_size)) / double(draws);
      squares += (groups_[g] / total_.sum - share) * (groups_[g] / total_.sum - share);
    }
    const double by_group = kStudent[count - 1] * sqrt(squares * double(count) / double(count - 1));
    return count < kGroups ? min(by_group, by_draw) : by_group;
  }

  // The first half of a lattice is a lattice too. The change before that guards against the two
  // agreeing by chance.
  double halving_error() const {
    if (!(total_.sum > 0)) return kInf;
    const double quarter = groups_[0] + groups_[1], half = quarter + groups_[2] + groups_[3];
    const double earlier_change = abs(4 * quarter - 2 * half) / total_.sum;
    return max(abs(2 * half / total_.sum - 1), earlier_change / 8);
  }

  Planner planner_;
  Tally total_;
  double groups_[kGroups];
  Sweeper own_;
  Sweeper* helpers_ = nullptr;
};

}  // namespace tmn::TMN_TARGET
