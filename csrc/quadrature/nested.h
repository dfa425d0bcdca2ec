// Any small box to full relative accuracy: adaptive quadrature over one component, in log space,
// of its density times the probability of the others. The integrand is positive and log-concave.
// One row at a time, with lanes across nodes.
#pragma once

#include "quadrature/features.h"
#include "quadrature/strips.h"
#include "runtime/inputs.h"

namespace tmn::TMN_TARGET {

class NestedIntegral {
 public:
  // `row` is the same in every lane.
  NestedIntegral(const Box& row, double log_floor, const Context& context)
      : row_(row),
        context_(context),
        pivot_(choose_pivot(row)),
        rest_(row, pivot_),
        // Nodes are offsets from the origin, so that a narrow interval keeps its width.
        origin_(row.x[pivot_].width[0] < 1 ? row.x[pivot_].low[0] : 0),
        features_(row, rest_, origin_) {
    const Interval<V>& x = row.x[pivot_];
    start_ = x.low[0] - origin_;
    stop_ = x.width[0] < 1 ? x.width[0] : x.high[0];
    if (row.m == 3 && rest_.inverse_sd[0][0] > 0 && rest_.inverse_sd[1][0] > 0) {
      pair_variance_ = unexplained(rest_.correlation(0, 1)).high[0];
    }
    top_ = find_window();
    if (top_ > log_floor - kDepth) integrate();
  }

  double log_p = -kInf, error = 0;

  // Differentiates under the integral, into one lane. Unlike the closed form this takes no
  // difference between the two ends of an interval, nor between two huge logarithms.
  void differentiate(int lane, Derivatives& out) {
    const int inner = row_.m - 1;
    Derivatives sums, d;
    for (int i = 0; i < row_.m; ++i) sums.at_low[i] = sums.at_high[i] = sums.shift[i] = 0;
    fill(sums.second, pairs(row_.m + 1), V(0));
    V total = 0;
    for (int p = 0; p < panel_count_; ++p) {
      const Panel& panel = panels_[p];
      for (int first = 0; first < kNodes; first += kLanes) {
        const V x = node(panel, first);
        const Box& box = rest_.at(x);
        const V inner_log_p = inner_log_prob(box, x).value;
        const V weight = node_weight(first) * ((panel.to - panel.from) / (right_ - left_)) *
                         exp(min(log_pdf(x) + inner_log_p - peak_, V(0)));
        const M counts = weight > 0.0;
        TMN_TARGET::differentiate(box, inner_log_p, counts, true, context_, d);
        const auto add = [&](V& sum, V value) { sum += select(counts, weight * value, 0); };
        V pull = x, bend = 0, shift[kMaxQuadrature];
        for (int j = 0; j < inner; ++j) {
          shift[j] = d.shift[j] * rest_.inverse_sd[j];
          pull -= rest_.slope(j).high * shift[j];
        }
        for (int j = 0; j < inner; ++j) {
          const int i = rest_.other(j);
          add(sums.at_low[i], d.at_low[j] * rest_.inverse_sd[j]);
          add(sums.at_high[i], d.at_high[j] * rest_.inverse_sd[j]);
          add(sums.shift[i], shift[j]);
          V along = 0;
          for (int k = 0; k < inner; ++k) {
            const V second = d.second[entry_of(j, k)] * rest_.inverse_sd[j] * rest_.inverse_sd[k];
            if (k <= j) add(sums.second[entry_of(i, rest_.other(k))], second);
            along += second * rest_.slope(k).high;
          }
          add(sums.second[entry_of(i, pivot_)], x * shift[j] - along);
          bend += rest_.slope(j).high * along;
        }
        add(sums.shift[pivot_], pull);
        add(sums.second[entry_of(pivot_, pivot_)], x * (2.0 * pull - x) - 1.0 + bend);
        total += weight;
      }
    }
    const double scale = lane_sum(total) > 0 ? 1 / lane_sum(total) : 0;
    for (int i = 0; i < row_.m; ++i) {
      out.at_low[i].at(lane) = scale * lane_sum(sums.at_low[i]);
      out.at_high[i].at(lane) = scale * lane_sum(sums.at_high[i]);
      out.shift[i].at(lane) = scale * lane_sum(sums.shift[i]);
    }
    for (int k = 0; k < pairs(row_.m + 1); ++k) {
      out.second[k].at(lane) = scale * lane_sum(sums.second[k]);
    }
    pivot_ends(out.at_low[pivot_].at(lane), out.at_high[pivot_].at(lane),
               out.shift[pivot_].at(lane));
  }

 private:
  static constexpr int kNodes = tables::kPanelSize, kProbes = 16, kMaxPanels = 600;
  static constexpr double kDepth = 32;
  static_assert(3 * Features::kMost < kMaxPanels);

  struct Panel {
    double from, to;
    double peak, sum, doubt;  // the last two in units of exp(peak)
  };

  static M everyone() { return V::first_lanes(kLanes); }

