// The choice between the tilt and the guide. A short pilot run of each measures how uneven its
// weights w are, by 4 log(mean w) - 8 log(mean sqrt w). That is the variance of log w for lognormal
// weights, and neither a few huge weights nor a few tiny ones dominate it.
//
// The points integrate the first few axes almost exactly. Much of the tilt's unevenness lies along
// those, all of it with an exact common factor, so its pilot holds them fixed.
#pragma once

#include "ghk/blocks.h"
#include "ghk/estimator.h"
#include "ghk/guide.h"

namespace tmn::TMN_TARGET {

class Chooser {
 public:
  Chooser(const Points& points, const Request& request, const Runtime& runtime)
      : points_(points), request_(request), runtime_(runtime) {}

  const Plan& tilted(const Problem& problem) {
    const PlanOptions options{.ordering = request_.ordering,
                              .tilt = request_.tilt,
                              .tolerance = ghk_tuning::kTiltTolerance,
                              .common_factor = points_.has_spare_axis(problem.size())};
    return planner_.make(problem, options, runtime_);
  }

  // The better plan for so many draws.
  const Plan& best(const Problem& problem, const Sites* sites, int64_t draws) {
    using namespace ghk_tuning;
    const int64_t m = problem.size();
    const bool affordable = draws >= kLeastDrawsForPilot || m >= kGuideFirst;
    if (!request_.tilt || problem.singular || m < kLeastGuided || !affordable) {
      return tilted(problem);
    }
    if (m >= kGuideFirst && !planner_.finds_common_factor(problem, runtime_)) {
      const Plan* guide = guided(problem, sites);
      const double under_guide = guide ? unevenness(*guide, draws) : kInf;
      if (under_guide < kEvenEnoughGuide * double(m)) return *guide;
      const Plan& tilt = tilted(problem);
      return guide && guide_wins(under_guide, unevenness(tilt, draws), tilt, draws) ? *guide : tilt;
    }
    const Plan& tilt = tilted(problem);
    const double under_tilt = max(unevenness(tilt, draws), least_unevenness(tilt));
    if (under_tilt < kEvenEnoughTilt) return tilt;
    const Plan* guide = guided(problem, sites);
    return guide && guide_wins(unevenness(*guide, draws), under_tilt, tilt, draws) ? *guide : tilt;
  }

  // The last plan again, for a slightly moved problem.
  const Plan& follow(const Problem& problem, const double* growth, const Plan& last) {
    if (!last.guide) return planner_.follow(problem, runtime_);
    return guide_.follow(problem, growth, runtime_) ? guide_.plan : tilted(problem);
  }

 private:
  // Null if there can be none. Without `sites` it fits its own; any sites are unbiased, so they
  // need not have converged.
  const Plan* guided(const Problem& problem, const Sites* sites) {
    if (!guide_.suits(problem, runtime_)) return nullptr;
    if (!sites)
      fit_sites(problem, sites_, runtime_,
                {ghk_tuning::kSiteTolerance, ghk_tuning::kMostSitePasses});
    const bool made = guide_.make(problem, sites ? *sites : sites_, request_.ordering, runtime_);
    return made ? &guide_.plan : nullptr;
  }

  // Narrow intervals pin a common factor down, so that few of its draws count.
  static double least_unevenness(const Plan& tilt) {
    for (int64_t i = 0; i < tilt.size && tilt.extended; ++i) {
      if (tilt.scaled.width[i] < ghk_tuning::kPinningWidth) return ghk_tuning::kEvenEnoughTilt;
    }
    return 0;
  }

  // Very uneven weights gain nothing from even points, and a short pilot understates them. In a
  // short run, a common factor loses as much as the points gain, since most of its draws fall
  // outside its posterior.
  static bool guide_wins(double under_guide, double under_tilt, const Plan& tilt, int64_t draws) {
    using namespace ghk_tuning;
    const bool gains = under_tilt <= kVeryUneven && (!tilt.extended || draws >= kLongRun);
    return under_guide * (gains ? kGuideMargin : 1) < under_tilt;
  }

  // The pilot has a shift of its own, so that the choice does not bias the estimate.
  double unevenness(const Plan& plan, int64_t draws) {
    using namespace ghk_tuning;
    const int64_t count = draws >= kLongPilotFrom ? kPilotDraws : kPilotDraws / 2;
    const int64_t step = plan.size + kTile;
    const Blocks blocks{.count = count / kBlock,
                        .step = step,
                        .panel = panel_size(plan),
                        .z = z_.reserve(step * count / kBlock),
                        .held_axes = plan.guide ? 0 : kHeldAxes};
    Broad logs[kPilotDraws / kBlock], largest = -kInf, sum = 0, roots = 0;
    weigh_blocks(plan, points_, Points::shifted(kGroups), blocks, logs);
    for (int64_t b = 0; b < blocks.count; ++b) largest = max(logs[b], largest);
    for (int64_t b = 0; b < blocks.count; ++b) {
      const Broad root = exp(0.5 * (logs[b] - lane_max(largest)));
      roots += root;
      sum += root * root;
    }
    if (!(lane_sum(roots) > 0)) return kInf;
    return 4 * log(double(count) * lane_sum(sum) / (lane_sum(roots) * lane_sum(roots)));
  }

  const Points& points_;
  const Request& request_;
  const Runtime& runtime_;
  Planner planner_;
  Guide guide_;
  Sites sites_;
  Buffer<Broad> z_;
};

}  // namespace tmn::TMN_TARGET
