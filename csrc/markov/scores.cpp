// Noise and innovations are diffusions, so the derivative in either is half the second derivative
// in a shift. Where that acts on a hard limit, it leaves terms at the end of the window.
#include "markov/scores.h"

namespace tmn::TMN_TARGET::markov {
namespace {

// The derivative in the state of the log chance of a step's noisy limits, at one end.
double pull_at_end(const Receiver& child, Side side) {
  if (!child.step.confines() || child.step.noise == 0) return 0;
  const double inverse_sd = 1 / sqrt(child.step.noise);
  const int first = side == kAbove ? child.message.size - Slim::kLanes : 0;
  const Interval<Slim> x =
      noise_interval(child.step.given(child.factor), inverse_sd, child.message.x + first);
  return inverse_sd * truncated(x).mean[side == kAbove ? Slim::kLanes - 1 : 0];
}

LinkScores carry_through_tie(const Receiver& child, Message& parent) {
  const double slope = child.step.slope;
  const Message& own = child.message;
  LinkScores link = tie_backward(parent, slope, own);
  for (const Side side : kSides) {
    if (!child.window.inherited[side]) continue;
    const double outwards = side == kAbove ? 1 : -1, density = own.at_end[side];
    const double rise = own.rise_at_end[side] + density * pull_at_end(child, side);
    parent.at_end[side] += slope * density;
    parent.rise_at_end[side] += slope * slope * rise;
    link.drift += outwards * density;
    link.slope += outwards * density * own.x[side == kAbove ? own.size - 1 : 0] / slope;
    link.jump += 0.5 * outwards * (rise + density * link.drift_at_end[side]);
  }
  return link;
}

StepScores noisy_scores(const Receiver& child) {
  const Message& own = child.message;
  const double inverse_sd = 1 / sqrt(child.step.noise);
  const Interval<double> limits = child.step.given(child.factor);
  Slim at_low = 0, at_high = 0, shift = 0, excess = 0;
  for (int j = 0; j < own.size; j += Slim::kLanes) {
    const Slim weight = Slim::load(own.weight + j);
    const auto matters = abs(weight) >= kLeastWeight;
    if (!any(matters)) continue;
    const Truncated<Slim> noise = truncated(noise_interval(limits, inverse_sd, own.x + j));
    at_low += select(matters, weight * noise.at_low, 0);
    at_high += select(matters, weight * noise.at_high, 0);
    shift += select(matters, weight * noise.mean, 0);
    excess += select(matters, weight * noise.excess, 0);
  }
  return {.slope = 0,
          .jump = 0,
          .noise = 0.5 * lane_sum(excess) / child.step.noise,
          .at_low = inverse_sd * lane_sum(at_low),
          .at_high = inverse_sd * lane_sum(at_high),
          .shift = inverse_sd * lane_sum(shift)};
}

StepScores hard_scores(const Receiver& child, const LinkScores& link) {
  const Message& own = child.message;
  const Window& window = child.window;
  StepScores scores{};
  for (const Side side : kSides) {
    if (window.inherited[side]) continue;
    const double outwards = side == kAbove ? 1 : -1, density = own.at_end[side];
    (side == kAbove ? scores.at_high : scores.at_low) = density;
    scores.shift -= outwards * density;
    scores.noise += 0.5 * outwards * (own.rise_at_end[side] - link.drift_at_end[side] * density);
  }
  if (window.is_point()) {
    scores.shift = link.drift - own.rise;
    scores.noise = link.jump + own.bend - link.drift_at_end[kBelow] * own.rise;
  }
  return scores;
}

struct Sums {
  double weight, moment;
};

Sums sums_of(const Message& message) {
  Sums sums{};
  for (int j = 0; j < message.size; ++j)
    sums = {sums.weight + message.weight[j], fma(message.weight[j], message.x[j], sums.moment)};
  return sums;
}

}  // namespace

LinkScores carry_weights(Message& parent, Transition link, const Message& child,
                         const bool* on_limit, Slim* scratch) {
  const bool apart = link.slope == 0 && link.jump <= kLeastJump;
  const Sums before = apart ? sums_of(parent) : Sums{};
  LinkScores scores = parent.interpolated ? integrate_backward(parent, link, child, scratch)
                                          : sum_backward(parent, link, child, scratch);
  if (apart) {
    const Sums after = sums_of(parent);
    const double weight = after.weight - before.weight;
    scores.parent_mean = weight != 0 ? (after.moment - before.moment) / weight : 0;
  }
  const double precision = 1 / link.jump, log_peak = 0.5 * log(precision) - kLogSqrt2Pi;
  for (const Side side : kSides) {
    if (!on_limit[side]) continue;
    const int end = side == kAbove ? parent.size - 1 : 0;
    Slim density = 0, moment = 0;
    for (int j = 0; j < child.size; j += Slim::kLanes) {
      const Slim weight = Slim::load(child.weight + j);
      const Slim d = fma(Slim(-link.slope), Slim(parent.x[end]), Slim::load(child.x + j));
      const Slim exponent = fma(-0.5 * precision * d, d, Slim(parent.value[end])) -
                            (Slim::load(child.ahead + j) - log_peak);
      const Slim p = select(abs(weight) < kLeastWeight, 0, weight * exp(exponent));
      density += p;
      moment = fma(p, d, moment);
    }
    parent.at_end[side] += lane_sum(density);
    parent.rise_at_end[side] += link.slope * precision * lane_sum(moment);
  }
  return scores;
}

StepScores carry_back(const Receiver& child, Message& parent, const bool* on_limit, Slim* scratch) {
  const Step& step = child.step;
  const Message& own = child.message;
  LinkScores link = step.jump == 0
                        ? carry_through_tie(child, parent)
                        : carry_weights(parent, {step.slope, step.jump}, own, on_limit, scratch);
  StepScores scores{};
  if (step.confines()) scores = step.noise > 0 ? noisy_scores(child) : hard_scores(child, link);
  if (child.window.pinned) {
    link.drift = scores.shift + own.rise;
    link.slope = link.drift * (step.slope > 0 ? own.x[0] / step.slope : link.parent_mean);
    link.jump = scores.noise + own.bend + pull_at_end(child, kBelow) * own.rise;
  }
  parent.rise += step.slope * link.drift;
  parent.bend += step.slope * step.slope * link.jump;
  scores.slope = link.slope;
  scores.jump = link.jump;
  return scores;
}

}  // namespace tmn::TMN_TARGET::markov