  // The narrowest if one is narrow; else the least likely, whose integrand falls from one end,
  // unless it is tied closely to another.
  static int choose_pivot(const Box& row) {
    int best = 0;
    double least = kInf;
    for (int i = 0; i < row.m; ++i) {
      double tie = 0;
      for (int j = 0; j < row.m; ++j) {
        if (j != i) tie = max(tie, abs(row.r[pair(i, j)].high[0]));
      }
      const double inside = min(row.x[i].high[0], -row.x[i].low[0]);
      double score = tie > 0.95 ? 1 + tie : 1 / (1 + exp(-clamp(inside * 1e-2, -30, 30)));
      if (is_narrow(row, i)[0]) score = row.x[i].width[0] - 1;
      if (score < least) least = score, best = i;
    }
    return best;
  }

  // From the origin to a triple's inner box, in the pair's own metric.
  V squared_distance(const Box& box) const {
    V least = kInf;
    for (int i = 0; i < 2; ++i) {
      const V edge = clamp(V(0), box.x[i].low, box.x[i].high), mean = box.r[0].high * edge;
      const V gap = clamp(mean, box.x[1 - i].low, box.x[1 - i].high) - mean;
      least = min(edge * edge + gap * gap * (1 / pair_variance_), least);
    }
    return least;
  }

  // Nodes far below the peak need fewer digits.
  LogProb inner_log_prob(const Box& box, V x) const {
    const V distance = pair_variance_ > 0 ? squared_distance(box) : V(0);
    // Once one node needs the tail rule, the others cost nothing more there.
    if (!any(distance > 12.0)) return log_prob(box, everyone(), -kInf, context_);
    const V below_peak = top_ * (1 + 1e-13) + 0.5 * (x * x + distance);
    return {bivariate_tail(box, everyone(), clamp(kStripDepth - below_peak, 10, kStripDepth - 2)),
            kStripError};
  }

  V log_integrand(V x, V* inner_error = nullptr) {
    const LogProb inner = inner_log_prob(rest_.at(x), x);
    if (inner_error) *inner_error = inner.error;
    return log_pdf(x) + inner.value;
  }

  // Follows the log integrand closely enough to find its window. For a triple, the distance to
  // the conditional box does so at a fraction of the cost.
  V probe(V t) {
    const V x = origin_ + t;
    if (pair_variance_ == 0) return log_integrand(x);
    return -0.5 * (x * x + squared_distance(rest_.at(x)));
  }

  // Zooms in on the stretch within kDepth of the integrand's peak, and gives that peak.
  double find_window() {
    double best = clamp(-origin_, start_, stop_), top = probe(best)[0];
    if (top == -kInf) top = search_support(best);
    if (top == -kInf) return top;
    // The density of the pivot alone bounds the integrand.
    const double reach = sqrt(-2 * (top * (1 + 1e-13) - kDepth));
    left_ = min(best, max(start_, -reach - origin_));
    right_ = max(best, min(stop_, reach - origin_));
    for (int round = 0; round < 200; ++round) {
      double places[kProbes], values[kProbes];
      const double length = right_ - left_;
      for (int first = 0; first < kProbes; first += kLanes) {
        const V t = left_ + (V::lane_numbers() + double(first + 1)) * (length / (kProbes + 1));
        t.store(places + first);
        probe(t).store(values + first);
      }
      for (int k = 0; k < kProbes; ++k) {
        if (values[k] > top) top = values[k], best = places[k];
      }
      // The margin grows with the round-off of a huge logarithm.
      const double level = top - kDepth - 1e-13 * abs(top);
      for (int k = 0; k < kProbes; ++k) {
        if (values[k] >= level) continue;
        if (places[k] < best) left_ = max(left_, places[k]);
        if (places[k] > best) right_ = min(right_, places[k]);
      }
      if (!(right_ - left_ < 0.7 * length)) break;
    }
    return top;
  }

  // With a singular matrix the integrand is zero outside an interval, which ends at features.
  double search_support(double& best) {
    double cuts[Features::kMost + 2] = {max(start_, -1e140)}, top = -kInf;
    int count = 1;
    for (const Feature& feature : features_) {
      if (feature.place > start_ && feature.place < stop_) insert(cuts, count, feature.place);
    }
    insert(cuts, count, min(stop_, 1e140));
    for (int first = 0; first + 1 < count; first += kLanes) {
      const V t = V::generate([&](int lane) {
        const int k = min(first + lane, count - 2);
        const double near = clamp(-origin_, cuts[k], cuts[k + 1]), room = 1 + abs(near);
        return clamp(0.5 * (cuts[k] + cuts[k + 1]), near - room, near + room);
      });
      const V values = probe(t);
      for (int lane = 0; lane < kLanes; ++lane) {
        if (values[lane] > top) top = values[lane], best = t[lane];
      }
    }
    return top;
  }

  static void insert(double* sorted, int& count, double value) {
    int k = count++;
    for (; k > 0 && sorted[k - 1] > value; --k) sorted[k] = sorted[k - 1];
    sorted[k] = value;
  }

