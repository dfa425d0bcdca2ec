// A transition by Nystrom's method: the density at y is the sum over the parent's nodes x of
// weight * exp(value - (y - slope x)^2 / 2 jump). The exponent is concave in x and its peak moves
// right with y, so each vector of targets needs one band of nodes.
#include "markov/message.h"

namespace tmn::TMN_TARGET::markov {
namespace {

// Products of terms stay clear of subnormal numbers.
TMN_INLINE Slim term(Slim exponent) { return exp_in_range(max(exponent, Slim(-100))); }

}  // namespace

void sum_forward(const Message& parent, Transition link, double depth, int first, Message& child) {
  const double unit = sqrt(0.5 / link.jump), log_peak = log(unit) - 0.5 * log(kPi);
  const double *x = parent.x, *value = parent.value, *rule = parent.rule;
  const Slim pull = -link.slope * unit;
  Slim exponents[kMaxRuleNodes];
  int begin = 0;
  for (int j = first; j < child.size; j += Slim::kLanes) {
    const Slim y = Slim::load(child.x + j) * unit;
    Slim top = -kInf;
    int end = begin;
    for (; end < parent.size; ++end) {
      const Slim d = fma(pull, Slim(x[end]), y), exponent = fma(-d, d, Slim(value[end]));
      if (all(exponent + depth < top)) break;
      top = max(exponent, top);
      exponents[end] = exponent;
    }
    while (begin + 1 < end && all(exponents[begin] + depth < top)) ++begin;
    Slim sum = 0;
    for (int i = begin; i < end; ++i) sum = fma(term(exponents[i] - top), Slim(rule[i]), sum);
    (top + (log(sum) + log_peak)).store(child.ahead + j);
    child.bands.push({begin, end});
  }
}

LinkScores sum_backward(Message& parent, Transition link, const Message& child, Slim* scratch) {
  const double unit = sqrt(0.5 / link.jump), log_peak = log(unit) - 0.5 * log(kPi);
  const double *x = parent.x, *value = parent.value, *rule = parent.rule;
  const Slim pull = -link.slope * unit;
  fill(scratch, parent.size, Slim(0));
  LinkScores scores;
  Slim drifts = 0, slopes = 0, jumps = 0;
  for (int j = 0; j < child.size; j += Slim::kLanes) {
    const Slim weight = Slim::load(child.weight + j);
    if (all(abs(weight) < kLeastWeight)) continue;
    const Slim y = Slim::load(child.x + j) * unit, top = Slim::load(child.ahead + j) - log_peak;
    const Band band = child.bands[j / Slim::kLanes];
    Slim first = 0, second = 0, mixed = 0;
    for (int i = band.begin; i < band.end; ++i) {
      const Slim d = fma(pull, Slim(x[i]), y);
      const Slim p = term(fma(-d, d, Slim(value[i])) - top) * rule[i], moment = p * d;
      scratch[i] = fma(p, weight, scratch[i]);
      first += moment;
      second = fma(moment, d, second);
      mixed = fma(moment, Slim(x[i]), mixed);
    }
    drifts = fma(first, weight, drifts);
    slopes = fma(mixed, weight, slopes);
    jumps = fma(second - 0.5, weight, jumps);
    if (j == 0) scores.drift_at_end[0] = 2 * unit * first[0];
    if (j + Slim::kLanes == child.size) scores.drift_at_end[1] = 2 * unit * first[Slim::kLanes - 1];
  }
  for (int i = 0; i < parent.size; ++i) parent.weight[i] += lane_sum(scratch[i]);
  scores.drift = 2 * unit * lane_sum(drifts);
  scores.slope = 2 * unit * lane_sum(slopes);
  scores.jump = lane_sum(jumps) / link.jump;
  return scores;
}

}  // namespace tmn::TMN_TARGET::markov
