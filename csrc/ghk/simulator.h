// Sums over the draws of a plan: of their weights w, and of w times the derivatives of log w. A
// group is the points under one random shift. See Note [Same bits] for how the work is cut.
#pragma once

#include "ghk/reverse.h"
#include "ghk/tuning.h"

namespace tmn::TMN_TARGET {

struct Range {
  int64_t begin, end;
  int64_t size() const { return end - begin; }
};

constexpr Range kFirstGroup{0, 1};
constexpr Range kLaterGroups{1, ghk_tuning::kGroups};
constexpr Range kAllGroups{0, ghk_tuning::kGroups};

// Sums over a range of draws, in units of exp(level).
struct Tally {
  double level, sum;
  Adjoint adjoint;

  void reset(int64_t size, Wanted wanted) {
    level = -kInf;
    sum = 0;
    adjoint.reset(size, wanted);
  }
  // Gives the ratio by which the sums shrank.
  double raise(double new_level) {
    if (!(new_level > level)) return 1;
    const double keep = sum == 0 ? 1 : exp(level - new_level);
    if (sum != 0) adjoint.multiply(keep);
    level = new_level;
    sum *= keep;
    return keep;
  }
};

// One thread's range of draws. Its memory depends on the dimension alone.
class Piece {
 public:
  Tally tally;

  void run(const Plan& plan, const Points& points, Range draws, Wanted wanted,
           const Runtime& runtime) {
    start(plan, wanted);
    Step* tape = wanted == Wanted::kValue ? nullptr : tape_.reserve(plan.size);
    const int64_t blocks_a_poll = 1 + 500000 / (plan.size * (plan.size + 200));
    int64_t until_poll = blocks_a_poll;
    for (int64_t first = draws.begin; first < draws.end; first += kBlock) {
      if (--until_poll == 0) {
        runtime.poll();
        until_poll = blocks_a_poll;
      }
      Broad* z = z_ + held_ * step_;
      Broad logs = weigh_block(plan, points, first, z, tape);
      logs = select(Broad::first_lanes(draws.end - first) & (logs > -kInf), logs, -kInf);
      if (any(logs > tally.level + kHeadroom)) {
        flush();
        if (z != z_) copy<Broad>(z_, z, plan.size);
        tally.raise(lane_max(logs));
      }
      const Broad weight = exp(logs - tally.level);
      tally.sum += lane_sum(weight);
      if (!tape) continue;
      reverse_block(plan, tape, weight, pull_ + held_ * step_, tally.adjoint);
      if (wanted == Wanted::kAll) held_ += 1;
      if (held_ == kMostHeld) flush();
    }
    flush();
  }

 private:
  static constexpr int kMostHeld = 4;      // blocks whose products for sigma are summed at once
  static constexpr double kHeadroom = 20;  // how far a log weight may pass the level

  void start(const Plan& plan, Wanted wanted) {
    tally.reset(plan.size, wanted);
    held_ = 0;
    const int64_t step = plan.size + 4;  // add_lower_products reads past the end
    const int64_t room = (wanted == Wanted::kAll ? kMostHeld : 1) * step;
    if (step == step_ && room == room_) return;
    z_.zeros(room);
    pull_.zeros(room);
    step_ = step;
    room_ = room;
  }

  void flush() {
    if (held_) add_lower_products<Broad>(tally.adjoint.unit, pull_, z_, held_, step_);
    held_ = 0;
  }

  int64_t step_ = 0, room_ = 0, held_ = 0;
  Buffer<Broad> z_, pull_;
  Buffer<Step> tape_;
};

class Simulator {
 public:
  Simulator(const Points& points, const Runtime& runtime) : points_(points), runtime_(runtime) {}
  Simulator(const Simulator&) = delete;
  ~Simulator() { delete[] shared_; }

  void start(const Plan& plan, Wanted wanted, int threads) {
    plan_ = &plan;
    wanted_ = wanted;
    threads_ = threads;
    count_ = 0;
    total_.reset(plan.size, wanted);
    fill(groups_, kGroups, 0.0);
  }

  // Adds these draws of each of these groups, in pieces that depend on their number alone.
  void add(Range draws, Range groups) {
    const int64_t usual = min<int64_t>(max<int64_t>(draws.size() / 4, 256), 2048);
    const int64_t size = round_up(max(usual, draws.size() / kMostPieces), kBlock);
    const int64_t in_group = ceil_div(draws.size(), size), count = in_group * groups.size();
    // Sums for sigma are large, so only as many are open at once as there are threads.
    const bool sparing = threads_ == 1 || wanted_ == Wanted::kAll;
    const int64_t wave = sparing ? min(threads_, kMostPieces) : kMostPieces;
    if (wave > 1 && !shared_) shared_ = new Piece[kMostPieces];
    Piece* pieces = wave > 1 ? shared_ : &own_;
    for (int64_t first = 0; first < count; first += wave) {
      const auto group = [&](int64_t slot) { return groups.begin + (first + slot) / in_group; };
      const auto run = [&](int64_t slot) {
        const int64_t offset = Points::shifted(group(slot));
        const int64_t begin = draws.begin + (first + slot) % in_group * size;
        const Range own{offset + begin, offset + min(draws.end, begin + size)};
        pieces[slot].run(*plan_, points_, own, wanted_, runtime_);
      };
      const int64_t running = min(wave, count - first);
      if (running > 1) {
        parallel(runtime_, running, run);
      } else {
        run(0);
      }
      for (int64_t slot = 0; slot < running; ++slot) absorb(pieces[slot].tally, group(slot));
    }
    count_ += draws.size() * groups.size();
  }

  double log_mean() const { return total_.level + log(total_.sum / double(count_)); }

  // The sd of the groups' sums over their mean, once all have as many draws.
  double group_sd() const {
    if (!(total_.sum > 0)) return kInf;
    double squares = 0;
    for (const double sum : groups_) {
      const double deviation = kGroups * sum / total_.sum - 1;
      squares += deviation * deviation;
    }
    return sqrt(squares / (kGroups - 1));
  }

  // Uses up the sums of the derivatives.
  void give_gradient(Gradient& gradient) {
    total_.adjoint.multiply(total_.sum > 0 ? 1 / total_.sum : 0);
    finish_gradient(*plan_, total_.adjoint, runtime_, gradient);
  }

 private:
  static constexpr int kGroups = ghk_tuning::kGroups, kMostPieces = 64;

  void absorb(const Tally& part, int64_t group) {
    if (!(part.sum > 0)) return;
    const double keep = total_.raise(part.level);
    const double take = exp(part.level - total_.level);
    for (double& sum : groups_) sum *= keep;
    groups_[group] += take * part.sum;
    total_.sum += take * part.sum;
    total_.adjoint.add(take, part.adjoint);
  }

  const Points& points_;
  const Runtime& runtime_;
  const Plan* plan_ = nullptr;
  Wanted wanted_ = Wanted::kValue;
  int threads_ = 1;
  int64_t count_ = 0;
  Tally total_;
  double groups_[kGroups];
  Piece own_;
  Piece* shared_ = nullptr;
};

}  // namespace tmn::TMN_TARGET
