// The nested rule: any small box to a relative error, by quadrature over one component p, the
// pivot:
//
//   P = integral from a_p to b_p of phi(x) P(the others | X_p = x) dx.                          (1)
//
// The inner probability comes from log_prob, which may choose this rule again. The integrand is
// positive and log-concave, and is summed in log space. It is also a mixture of
// normal densities in x, each with the pivot's variance given the others. So a panel that spans few
// such sds needs a known number of nodes; any other estimates its error, and may be halved.
//
// Source: (1) is the first step of separation of variables (Genz and Bretz 2009).
// One row at a time, with lanes across the nodes. nested_plan.h chooses the pivot and the panels.
#include "math/panel.h"
#include "quadrature/nested_terms.h"

namespace tmn::TMN_TARGET {
namespace {

struct Panel {
  Span span;
  int level;                // of its Gauss-Legendre rule
  double fixed_error = -1;  // relative, of a rule chosen in advance; negative if it is estimated
  double log_unit =
      -kInf;  // the next three are in units of exp(log_unit) times the window's length
  double sum = 0;
  double error = 0;        // that halving would reduce
  double other_error = 0;  // of a fixed rule, and of the inner probabilities

  int size() const { return tables::kLegendreSizes[level]; }
};

// Equation (1), panel by panel.
class Integral {
 public:
  const ResidualVariances variances;
  Sections sections;
  const Window window;
  Panel panels[tuning::kMostPanels];
  int panel_count = 0;
  double log_peak = -kInf;  // the greatest log integrand so far

  Integral(const Box& row, const NestedAim& aim, Budget& budget, const Context& context)
      : variances(row),
        sections(row, choose_pivot(row, aim.nearest, variances, aim.depth), aim.nearest),
        window(sections, aim.top, aim.round_off(row.m, sqrt(-2 * aim.top)),
               margin_for(aim.depth, row.m)),
        aim_(aim),
        nesting_{aim.tolerance, budget},
        inner_{context.runtime,
               context.precise,
               {aim.tolerance, context.tolerance.strict},
               context.allowance,
               &nesting_} {
    budget.charge(tuning::kPlanWork[row.m]);
  }

  const Context& inner_context() const { return inner_; }
  // A triple has no other rule, and its panels bound its work.
  bool must_stop() const { return sections.row.m > 3 && nesting_.budget.is_spent(); }

  // With `smallest_turns`, also resolves turns that hold none of the mass but much of its slope.
  RowProb run(bool smallest_turns) {
    if (sections.row.m > 3) find_first_peak();
    const Cuts cuts(sections, window, pivot_sd(), aim_.depth);
    for (int k = 0; k + 1 < cuts.count; ++k) {
      panels[panel_count] = plan({cuts.places[k], cuts.places[k + 1]}, smallest_turns);
      evaluate(panels[panel_count]);
      ++panel_count;
    }
    if (must_stop()) return {};
    if (!(log_peak > -kInf)) return {-kInf, 0};
    return refine();
  }

  // body(the pivot's values, their weights in the window, the lanes in use, the first node's index)
  template <class F>
  void for_nodes(const Panel& panel, F body) {
    for (int first = 0; first < panel.size() && !must_stop(); first += kLanes) {
      const V t = fma(nodes_from(first, panel.level), V(panel.span.length()), V(panel.span.from));
      const V weight = weights_from(first, panel.level) * share_of(panel.span);
      body(sections.origin + t, weight, V::first_lanes(panel.size() - first), first);
    }
  }

  // The inner probability of (1), for the section at x. Nodes far below the peak need fewer digits.
  LogProb inner_log_prob(const Box& section, V x, M active) {
    using namespace tuning;
    const int m = sections.row.m;
    nesting_.budget.charge(kNodeWork[m] * kLanes);
    if (m > 3) inner_.runtime.poll();
    const V distance = sections.are_regular_pairs() ? sections.squared_distance_to(section) : V(0);
    // Once one node needs the strip rule, the others cost nothing more there.
    if (!any(active & (distance > kFarInnerPair))) {
      return log_prob(section, active, log_floor() - log_pdf(x), inner_);
    }
    const V below_peak = window.top * (1 + kDistanceRoundOff) + 0.5 * (x * x + distance);
    const V depth = aim_.depth - (kFullDepth - kStripDepth) - max(below_peak, V(2));
    return {strips(section, active, max(depth, V(kLeastStripDepth))),
            max(kStripError, aim_.tolerance)};
  }

  double log_integrand(double t) {
    const V x = sections.origin + t;
    return (log_pdf(x) + inner_log_prob(sections.rest.at(x), x, V::first_lanes(1)).value)[0];
  }