  V node(const Panel& panel, int first) const {
    constexpr int kLevel = level_of(kNodes);
    const V t = V::generate([&](int lane) { return kLegendre.nodes[first + lane][kLevel]; });
    return origin_ + fma(t, V(panel.to - panel.from), V(panel.from));
  }
  static V node_weight(int first) {
    constexpr int kLevel = level_of(kNodes);
    return V::generate([&](int lane) { return kLegendre.weights[first + lane][kLevel]; });
  }

  Panel evaluate(double from, double to) {
    if (row_.m > 3) context_.runtime.poll();
    Panel panel{from, to, -kInf, 0, 0};
    V logs[kNodes / kLanes], errors[kNodes / kLanes];
    for (int k = 0; k < kNodes / kLanes; ++k) {
      logs[k] = log_integrand(node(panel, k * kLanes), errors + k);
      panel.peak = max(lane_max(logs[k]), panel.peak);
    }
    if (!(panel.peak > -kInf)) return panel;
    V sum = 0, even = 0, odd = 0, inherited = 0;
    for (int k = 0; k < kNodes / kLanes; ++k) {
      const V f = exp(logs[k] - panel.peak), term = f * node_weight(k * kLanes);
      sum += term;
      inherited += select(term > 0.0, term * errors[k], 0);
      even = fma(f, V::load(tables::kPanelEven + k * kLanes), even);
      odd = fma(f, V::load(tables::kPanelOdd + k * kLanes), odd);
    }
    const double mean = lane_sum(sum), last = abs(lane_sum(even)) + abs(lane_sum(odd));
    const double share = (to - from) / (right_ - left_);
    panel.sum = share * mean;
    panel.doubt = share * panel_error(mean, last);
    if (panel.peak > peak_) peak_ = panel.peak, inherited_error_ = lane_sum(inherited) / mean;
    return panel;
  }

  void integrate() {
    double cuts[3 * Features::kMost + 2] = {left_, right_};
    int count = 2;
    for (const Feature& feature : features_) {
      if (feature.width > (right_ - left_) / 24) continue;
      for (int side = -1; side <= 1; ++side) {
        const double place = feature.place + 7 * side * feature.width;
        bool wanted = place > left_ && place < right_;
        for (int c = 0; c < count; ++c) wanted &= abs(cuts[c] - place) > 0.5 * feature.width;
        if (wanted) insert(cuts, count, place);
      }
    }
    for (int c = 0; c + 1 < count; ++c) panels_[panel_count_++] = evaluate(cuts[c], cuts[c + 1]);
    if (!(peak_ > -kInf)) return;
    const double goal = row_.m <= 3 || context_.precise ? 3e-12 : 1e-10;
    while (true) {
      double sum = 0, doubt = 0, worst_doubt = 0;
      int worst = 0;
      for (int p = 0; p < panel_count_; ++p) {
        const double scale = panels_[p].peak == peak_ ? 1 : exp(panels_[p].peak - peak_);
        sum += scale * panels_[p].sum;
        doubt += scale * panels_[p].doubt;
        if (scale * panels_[p].doubt > worst_doubt)
          worst_doubt = scale * panels_[p].doubt, worst = p;
      }
      const double tolerance = max(goal + 1e-14 * abs(peak_), 0.1 * inherited_error_);
      if (!(doubt > tolerance * sum) || panel_count_ == kMaxPanels) {
        log_p = peak_ + log(sum) + log(right_ - left_);
        error = doubt / sum + inherited_error_ + 1e-12;
        return;
      }
      const Panel split = panels_[worst];
      const double middle = 0.5 * (split.from + split.to);
      panels_[worst] = evaluate(split.from, middle);
      panels_[panel_count_++] = evaluate(middle, split.to);
    }
  }

  // The densities at the pivot's two ends differ by `shift`, so only the smaller, which a
  // log-concave density keeps below 1 / width, comes from a difference of logarithms.
  void pivot_ends(double& at_low, double& at_high, double& shift) {
    const bool rising = shift < 0;
    const double far = rising ? start_ : stop_;
    if (rising ? right_ < stop_ : left_ > start_) {
      // The mass touches neither end that would push it this way: the shift is round-off.
      at_low = at_high = 0;
      if (abs(log_p) > 1e6) shift = 0;
      return;
    }
    double smaller = 0;
    if (far == (rising ? left_ : right_)) {
      smaller = min(exp(log_integrand(origin_ + far)[0] - log_p), 1 / (stop_ - start_));
    }
    at_low = rising ? smaller : smaller + shift;
    at_high = rising ? smaller - shift : smaller;
  }

  const Box& row_;
  const Context& context_;
  const int pivot_;
  Conditional rest_;
  const double origin_;
  const Features features_;
  double start_, stop_, left_ = 0, right_ = 0;
  double pair_variance_ = 0;  // of a nonsingular triple's inner pair
  double top_ = 0;            // the peak as the probes saw it
  double peak_ = -kInf, inherited_error_ = 0;
  Panel panels_[kMaxPanels];
  int panel_count_ = 0;
};

}  // namespace tmn::TMN_TARGET
