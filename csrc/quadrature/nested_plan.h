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

// The places where the envelope is above `level`, or a little more. Its peak `top` is at 0.
inline Span find_window(Sections& sections, double top, double level) {
  using namespace tuning;
  // The envelope's curvature is at least 1.
  const double reach = sqrt(2 * (top - level));
  Span window{max(sections.start, -reach), min(sections.stop, reach)};
  for (int round = 0; round < kMostRounds; ++round) {
    const Span before = window;
    const double step = before.length() / (kProbes + 1);
    for (int first = 0; first < kProbes; first += kLanes) {
      const V t = before.from + (V::lane_numbers() + double(first + 1)) * step;
      for_lanes(sections.envelope(t) < level, [&](int lane) {
        if (t[lane] < 0) window.from = max(window.from, t[lane]);
        if (t[lane] > 0) window.to = min(window.to, t[lane]);
      });
    }
    if (!(window.length() < kWorthAnotherRound * before.length())) break;
  }
  return window;
}

// The ends of the first panels, in order.
//
// Hold some of the other components at a limit. The integrand turns where the conditional mean of
// one more crosses its own limit, within a width of its conditional sd over that mean's slope. With
// none held that is a step, with one a kink, and so on. A turn counts only if it is near the mass.
class Cuts {
 public:
  double places[tuning::kMostCuts];
  int count = 2;

  Cuts(const Sections& sections, Span window, double level)
      : size_(sections.row.m - 1), origin_(sections.origin), window_(window), level_(level) {
    places[0] = window.from;
    places[1] = window.to;
    const Conditional& rest = sections.rest;
    Face face;
    for (int j = 0; j < size_; ++j) {
      const bool determined = rest.inverse_sd[j][0] == 0;
      const double scale = determined ? 1 : rest.inverse_sd[j][0];
      const Interval<V>& x = sections.row.x[rest.other(j)];
      limits_[j][0] = scale * residual(x.low, rest.slope(j), origin_)[0];
      limits_[j][1] = scale * residual(x.high, rest.slope(j), origin_)[0];
      face.mean[j] = {0, scale * rest.slope(j).high[0]};
      for (int k = 0; k < size_; ++k) {
        face.covariance[j][k] = j == k ? double(!determined) : rest.correlation(j, k).high[0];
      }
    }
    visit(face, 0);
  }

 private:
  static constexpr int kMost = kMaxQuadrature - 1;

  struct Line {
    double offset, slope;

    double at(double t) const { return offset + slope * t; }
  };

  // The other components, given the pivot and those that are held.
  struct Face {
    Line mean[kMost];
    double covariance[kMost][kMost];
    bool is_held[kMost] = {};
    Line deviate[kMost];  // of a held component, given those held before it

    double variance(int j) const { return covariance[j][j] > kZeroVariance ? covariance[j][j] : 0; }
  };

  // This face, and those that also hold components from `first` on.
  void visit(const Face& face, int first) {
    for (int j = 0; j < size_; ++j) {
      for (const double limit : limits_[j]) {
        if (face.is_held[j] || !is_finite(limit)) continue;
        add_turn(face, j, limit);
        if (j >= first && face.variance(j) > 0) visit(holding(face, j, limit), j + 1);
      }
    }
  }

  Face holding(const Face& face, int j, double limit) const {
    const double inverse_sd = 1 / sqrt(face.variance(j));
    const Line deviate{(limit - face.mean[j].offset) * inverse_sd,
                       -face.mean[j].slope * inverse_sd};
    Face next = face;
    next.is_held[j] = true;
    next.deviate[j] = deviate;
    for (int k = 0; k < size_; ++k) {
      const double loading = face.covariance[k][j] * inverse_sd;
      next.mean[k].offset += loading * deviate.offset;
      next.mean[k].slope += loading * deviate.slope;
      for (int l = 0; l < size_; ++l) {
        next.covariance[k][l] -= loading * face.covariance[j][l] * inverse_sd;
      }
    }
    return next;
  }

  // At least the log density of the face's points in the box, within `reach` of the place t.
  double height(const Face& face, double t, double reach) const {
    const auto least_square = [&](double size, double slope, double round_off) {
      const double least = max(size - abs(slope) * reach - round_off, 0.0);
      return least * least;
    };
    double held = least_square(abs(origin_ + t), 1, 0), excluded = 0;
    for (int k = 0; k < size_; ++k) {
      if (face.is_held[k]) {
        held += least_square(abs(face.deviate[k].at(t)), face.deviate[k].slope, 0);
        continue;
      }
      const double mean = face.mean[k].at(t), gap = max(limits_[k][0] - mean, mean - limits_[k][1]);
      const double square =
          least_square(gap, face.mean[k].slope, tuning::kTurnRoundOff * abs(mean));
      excluded = max(square / (face.variance(k) + kZeroVariance), excluded);
    }
    return -0.5 * (held + excluded) * (1 - tuning::kHeightRoundOff);
  }

  void add_turn(const Face& face, int j, double limit) {
    const double centre = (limit - face.mean[j].offset) / face.mean[j].slope;
    const double width = sqrt(face.variance(j)) / abs(face.mean[j].slope);
    const double reach = tuning::kTurnWidths * width;
    const bool sharp = width * tuning::kSharpTurn <= window_.length();
    const bool in_window = centre + reach > window_.from && centre - reach < window_.to;
    if (!sharp || !in_window || height(face, centre, reach) < level_) return;
    const double spacing = max(0.5 * width, tuning::kLogRoundOff * window_.length());
    for (int side = -1; side <= 1; ++side) insert(centre + side * reach, spacing);
  }

  void insert(double place, double spacing) {
    if (count == tuning::kMostCuts || !(place > window_.from && place < window_.to)) return;
    int after = 1;
    while (places[after] < place) ++after;
    if (min(places[after] - place, place - places[after - 1]) <= spacing) return;
    for (int k = count; k > after; --k) places[k] = places[k - 1];
    places[after] = place;
    ++count;
  }

  const int size_;
  const double origin_;
  const Span window_;
  const double level_;
  double limits_[kMost][2];
};

}  // namespace tmn::TMN_TARGET
