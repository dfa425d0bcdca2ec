// With positive slopes the chain is totally positive (Karlin and Rinott 1980): a normal law that
// lies above a state in likelihood ratio still does so after a transition, and after any later
// limit. So two Kalman filters, one for each side, bound the states, and a smoother carries the
// pull of later limits back.
#include "markov/windows.h"

namespace tmn::TMN_TARGET::markov {
namespace {

struct Bound {
  double centre, variance;
};

// Beyond its centre on each side, a state's log density falls at least as a normal one of that
// variance. The side below is mirrored.
struct Bounds {
  double centre[2], variance[2];
  double least;  // the variance ahead of the limits, if all the earlier ones were observations
};

// A step's bounds wait in its window until that is known, since a row may have a million.
static_assert(sizeof(Bounds) <= sizeof(Window));
void park(const Bounds& bounds, Window& window) {
  __builtin_memcpy(&window, &bounds, sizeof bounds);
}
Bounds parked(const Window& window) {
  Bounds bounds;
  __builtin_memcpy(&bounds, &window, sizeof bounds);
  return bounds;
}

double share_of(double part, double rest) { return part > 0 ? part / (part + rest) : 0; }

// At least phi(z) / Phi(-z), and at most 0.2 more.
double hazard_bound(double z) {
  if (z > 0) return z + 0.8 / (1 + 0.45 * z);
  return z > -8 ? 0.8 * exp_in_range(Slim(z * (0.64 - 0.3 * z)))[0] : 0;
}

Interval<double> seen_from(Side side, const Interval<double>& x) {
  return side == kAbove ? x : Interval<double>{-x.high, -x.low, x.width};
}

// The bound above, after an interval. Either its lower limit pushes the bound up, or its upper
// limit serves as an observation. That pulls down only as far as the `least` variance allows.
Bound confined(Bound ahead, double least, const Interval<double>& x, double noise) {
  const double total = ahead.variance + noise;
  Bound pushed = ahead;
  if (x.low > -kInf && total > 0) {
    const double inverse_sd = 1 / sqrt(total);
    pushed.centre +=
        ahead.variance * inverse_sd * hazard_bound((x.low - ahead.centre) * inverse_sd);
  }
  if (x.high == kInf) return pushed;
  const double yielding = x.high > ahead.centre ? ahead.variance : least;
  const Bound observed{x.high + (ahead.centre - x.high) * share_of(noise, yielding),
                       ahead.variance * share_of(noise, ahead.variance)};
  const auto edge = [](const Bound& b) { return b.centre + 2 * sqrt(b.variance); };
  return edge(observed) < edge(pushed) ? observed : pushed;
}

void filter_bounds(const Chain& chain, double factor, Window* windows) {
  Bounds parent{};
  double parent_least = 0;
  for (int64_t k = 0; k < chain.size(); ++k) {
    const Step& step = chain[k];
    const double square = step.slope * step.slope, least = square * parent_least + step.jump;
    Bounds bounds{{}, {}, least};
    for (const Side side : kSides) {
      Bound bound{step.slope * parent.centre[side], square * parent.variance[side] + step.jump};
      if (step.confines()) {
        bound = confined(bound, least, seen_from(side, step.given(factor)), step.noise);
      }
      bounds.centre[side] = bound.centre;
      bounds.variance[side] = bound.variance;
    }
    park(bounds, windows[k]);
    if (step.role == kLeaf) continue;
    parent = bounds;
    parent_least = step.is_bounded() ? least * share_of(step.noise, least) : least;
  }
}

// What a step's children ask of it, or what it needs in all.
struct Demand {
  double centre[2] = {-kInf, -kInf}, edge[2] = {-kInf, -kInf};
  double margin[2] = {-kInf, -kInf};  // edges that serve interpolation alone
  double curvature = 0, steepness = 0;
  bool has_tie = false, feeds_interpolant = false;

