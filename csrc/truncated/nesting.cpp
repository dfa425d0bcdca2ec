// Moments by nested Gauss-Legendre rules, one component inside the other:
//
//   I(a) = integral of y_1^a_1 (integral of y_2^a_2 (...) dy_2) dy_1.
//
// Every weight is positive and y is measured from the mode, so no digit is lost in a tail or in a
// narrow box. Each rule spans the window where its slice has mass. The nodes do not depend on the
// degree, so the higher moments that give a gradient belong to the same discrete distribution.
#include "math/legendre.h"
#include "truncated/profile.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace truncated_tuning;

constexpr int kMostNodes = 32;

// On [0, 1], and padded with zero weights.
struct Rule {
  int size;
  double nodes[kMostNodes], weights[kMostNodes];

  constexpr explicit Rule(int count) : size(count), nodes{}, weights{} {
    for (int k = 0; k < kMostNodes; ++k) {
      nodes[k] = kLegendre.nodes[k][level_of(count)];
      weights[k] = kLegendre.weights[k][level_of(count)];
    }
  }

  // The value at 0 or 1 of the polynomial through the samples, in barycentric form.
  double extrapolate(const double* samples, double end) const {
    double top = 0, bottom = 0;
    for (int k = 0; k < size; ++k) {
      const double weight = sqrt(nodes[k] * (1 - nodes[k]) * weights[k]) / (end - nodes[k]);
      top = weight * samples[k] - top;
      bottom = weight - bottom;
    }
    return top / bottom;
  }
};

// An integrand is a mixture of bells with the sd 1 / sqrt(precision[i][i]), and a window's span is
// its length in those sds. From their Legendre series, each rule has nine digits up to its span:
// the first where the density is nearly flat, the others over a whole window's depth.
constexpr Rule kFlatRule(8), kSlopeRule(20), kBellRule(kMostNodes);
constexpr double kFlatSpan = 0.3, kFlatDrop = 0.5, kSlopeSpan = 5, kBellSpan = 20;
constexpr int kMostSplits = 40;

// The last component of a slice, with a slope and a height for each lane.
class LastComponent {
 public:
  LastComponent(const CentredBox& box, int degree)
      : degree_(degree),
        low_(box.low[box.size - 1]),
        high_(box.high[box.size - 1]),
        width_(box.width[box.size - 1]),
        per_unit_(1 / box.unit[box.size - 1]),
        precision_(box.precision[box.size - 1][box.size - 1]),
        inverse_sd_(sqrt(precision_)) {}

  // Sets sums[p] to the integral of (y / unit)^p times the density, over y / unit.
  void integrate(V slope, V height, V* sums) const {
    const V centre = slope * (1 / precision_), peak = clamp(centre, low_, high_);
    const V tangent = slope - precision_ * peak;
    const double farthest = width_ * inverse_sd_ > kPartsWidth ? kPartsDistance : -1;
    const M mild = abs(tangent) < farthest * inverse_sd_;
    fill(sums, degree_ + 1, V(0));
    if (!all(mild)) by_rule(peak, tangent, sums);
    if (any(mild)) by_parts(centre, peak, tangent, mild, sums);
    const V top = exp(fma(peak, slope - 0.5 * precision_ * peak, height));
    for (int p = 0; p <= degree_; ++p) sums[p] *= top;
  }

 private:
  // The density at `offset` from its peak, over that at the peak.
  TMN_INLINE V density(V offset, V tangent) const {
    return exp(offset * (tangent - 0.5 * precision_ * offset));
  }

  void by_rule(V peak, V tangent, V* sums) const {
    const V reach = window_reach(abs(tangent), precision_);
    const V from = max(low_ - peak, -reach), length = min(high_ - peak, reach) - from;
    for (int k = 0; k < kSlopeRule.size; ++k) {
      const V offset = fma(length, kSlopeRule.nodes[k], from), y = (peak + offset) * per_unit_;
      V term = kSlopeRule.weights[k] * (length * per_unit_) * density(offset, tangent);
      for (int p = 0; p <= degree_; ++p) {
        sums[p] += term;
        term *= y;
      }
    }
  }

