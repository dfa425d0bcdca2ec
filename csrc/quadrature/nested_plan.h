// Where the nested rule puts its nodes: the pivot, the window of its values that holds the mass,
// and the places in that window where the integrand turns sharply. Only nested.cpp includes this.
//
// With D(x) the squared distance to the others' box given that the pivot is x,
//
//   envelope(x) = -(x^2 + D(x)) / 2
//
// is concave, lies above the log integrand, and follows it to within a logarithm. It needs no
// integral, so the plan is made from it.
#pragma once

#include "linalg/sweep.h"
#include "problem/geometry.h"
#include "quadrature/rules.h"

namespace tmn::TMN_TARGET {

// The first of these that exists:
// 1. the narrowest narrow component, as the derivatives need;
// 2. one whose window spans few sds given the others, so that a few nodes serve;
// 3. among four or more near a singular matrix, the one most involved in that. The inner boxes are
//    then further from singular;
// 4. the least likely, whose integrand falls from one end, unless it is tied closely to another.
inline int choose_pivot(const Box& row, const NearestPoint& nearest,
                        const ResidualVariances& variances, double depth) {
  int best = 0, best_kind = 5;
  double best_score = kInf;
  const auto consider = [&](int i, int kind, double score) {
    if (kind > best_kind || (kind == best_kind && !(score < best_score))) return;
    best = i;
    best_kind = kind;
    best_score = score;
  };
  for (int i = 0; i < row.m; ++i) {
    const double width = row.x[i].width[0], variance = variances.of[i][0];
    const double window = min(width, distance_to_fall(abs(nearest.multiplier[i]), depth)[0]);
    const double extent = window / sqrt(variance);
    double tie = 0;
    for (int j = 0; j < row.m; ++j) {
      if (j != i) tie = max(tie, abs(row.r[pair(i, j)].high[0]));
    }
    if (is_narrow(row, i)[0]) consider(i, 1, width);
    if (extent < tuning::kShortWindow) consider(i, 2, extent);
    if (row.m > 3 && variance <= tuning::kNearlySingular) consider(i, 3, variance);
    if (tie <= tuning::kCloseTie) consider(i, 4, Folded<V>(row.x[i]).near[0]);
    consider(i, 5, tie);
  }
  return best;
}

// The boxes of the other components along the pivot. A place t stands for the value origin + t,
// and the origin is the pivot's value at the nearest point. So a short window keeps its length.
class Sections {
 public:
  const Box& row;
  const int pivot;
  Conditional rest;
  double origin;
  double start, stop;  // the places of the pivot's limits

  Sections(const Box& whole, int component, const NearestPoint& nearest)
      : row(whole), pivot(component), rest(whole, component) {
    const Interval<V>& x = row.x[pivot];
    const double low = x.low[0], high = x.high[0], width = x.width[0];
    origin = clamp(nearest.point[pivot][0], low, high);
    const bool at_high = origin == high && (high > low || nearest.multiplier[pivot][0] < 0);
    // Centring may have rounded away the difference of two close limits.
    start = at_high ? -width : low - origin;
    stop = at_high ? 0 : width < 1 ? start + width : high - origin;
    if (row.m == 3 && rest.inverse_sd[0][0] > 0 && rest.inverse_sd[1][0] > 0) {
      const double variance = unexplained(rest.correlation(0, 1)).high[0];
      if (variance > 0) inverse_pair_variance_ = 1 / variance;
    }
  }

  bool are_regular_pairs() const { return inverse_pair_variance_ > 0; }

  V squared_distance_to(const Box& section) const {
    if (are_regular_pairs()) return squared_distance_of_pair(section, inverse_pair_variance_);
    return squared_distance(section, all_lanes());
  }

  V envelope(V t) {
    const V x = origin + t;
    return -0.5 * (x * x + squared_distance_to(rest.at(x)));
  }

 private:
  double inverse_pair_variance_ = 0;
};

struct Span {
  double from, to;

  double length() const { return to - from; }
};

// The places where the envelope is within `margin` of its peak, or a little more.
struct Window : Span {
  double best = 0;  // the place of the highest probe
  double top;       // the envelope there
  double level;     // the envelope is negligible below it