  void cover(Side side, const Bound& bound, double reach) {
    centre[side] = max(centre[side], bound.centre);
    edge[side] = max(edge[side], bound.centre + reach * sqrt(bound.variance));
  }
};

// How far the limit opposite to `side` lies beyond a centre on that side.
double conflict(const Step& step, double factor, Side side, double slope, double centre) {
  const double limit = seen_from(side, step.given(factor)).high;
  return step.confines() && limit < kInf ? max(centre - slope * limit, 0.0) : 0;
}

// Sets the ends of the window, and cuts the demand to the hard limits.
Window settle(const Step& step, double factor, double reach, const Bounds& bounds, Demand& demand) {
  Window window{};
  window.curvature_before = 1 / bounds.least;
  window.pinned = step.slope == 0 && step.jump <= kLeastJump;
  const Interval<double> x = step.given(factor);
  for (const Side side : kSides) {
    demand.cover(side, {bounds.centre[side], bounds.variance[side]}, reach);
  }
  const double room = 0.25 * (demand.edge[kBelow] + demand.edge[kAbove]);
  double ends[2];
  for (const Side side : kSides) {
    const double limit = step.confines() && step.noise == 0 ? seen_from(side, x).high : kInf;
    ends[side] = clamp(demand.margin[side], demand.edge[side], demand.edge[side] + room);
    window.on_limit[side] = limit <= ends[side];
    ends[side] = min(ends[side], limit);
    demand.edge[side] = min(demand.edge[side], limit);
    demand.centre[side] = min(demand.centre[side], limit);
  }
  const bool both = window.on_limit[kBelow] && window.on_limit[kAbove];
  window.low = -ends[kBelow];
  window.width = both ? x.width : max(ends[kAbove] + ends[kBelow], 1e-15 * abs(window.low));
  window.curvature_after = demand.curvature;
  window.interpolated = demand.has_tie;
  window.feeds_interpolant = demand.feeds_interpolant;
  return window;
}

// What a settled step asks of its parent, whose own bounds are in `before`.
void pass_back(const Step& step, const Demand& own, const Window& window, const Bounds& before,
               double reach, Demand& demand) {
  const double a = step.slope, q = step.jump, blur = 9 * sqrt(q);
  const double tied = own.curvature + (step.noise > 0 ? 1 / step.noise : 0);
  demand.curvature = max(demand.curvature, a * a * (q > 0 ? 1 / q : tied));
  demand.has_tie |= q == 0;
  demand.feeds_interpolant |= window.interpolated;
  for (const Side side : kSides) {
    const double variance = before.variance[side];
    const double share = variance > 0 ? variance / (a * a * variance + q) : 0;
    const double gain = a * share, sd = gain * (own.edge[side] - own.centre[side]) / reach;
    const double centre = before.centre[side] + gain * (own.centre[side] - a * before.centre[side]);
    demand.cover(side, {centre, q * share + sd * sd}, reach);
    // The end of the parent's window would show in this one as a sharp edge, which costs panels.
    const double end = side == kAbove ? window.high() : -window.low;
    if (blur < 1e-2 * window.width)
      demand.margin[side] = max(demand.margin[side], (end + blur + 1e-13 * abs(end)) / a);
  }
}

void smooth_bounds(const Chain& chain, double factor, double reach, Window* windows) {
  Demand on_parent;
  int64_t parent = chain.size();
  for (int64_t k = chain.size() - 1; k >= 0; --k) {
    const Step& step = chain[k];
    Window& window = windows[k];
    Demand own;
    if (step.role != kLeaf) swap(own, on_parent);
    window = settle(step, factor, reach, parked(window), own);
    while (parent >= k || (parent >= 0 && chain[parent].role == kLeaf)) --parent;
    const Bounds before = parent < 0 ? Bounds{} : parked(windows[parent]);
    for (const Side side : kSides) {
      const double from_past = conflict(step, factor, side, 1, step.slope * before.centre[side]);
      const double steepness = own.steepness + from_past * window.curvature_before;
      window.steepness = max(steepness * window.width, window.steepness);
      if (step.slope == 0 || step.jump == 0) continue;
      const double from_here = conflict(chain[parent], factor, side, step.slope, own.centre[side]);
      on_parent.steepness = max(on_parent.steepness, step.slope / step.jump * from_here);
    }
    window.interpolated |= !(window.span() < kMaxSpan && window.steepness < kMaxFall);
    if (step.slope > 0) pass_back(step, own, window, before, reach, on_parent);
  }
}

// A state without a jump has its parent's window, as far as its own hard limits allow.
void inherit(const Step& step, double factor, const Window& parent, Window& window) {
  const Interval<double> x = step.given(factor);
  const double ends[] = {-step.slope * parent.low, step.slope * parent.high()};
  bool cut[2];
  for (const Side side : kSides) {
    cut[side] = step.confines() && step.noise == 0 && seen_from(side, x).high < ends[side];
    window.inherited[side] = !cut[side] && parent.on_limit[side];
    window.on_limit[side] = cut[side] || parent.on_limit[side];
  }
  window.low = cut[kBelow] ? x.low : -ends[kBelow];
  window.width = max((cut[kAbove] ? x.high : ends[kAbove]) - window.low, 1e-300);
  if (cut[kBelow] == cut[kAbove]) window.width = cut[kBelow] ? x.width : step.slope * parent.width;
  window.interpolated = true;
  window.pinned = (parent.pinned || parent.is_point()) && !cut[kBelow] && !cut[kAbove];
}

}  // namespace

void find_windows(const Chain& chain, double factor, double reach, Window* windows) {
  filter_bounds(chain, factor, windows);
  smooth_bounds(chain, factor, reach, windows);
  for (int64_t k = 0, parent = 0; k < chain.size(); ++k) {
    if (chain[k].jump == 0) inherit(chain[k], factor, windows[parent], windows[k]);
    if (chain[k].role != kLeaf) parent = k;
  }
}

}  // namespace tmn::TMN_TARGET::markov