  // The recursion of faces.cpp for one component.
  void by_parts(V centre, V peak, V tangent, M where, V* sums) const {
    const Interval<V> z{(low_ - centre) * inverse_sd_, (high_ - centre) * inverse_sd_,
                        width_ * inverse_sd_};
    const double sd = per_unit_ / inverse_sd_;
    const double low = is_finite(low_) ? low_ * per_unit_ : 0;
    const double high = is_finite(high_) ? high_ * per_unit_ : 0;
    V at_low = is_finite(low_) ? density(low_ - peak, tangent) : V(0);
    V at_high = is_finite(high_) ? density(high_ - peak, tangent) : V(0);
    V before = 0, now = scaled_mass(z).scale * (sd / kInvSqrt2Pi);
    for (int p = 0; p <= degree_; ++p) {
      sums[p] = select(where, now, sums[p]);
      const V next = centre * per_unit_ * now + sd * sd * (double(p) * before + at_low - at_high);
      before = now;
      now = next;
      at_low *= low;
      at_high *= high;
    }
  }

  const int degree_;
  const double low_, high_, width_, per_unit_, precision_, inverse_sd_;
};

class Nesting {
 public:
  Nesting(const CentredBox& box, int degree, double tolerance, const Runtime& runtime)
      : box_(box), degree_(degree), tolerance_(tolerance), runtime_(runtime), last_(box, degree) {
    for (int i = 0; i <= box.size; ++i) {
      for (int d = 0; d <= degree; ++d) counts_[i][d] = Monomials::count(box.size - i, d);
    }
    scratch_.reserve(2 * box.size * terms(0));
    // Component i's precision once the later ones are integrated out, limits aside.
    CentredBox reduced = box;
    for (int k = box.size - 1; k >= 0; --k) {
      least_curvature_[k] = max(reduced.precision[k][k], 1.0);
      for (int i = 0; i < k; ++i) {
        const double ratio = reduced.precision[i][k] / least_curvature_[k];
        for (int j = 0; j < k; ++j) reduced.precision[i][j] -= ratio * reduced.precision[k][j];
      }
    }
  }

  bool run(MonomialMoments& out) {
    Slice whole{&box_, 0, 0, {}};
    copy(whole.slope, box_.slope, box_.size);
    double mode[kMostSmall] = {};
    const double peak = whole.climb(mode);
    whole.height = -peak;
    double* sums = slice_sums(0);
    if (box_.size == 1) {
      V powers[kMostDegree + 1];
      last_.integrate(whole.slope[0], whole.height, powers);
      for (int p = 0; p <= degree_; ++p) sums[p] = powers[p][0];
    } else {
      integrate(whole, mode);
    }
    if (is_spent() || !(sums[0] > 0)) return false;
    out.values.reserve(terms(0));
    for (int k = 0; k < terms(0); ++k) out.values[k] = sums[k] / sums[0];
    out.log_volume = peak + log(sums[0]);
    for (int i = 0; i < box_.size; ++i) out.log_volume += log(box_.unit[i]);
    return true;
  }

 private:
  // One integral over a slice's first component.
  struct Window {
    const Slice& slice;
    const double* mode;
    const Rule& rule;
    double tolerance;  // relative to the mass
    double mass = 0;   // as the first panel saw it
  };

  int terms(int first) const { return counts_[first][degree_]; }
  double* slice_sums(int first) const { return scratch_ + 2 * first * terms(0); }
  double* panel_sums(int first) const { return slice_sums(first) + terms(0); }
  bool is_spent() const { return evaluations_ > kMostEvaluations; }
  double span(int i, double length) const { return length * sqrt(box_.precision[i][i]); }

  // Into slice_sums. `start` is a point of the box near the slice's mode.
  void integrate(const Slice& slice, const double* start) {
    const int i = slice.first;
    fill(slice_sums(i), terms(i), 0.0);
    if (is_spent()) return;
    if (i + 4 == box_.size) runtime_.poll();
    double mode[kMostSmall];
    copy(mode, start, kMostSmall);
    evaluations_ += kLanes;
    const double peak = slice.climb(mode);
    if (peak < -kSliceDepth) return;
    const WindowEnd from = window_end(slice, mode, peak, least_curvature_[i], -1);
    const WindowEnd to = window_end(slice, mode, peak, least_curvature_[i], 1);
    const double whole = span(i, to.place - from.place);
    const bool flat = whole < kFlatSpan && max(from.drop, to.drop) < kFlatDrop;
    const Rule& rule = flat ? kFlatRule : whole < kSlopeSpan ? kSlopeRule : kBellRule;
    // A slice far below the mode needs fewer digits.
    Window window{slice, mode, rule, whole > kBellSpan ? tolerance_ * exp(-0.7 * peak) : 0};
    refine(window, from.place, to.place, 0);
  }