 private:
  double pivot_sd() const { return sqrt(variances.of[sections.pivot][0]); }
  double share_of(Span span) const { return span.length() / window.length(); }

  // Below this, the integrand needs only an absolute error.
  double log_floor() const {
    if (sections.row.m <= 3) return -kInf;
    return log_peak * (1 + tuning::kDistanceRoundOff) - tuning::kPeakToMean;
  }

  // Just inside the window from the nearest point, where a section may be a single point.
  void find_first_peak() {
    log_peak =
        log_integrand(window.best + (window.from + window.to - 2 * window.best) / aim_.depth);
  }

  Panel plan(Span span, bool smallest_turns) {
    using namespace tuning;
    double extent = span.length() / pivot_sd(), depth = aim_.depth;
    // The integrand is at most `depth` times its mean.
    const double own_depth = depth + log(share_of(span) * depth);
    const bool shallow = !smallest_turns && own_depth < kShallowPanel;
    if (shallow) {
      extent = min(extent, kTurnWidths);
      depth = max(own_depth, 1.0);
    }
    Panel panel{span, PanelSum::kLevel};
    if (!(nodes_for(0, extent, depth)[0] < PanelSum::kNodes)) return panel;
    const V ends = sections.envelope(select(V::first_lanes(1), V(span.from), V(span.to)));
    const bool holds_peak = span.from < window.best && span.to > window.best;
    const double highest = holds_peak ? window.top : max(ends[0], ends[1]);
    const double fall = clamp(highest - min(ends[0], ends[1]), 0, shallow ? depth : kInf);
    const double nodes = nodes_for(fall, extent, depth)[0];
    if (!(nodes < PanelSum::kNodes)) return panel;
    panel.level = level_of(int(nodes) + 1);
    panel.fixed_error = exp(kDepthMargin - depth);
    return panel;
  }

  void evaluate(Panel& panel) {
    constexpr int kVectors = PanelSum::kNodes / kLanes;
    V logs[kVectors], log_scales[kVectors], errors[kVectors];
    for_nodes(panel, [&](V x, V, M active, int first) {
      const int k = first / kLanes;
      const LogProb inner = inner_log_prob(sections.rest.at(x), x, active);
      logs[k] = select(active, log_pdf(x) + inner.value, -kInf);
      log_scales[k] = max(logs[k], V(log_floor()));
      errors[k] = inner.error;
      log_peak = max(lane_max(logs[k]), log_peak);
      panel.log_unit = max(lane_max(log_scales[k]), panel.log_unit);
    });
    if (must_stop() || !(panel.log_unit > -kInf)) return;
    const bool estimated = panel.fixed_error < 0;
    PanelSum estimate;
    V sum = 0, inherited = 0;
    for_nodes(panel, [&](V, V weight, M, int first) {
      const int k = first / kLanes;
      const V value = exp(logs[k] - panel.log_unit);
      const V scale = weight * exp(log_scales[k] - panel.log_unit);
      sum = fma(value, weight, sum);
      inherited += select(scale > 0.0, scale * errors[k], 0);
      if (estimated) estimate.add_nodes_from(first, value);
    });
    panel.sum = lane_sum(sum);
    panel.other_error = lane_sum(inherited);
    if (!estimated) {
      panel.other_error += panel.fixed_error * panel.sum;
    } else if (panel.sum > 0) {
      panel.error = share_of(panel.span) * estimate.error_across_lanes(lane_sum(estimate.mean));
    }
  }

  // Halves the panel with the largest error, until the errors are small or no more work is allowed.
  RowProb refine() {
    using namespace tuning;
    const double round_off = aim_.round_off(sections.row.m, sections.origin);
    const double tolerance = aim_.tolerance + round_off + kLogRoundOff * abs(log_peak);
    const double beyond_window = exp(-aim_.depth);
    const double least_error = beyond_window + aim_.most_round_off(sections.row.m) + kRuleRoundOff;
    while (true) {
      // Round-off can put the first peak far above every node.
      log_peak = -kInf;
      for (int k = 0; k < panel_count; ++k) log_peak = max(panels[k].log_unit, log_peak);
      double sum = 0, error = 0, other_error = 0, worst_error = 0;
      int worst = 0;
      for (int k = 0; k < panel_count; ++k) {
        const double unit = exp(panels[k].log_unit - log_peak);
        sum += unit * panels[k].sum;
        error += unit * panels[k].error;
        other_error += unit * panels[k].other_error;
        if (!(unit * panels[k].error > worst_error)) continue;
        worst_error = unit * panels[k].error;
        worst = k;
      }
      if (!(sum > 0)) return {};
      const RowProb found{min(log_peak + log(sum) + log(window.length()), 0.0),
                          (error + other_error) / sum + least_error};
      const bool done = !(error > max(tolerance * sum, kInheritedShare * other_error));
      if (done || panel_count == kMostPanels) return found;
      const Span span = panels[worst].span;
      const double middle = 0.5 * (span.from + span.to);
      Panel halves[] = {{{span.from, middle}, PanelSum::kLevel},
                        {{middle, span.to}, PanelSum::kLevel}};
      for (Panel& half : halves) evaluate(half);
      if (must_stop()) return found;
      panels[worst] = halves[0];
      panels[panel_count] = halves[1];
      ++panel_count;
    }
  }