  // The peak is at 0 and is `expected_top`, but for a round-off in that of up to `round_off`.
  Window(Sections& sections, double expected_top, double round_off, double margin) {
    using namespace tuning;
    const auto set_top = [&](double height) {
      top = height;
      level = height * (1 + kDistanceRoundOff) - margin;
    };
    const double at_origin = sections.envelope(0)[0];
    set_top(at_origin > -kInf ? at_origin : expected_top);
    // The envelope's curvature is at least 1.
    const double reach = sqrt(2 * (top - level)) + sqrt(2 * round_off);
    from = max(sections.start, -reach);
    to = min(sections.stop, reach);
    for (int round = 0; round < kMostRounds; ++round) {
      const double before = length();
      double places[kProbes], heights[kProbes];
      for (int first = 0; first < kProbes; first += kLanes) {
        const V t = from + (V::lane_numbers() + double(first + 1)) * (before / (kProbes + 1));
        t.store(places + first);
        sections.envelope(t).store(heights + first);
      }
      for (int k = 0; k < kProbes; ++k) {
        if (!(heights[k] > top)) continue;
        set_top(heights[k]);
        best = places[k];
      }
      for (int k = 0; k < kProbes; ++k) {
        if (heights[k] >= level) continue;
        if (places[k] < best) from = max(from, places[k]);
        if (places[k] > best) to = min(to, places[k]);
      }
      if (!(length() < kWorthAnotherRound * before)) break;
    }
  }
};

// The ends of the first panels, in order.
//
// Hold some of the other components at a limit. The integrand turns where the conditional mean of
// one more crosses its own limit, within a width of its conditional sd over that mean's slope. With
// none held that is a step, with one a kink, and so on. A turn counts only if it is near the mass.
// In a tail the held components lie in thin layers inside their limits, which extend the turn.
class Cuts {
 public:
  double places[tuning::kMostCuts];
  int count = 2;

  // No turn is narrower than `pivot_sd`, the pivot's sd given the others.
  Cuts(const Sections& sections, const Window& window, double pivot_sd, double depth)
      : size_(sections.row.m - 1), origin_(sections.origin), depth_(depth), window_(window) {
    places[0] = window.from;
    places[1] = window.to;
    if (pivot_sd * tuning::kSharpTurn > window.length()) return;
    const Conditional& rest = sections.rest;
    Face face{};
    for (int j = 0; j < size_; ++j) {
      const bool determined = rest.inverse_sd[j][0] == 0;
      const double scale = determined ? 1 : rest.inverse_sd[j][0];
      const Interval<V>& x = sections.row.x[rest.other(j)];
      x_[j] = {scale * residual(x.low, rest.slope(j), origin_)[0],
               scale * residual(x.high, rest.slope(j), origin_)[0], scale * x.width[0]};
      face.swept[entry_of(kSlope, j)] = scale * rest.slope(j).high;
      face.swept[entry_of(j, j)] = determined ? 0 : 1;
      for (int k = 0; k < j; ++k) face.swept[entry_of(j, k)] = rest.correlation(j, k).high;
    }
    visit(face, 0);
  }

 private:
  static constexpr int kOthers = kMaxQuadrature - 1, kOffset = kOthers, kSlope = kOthers + 1;

  struct Line {
    double offset, slope;

    double at(double t) const { return offset + slope * t; }
  };

  // The other components, given the pivot and those that are held. Their covariance matrix is
  // bordered by their means, which are lines in t, and is swept on the held ones.
  struct Face {
    V swept[pairs(kSlope + 2)];
    int side[kOthers];      // +1 if held at the lower limit, -1 at the upper, and else 0
    Line deviate[kOthers];  // of a held component, given those held before it

    double entry(int i, int j) const { return swept[entry_of(i, j)][0]; }
    double variance(int j) const { return entry(j, j) > kZeroVariance ? entry(j, j) : 0; }
    // For a held component, this is minus its Lagrange multiplier.
    Line mean(int j) const { return {entry(kOffset, j), entry(kSlope, j)}; }
  };