  // Adds a panel to slice_sums, or its two parts if it is not accurate enough.
  void refine(Window& window, double from, double to, int splits) {
    const int i = window.slice.first;
    double samples[kMostNodes];
    evaluate(window, from, to, samples);
    if (splits == 0) window.mass = panel_sums(i)[0];
    const double length = to - from, bells = span(i, length);
    if (bells > kBellSpan && splits < kMostSplits && !is_spent()) {
      // The misses at the ends are about the first Legendre coefficients beyond the samples, and
      // also show a drop between the last node and the end. The error is from twice their degree,
      // where a bell's series has fallen further by the exponential; a kink's falls by 0.02.
      const double left = abs(window.rule.extrapolate(samples, 0) - mass_at(window, from));
      const double right = abs(window.rule.extrapolate(samples, 1) - mass_at(window, to));
      const double fall = 0.02 * exp(-6 * kMostNodes * kMostNodes / (bells * bells));
      if ((left + right) * fall * length / box_.unit[i] > window.tolerance * window.mass) {
        const double share = left > 8 * right ? 0.125 : right > 8 * left ? 0.875 : 0.5;
        refine(window, from, from + share * length, splits + 1);
        refine(window, from + share * length, to, splits + 1);
        return;
      }
    }
    for (int k = 0; k < terms(i); ++k) slice_sums(i)[k] += panel_sums(i)[k];
  }

  double mass_at(const Window& window, double y) {
    const Slice inner = window.slice.at(y);
    if (inner.first + 1 < box_.size) {
      integrate(inner, window.mode);
      return slice_sums(inner.first)[0];
    }
    V powers[kMostDegree + 1];
    last_.integrate(inner.slope[inner.first], inner.height, powers);
    evaluations_ += kLanes;
    return powers[0][0];
  }

  // Sets panel_sums, and `samples` to the mass at each node.
  void evaluate(const Window& window, double from, double to, double* samples) {
    const int i = window.slice.first;
    if (i + 2 == box_.size) return evaluate_in_lanes(window, from, to, samples);
    fill(panel_sums(i), terms(i), 0.0);
    for (int k = 0; k < window.rule.size; ++k) {
      const double y = fma(to - from, window.rule.nodes[k], from);
      samples[k] = mass_at(window, y);
      const double weight = window.rule.weights[k] * (to - from) / box_.unit[i];
      accumulate<double>(i, weight, y / box_.unit[i], slice_sums(i + 1), panel_sums(i));
    }
  }

  void evaluate_in_lanes(const Window& window, double from, double to, double* samples) {
    const Slice& slice = window.slice;
    const int i = slice.first;
    const double per_unit = 1 / box_.unit[i];
    V sums[(kMostDegree + 1) * (kMostDegree + 2) / 2], powers[kMostDegree + 1];
    fill(sums, terms(i), V(0));
    for (int k = 0; k < window.rule.size; k += kLanes) {
      const V y = fma(V(to - from), V::load(window.rule.nodes + k), from);
      const V height = fma(y, slice.slope[i] - 0.5 * box_.precision[i][i] * y, slice.height);
      last_.integrate(slice.slope[i + 1] - box_.precision[i][i + 1] * y, height, powers);
      powers[0].store(samples + k);
      const V weight = V::load(window.rule.weights + k) * ((to - from) * per_unit);
      accumulate<V>(i, weight, y * per_unit, powers, sums);
    }
    for (int k = 0; k < terms(i); ++k) panel_sums(i)[k] = lane_sum(sums[k]);
    evaluations_ += window.rule.size;
  }

  // Adds weight y^p times each inner moment to its place in the order of Monomials.
  template <class T>
  TMN_INLINE void accumulate(int i, T weight, T y, const T* inner, T* sums) const {
    T powers[kMostDegree + 1];
    powers[0] = weight;
    for (int p = 1; p <= degree_; ++p) powers[p] = powers[p - 1] * y;
    for (int total = 0; total <= degree_; ++total) {
      for (int d = 0, k = 0; d <= total; ++d) {
        for (; k < counts_[i + 1][d]; ++k) sums[k] = fma(powers[total - d], inner[k], sums[k]);
      }
      sums += counts_[i + 1][total];
    }
  }

  const CentredBox& box_;
  const int degree_;
  const double tolerance_;
  const Runtime& runtime_;
  const LastComponent last_;
  int counts_[kMostSmall + 1][kMostDegree + 1];  // of monomials in the components from i on
  double least_curvature_[kMostSmall];
  Buffer<double> scratch_;
  int64_t evaluations_ = 0;
};

}  // namespace

bool moments_by_nesting(const CentredBox& box, int degree, double tolerance, const Runtime& runtime,
                        MonomialMoments& out) {
  return Nesting(box, degree, tolerance, runtime).run(out);
}

}  // namespace tmn::TMN_TARGET