  const NestedAim& aim_;
  const Nesting nesting_;
  const Context inner_;
};

// The densities at the pivot's two limits differ by its shift. So only the smaller, which a
// log-concave density keeps below 1 / width, comes from a difference of logarithms.
void put_pivot_limits(Integral& integral, double log_p, Derivatives& out) {
  const Sections& sections = integral.sections;
  const int pivot = sections.pivot;
  const double shift = out.shift[pivot][0];
  const bool rising = shift < 0;
  const bool reaches_low = integral.window.from == sections.start;
  const bool reaches_high = integral.window.to == sections.stop;
  if (!(rising ? reaches_high : reaches_low)) {
    // No mass is at the limit that would give the shift its sign, so it is round-off.
    out.at_low[pivot] = 0;
    out.at_high[pivot] = 0;
    if (log_p < kDeepTail) out.shift[pivot] = 0;
    return;
  }
  double smaller = 0;
  if (reaches_low && reaches_high) {
    const double log_density = integral.log_integrand(rising ? sections.start : sections.stop);
    smaller = min(exp(log_density - log_p), 1 / integral.window.length());
  }
  out.at_low[pivot] = rising ? smaller : smaller + shift;
  out.at_high[pivot] = rising ? smaller - shift : smaller;
}

}  // namespace

RowProb nested(const Box& row, double log_floor, const Nesting& goal, const Context& context) {
  const NestedAim aim(row, log_floor, goal.tolerance);
  if (!(aim.top > -kInf)) return {-kInf, 0};
  constexpr bool kSmallestTurns = false;
  RowProb found = Integral(row, aim, goal.budget, context).run(kSmallestTurns);
  if (found.value < log_floor && found.error < kInf) found.error *= exp(found.value - log_floor);
  return found;
}

// Differentiates (1) under the integral. Unlike the closed form, this takes no difference between
// the two limits of an interval, nor between two huge logarithms.
bool differentiate_nested(const Box& row, bool second, const Nesting& goal, const Context& context,
                          Derivatives& out) {
  out = {};
  const NestedAim aim(row, -kInf, goal.tolerance);
  if (!(aim.top > -kInf)) return true;
  Integral integral(row, aim, goal.budget, context);
  constexpr bool kSmallestTurns = true;
  const double log_p = integral.run(kSmallestTurns).value;
  V total = 0;
  for (int k = 0; k < integral.panel_count; ++k) {
    integral.for_nodes(integral.panels[k], [&](V x, V weight, M active, int) {
      const Box& section = integral.sections.rest.at(x);
      const V inner_log_p = integral.inner_log_prob(section, x, active).value;
      weight *= exp(min(log_pdf(x) + inner_log_p - integral.log_peak, V(0)));
      weight = select(active & (inner_log_p > -kInf), weight, 0);
      Derivatives inner;
      goal.budget.charge(tuning::kNodeWork[row.m] * kLanes);
      differentiate(section, inner_log_p, weight > 0.0, second, integral.inner_context(), inner);
      add_derivatives(integral.sections, x, weight, inner, out);
      total += weight;
    });
  }
  const double scale = lane_sum(total) > 0 ? 1 / lane_sum(total) : 0;
  for (int i = 0; i < row.m; ++i) {
    out.at_low[i] = scale * lane_sum(out.at_low[i]);
    out.at_high[i] = scale * lane_sum(out.at_high[i]);
    out.shift[i] = scale * lane_sum(out.shift[i]);
  }
  for (int k = 0; k < pairs(row.m + 1); ++k) out.second[k] = scale * lane_sum(out.second[k]);
  put_pivot_limits(integral, log_p, out);
  return !integral.must_stop();
}

}  // namespace tmn::TMN_TARGET