  double limit_of(int j, int side) const { return side > 0 ? x_[j].low : x_[j].high; }

  // This face, and those that also hold components from `first` on.
  void visit(const Face& face, int first) {
    for (int j = 0; j < size_; ++j) {
      for (int side = 1; side >= -1; side -= 2) {
        if (face.side[j] || !is_finite(limit_of(j, side))) continue;
        add_turn(face, j, limit_of(j, side));
        if (j >= first && face.variance(j) > 0) visit(holding(face, j, side), j + 1);
      }
    }
  }

  Face holding(const Face& face, int j, int side) const {
    Face next = face;
    next.side[j] = side;
    next.swept[entry_of(kOffset, j)] -= limit_of(j, side);
    const double inverse_sd = 1 / sqrt(face.variance(j));
    next.deviate[j] = {next.mean(j).offset * inverse_sd, next.mean(j).slope * inverse_sd};
    sweep_component<kSlope + 1>(next.swept, j, kZeroVariance);
    return next;
  }

  // At least the log density of the face's points in the box, within `reach` of the place t.
  double height(const Face& face, double t, double reach) const {
    const auto least_square = [&](double size, double slope) {
      const double least = max(size - abs(slope) * reach, 0.0);
      return least * least;
    };
    double held = least_square(abs(origin_ + t), 1), excluded = 0;
    for (int k = 0; k < size_; ++k) {
      if (face.side[k]) {
        held += least_square(abs(face.deviate[k].at(t)), face.deviate[k].slope);
        continue;
      }
      const double mean = face.mean(k).at(t);
      const double gap = max(x_[k].low - mean, mean - x_[k].high);
      const double square =
          least_square(gap - tuning::kTurnRoundOff * abs(mean), face.mean(k).slope);
      excluded = max(square / (face.variance(k) + kZeroVariance), excluded);
    }
    return -0.5 * (held + excluded) * (1 - tuning::kHeightRoundOff);
  }

  // How far the layer of the held component k moves the turn of j from its centre.
  double layer(const Face& face, int k, int j, double centre) const {
    const double sd = 1 / sqrt(-face.entry(k, k));
    const double multiplier = max(-face.side[k] * face.mean(k).at(centre), 0.0);
    const double thickness = min(x_[k].width, sd * distance_to_fall(multiplier * sd, depth_)[0]);
    return -face.side[k] * thickness * face.entry(j, k) / face.mean(j).slope;
  }

  void add_turn(const Face& face, int j, double limit) {
    using namespace tuning;
    const double centre = (limit - face.mean(j).offset) / face.mean(j).slope;
    const double width = sqrt(face.variance(j)) / abs(face.mean(j).slope);
    const double reach = kTurnWidths * width;
    const bool sharp = width * kSharpTurn <= window_.length();
    if (!sharp || !is_finite(centre) || height(face, centre, reach) < window_.level) return;
    for (int side = -1; side <= 1; ++side) insert(centre + side * reach, 0.5 * width);
    for (int k = 0; k < size_; ++k) {
      const double shift = face.side[k] ? layer(face, k, j, centre) : 0;
      const bool thin = abs(shift) > 2 * width && abs(shift) * kThinTurnLayer < window_.length();
      if (thin) insert(centre + shift + (shift > 0 ? reach : -reach), 0.25 * abs(shift));
    }
  }

  // Unless another cut is within `spacing`, or round-off.
  void insert(double place, double spacing) {
    if (count == tuning::kMostCuts || !(place > window_.from && place < window_.to)) return;
    int after = 1;
    while (places[after] < place) ++after;
    const double nearest = min(places[after] - place, place - places[after - 1]);
    if (nearest <= max(spacing, tuning::kLogRoundOff * window_.length())) return;
    for (int k = count; k > after; --k) places[k] = places[k - 1];
    places[after] = place;
    ++count;
  }

  const int size_;
  const double origin_, depth_;
  const Window& window_;
  Interval<double> x_[kOthers];
};

}  // namespace tmn::TMN_TARGET
