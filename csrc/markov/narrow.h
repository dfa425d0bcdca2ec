// A transition whose kernel is narrow beside all that varies in the parent near y / slope.
// Hermite's rule then serves, and the derivatives pass to the parent's log density, where nothing
// cancels.
#pragma once

#include "markov/message.h"

namespace tmn::TMN_TARGET::markov {

class NarrowKernel {
 public:
  NarrowKernel(const Message& parent, Transition link)
      : parent_(parent), slope_(link.slope), sd_(sqrt(link.jump) / link.slope) {}

  // Whether the rule serves this target. Targets come in increasing order.
  bool move_to(double y) {
    const List<Panel>& panels = parent_.panels;
    x_ = y / slope_;
    while (panel_ + 1 < panels.size() && x_ > panels[panel_ + 1].low) ++panel_;
    const Panel& own = panels[panel_];
    const double before = x_ - own.low, after = own.width - before;
    other_ = before < kReach * sd_ ? panel_ - 1 : after < kReach * sd_ ? panel_ + 1 : panel_;
    if (!(own.width > kLeastWidth * sd_) || other_ < 0 || other_ == panels.size()) return false;
    if (!(panels[other_].width > kLeastWidth * sd_)) return false;
    if (other_ != panel_ && panels[max(other_, panel_)].cut) return false;
    const Message::Curve& curve = parent_.curves[panel_];
    const double place = before / own.width, share = sd_ / own.width;
    if (!(abs(curve.slope(place) * share) < 0.5 && abs(curve.bend(place) * share * share) < 0.02))
      return false;
    origin_ = parent_.value[panel_ * kTerms] + curve.value(place);
    Slim total = 0;
    for (int v = 0; v < kVectors; ++v) {
      const Slim rise = read(v, [&](int k, Slim at) {
        return (parent_.value[k * kTerms] - origin_) + parent_.curves[k].value(at);
      });
      mass_[v] = Slim::load(kWeights + v * Slim::kLanes) * exp_in_range(clamp(rise, -100, 100));
      total += mass_[v];
    }
    total_ = lane_sum(total);
    return true;
  }

  double log_density() const { return origin_ + log(total_ / slope_); }

  // Adds to the scores, and to the moments of each of the parent's panels. Gives the drift.
  double carry_back(double weight, LinkScores& scores, Slim* moments) const {
    Slim first = 0, second = 0, mixed = 0;
    for (int v = 0; v < kVectors; ++v) {
      const Slim p = mass_[v] * (1 / total_);
      const auto scale = [&](int k) { return 1 / parent_.panels[k].width; };
      const Slim rise =
          read(v, [&](int k, Slim at) { return parent_.curves[k].slope(at) * scale(k); });
      const Slim bend =
          read(v, [&](int k, Slim at) { return parent_.curves[k].bend(at) * scale(k) * scale(k); });
      first = fma(p, rise, first);
      second = fma(p, fma(rise, rise, bend), second);
      mixed = fma(p * rise, x_ + offset(v), mixed);
      Series::add_moments(select(is_own(v), place(v, panel_), 0), select(is_own(v), p * weight, 0),
                          moments + panel_ * kTerms);
      if (all(is_own(v))) continue;
      Series::add_moments(select(is_own(v), 0, place(v, other_)), select(is_own(v), 0, p * weight),
                          moments + other_ * kTerms);
    }
    const double drift = -lane_sum(first) / slope_;
    scores.drift += weight * drift;
    scores.slope -= weight * (1 + lane_sum(mixed)) / slope_;
    scores.jump += 0.5 * weight * lane_sum(second) / (slope_ * slope_);
    return drift;
  }

 private:
  // With these bounds and those in move_to, eight nodes miss less than 1e-13.
  static constexpr double kReach = 9, kLeastWidth = 20;
  static constexpr int kVectors = 8 / Slim::kLanes;
  // For the standard normal law, from NumPy's hermegauss.
  static constexpr double kNodes[] = {-4.1445471861258945, -2.8024858612875416, -1.636519042435108,
                                      -0.5390798113513751, 0.5390798113513751,  1.636519042435108,
                                      2.8024858612875416,  4.1445471861258945};
  static constexpr double kWeights[] = {
      0.00011261453837536762, 0.009635220120788256, 0.11723990766175904,  0.3730122576790773,
      0.3730122576790773,     0.11723990766175904,  0.009635220120788256, 0.00011261453837536762};

  Slim offset(int v) const { return Slim::load(kNodes + v * Slim::kLanes) * sd_; }
  Slim place(int v, int k) const {
    return ((x_ - parent_.panels[k].low) + offset(v)) * (1 / parent_.panels[k].width);
  }
  Slim::Flags is_own(int v) const { return (abs(place(v, panel_) - 0.5) <= 0.5); }

  // f(panel, place) at each node, in the panel that holds it.
  template <class F>
  Slim read(int v, F f) const {
    const Slim own = f(panel_, place(v, panel_));
    return all(is_own(v)) ? own : select(is_own(v), own, f(other_, place(v, other_)));
  }

  const Message& parent_;
  const double slope_, sd_;
  int panel_ = 0, other_ = 0;
  double x_ = 0, origin_ = 0, total_ = 0;
  Slim mass_[kVectors];
};

}  // namespace tmn::TMN_TARGET::markov
