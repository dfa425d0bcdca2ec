// Moments from the probabilities of a box's faces, by the recursion of Kan and Robotti (2017).
//
// A face fixes some components at a limit each, and leaves the others a mean m and a covariance S.
// Let I(a) be the integral of y^a times the density over a face. Integration by parts gives
//
//   I(a + e_i) = m_i I(a) + sum over j of S_ij (a_j I(a - e_j) + low_j^a_j I_j,low(a without j)
//                                                              - high_j^a_j I_j,high(a without j)).
//
// It is quick and suits any correlation, but its terms cancel in tails and in narrow boxes. So the
// same recursion on absolute values carries a bound on the error.
#include "quadrature/choice.h"
#include "truncated/moments.h"

namespace tmn::TMN_TARGET {
namespace {

using namespace truncated_tuning;

// Digit i of a face's number in base 3 is 0 if component i is free, 1 at low and 2 at high.
constexpr int kDigit[] = {1, 3, 9, 27, 81, 243, 729};
// A face whose own limit is this many sds from the mode has no mass.
constexpr double kOutOfReach = 60;

struct Face {
  int number;
  int fixed;                                                    // how many components are
  unsigned pinned;                                              // and which
  int start;                                                    // of its integrals in the table
  double mean[kMostSmall], covariance[kMostSmall][kMostSmall];  // of y
  double log_density;                                           // of the fixed components

  bool is_free(int i) const { return !(pinned >> i & 1); }
};

struct Integral {
  double value, error;

  void add(double weight, const Integral& other) {
    value = fma(weight, other.value, value);
    error = fma(abs(weight), other.error, error);
  }
};

class FaceRecursion {
 public:
  FaceRecursion(const CentredBox& box, const Monomials& monomials, const Runtime& runtime)
      : box_(box), monomials_(monomials), runtime_(runtime) {
    list_faces();
  }

  double run(double slack, MonomialMoments& out) {
    for (int first = 0, last = 0; first < count_; first = last) {
      while (last < min(count_, first + kLanes) && faces_[last].fixed == faces_[first].fixed)
        ++last;
      weigh(first, last);
      if (!(table_[0].error < slack * kMomentTolerance)) return kInf;
    }
    for (int f = count_ - 1; f >= 0; --f) recur(faces_[f]);
    return finish(out);
  }

 private:
  double limit(int i, int side) const { return side == 1 ? box_.low[i] : box_.high[i]; }
  int terms(const Face& face) const {
    return Monomials::count(box_.size, monomials_.degree() - face.fixed);
  }

  // In order of the number of fixed components. A face comes from the one without its last.
  void list_faces() {
    faces_.reserve(kDigit[box_.size]);
    fill(place_, kDigit[box_.size], -1);
    Face& whole = faces_[0];
    whole = {};
    for (int i = 0; i < box_.size; ++i) {
      whole.mean[i] = -box_.mode[i];
      copy(whole.covariance[i], box_.r[i], box_.size);
    }
    int length = 0;
    for (int f = 0; f < count_; ++f) {
      Face& face = faces_[f];
      place_[face.number] = f;
      face.start = length;
      length += terms(face);
      for (int i = 0; i < box_.size && face.fixed < monomials_.degree(); ++i) {
        for (int side = 1; side <= 2 && face.pinned >> i == 0; ++side) {
          if (abs(limit(i, side)) < kOutOfReach) faces_[count_++] = pin(face, i, side);
        }
      }
    }
    table_.zeros(length);
  }

  Face pin(const Face& parent, int i, int side) {
    Face face = parent;
    face.number += side * kDigit[i];
    face.fixed += 1;
    face.pinned |= 1u << i;
    const double variance = parent.covariance[i][i], gap = limit(i, side) - parent.mean[i];
    face.log_density += log_pdf(gap / sqrt(variance)) - 0.5 * log(variance);
    for (int j = 0; j < box_.size; ++j) {
      const double slope = parent.covariance[i][j] / variance;
      face.mean[j] += slope * gap;
      for (int k = 0; k < box_.size; ++k) face.covariance[j][k] -= slope * parent.covariance[i][k];
    }
    return face;
  }

  // Puts a face's free components in a lane, and gives their least variance.
  double standardise_into(const Face& face, int lane, Box& rest) const {
    int components[kMostSmall], count = 0;
    double inverse_sd[kMostSmall], least = 1;
    for (int i = 0; i < box_.size; ++i) {
      if (!face.is_free(i)) continue;
      least = min(least, face.covariance[i][i]);
      const double inverse = 1 / sqrt(max(face.covariance[i][i], 1e-300));
      rest.x[count].low.at(lane) = (box_.low[i] - face.mean[i]) * inverse;
      rest.x[count].high.at(lane) = (box_.high[i] - face.mean[i]) * inverse;
      rest.x[count].width.at(lane) = box_.width[i] * inverse;
      for (int j = 0; j < count; ++j) {
        const double r = face.covariance[i][components[j]] * inverse * inverse_sd[j];
        rest.r[pair(count, j)].high.at(lane) = clamp(r, -1, 1);
      }
      components[count] = i;
      inverse_sd[count++] = inverse;
    }
    return least;
  }

  // I(0), over the whole box's, of some faces of one size: a lane each.
  void weigh(int first, int last) {
    Box rest{};
    rest.m = box_.size - faces_[first].fixed;
    V log_density = 0, least_variance = 1;
    for (int lane = 0; lane < kLanes; ++lane) {
      const Face& face = faces_[min(first + lane, last - 1)];
      least_variance.at(lane) = standardise_into(face, lane, rest);
      log_density.at(lane) = face.log_density;
    }
    const V log_floor = first == 0 ? V(-kInf) : log_p_ - log_density;
    const M counts = V::first_lanes(last - first) & (log_floor < kSliceDepth);
    const LogProb found = log_prob(rest, counts, log_floor, Context{runtime_, false});
    if (first == 0) log_p_ = found.value[0];
    const V share = select(counts, exp(log_density + found.value - log_p_), 0);
    // A probability's error is relative to the floor, where it lies below that.
    const V error = found.error * max(share, V(1)) + 1e-15 * share / abs(least_variance);
    for (int f = first; f < last; ++f) {
      table_[faces_[f].start] = {share[f - first], counts[f - first] ? error[f - first] : 0};
    }
  }

  void recur(const Face& face) {
    Integral* own = table_ + face.start;
    for (int k = 1, count = terms(face); k < count; ++k) {
      int i = 0;
      bool on_face = true;
      for (int j = 0; j < box_.size; ++j) {
        if (monomials_[k].power[j] == 0) continue;
        on_face &= face.is_free(j);
        i = j;
      }
      if (!on_face) continue;
      const int below = monomials_[k].lowered[i];
      own[k].add(face.mean[i], own[below]);
      for (int j = 0; j < box_.size; ++j) {
        if (face.is_free(j)) own[k].add(face.covariance[i][j], by_parts(face, below, j));
      }
    }
  }

  // The bracket of the recursion, for monomial k and component j.
  Integral by_parts(const Face& face, int k, int j) const {
    const Monomials::Term& term = monomials_[k];
    Integral sum{0, 0};
    if (term.power[j]) sum.add(term.power[j], table_[face.start + term.lowered[j]]);
    for (int side = 1; side <= 2; ++side) {
      const int place = place_[face.number + side * kDigit[j]];
      if (place < 0) continue;
      double weight = side == 1 ? 1 : -1;
      for (int p = 0; p < term.power[j]; ++p) weight *= limit(j, side);
      sum.add(weight, table_[faces_[place].start + term.without[j]]);
    }
    return sum;
  }

  double finish(MonomialMoments& out) const {
    double sd[kMostSmall], worst = 0;
    for (int i = 0; i < box_.size; ++i) {
      const int first = monomials_[0].raised[i], second = monomials_[first].raised[i];
      sd[i] = sqrt(table_[second].value - table_[first].value * table_[first].value);
    }
    out.values.reserve(monomials_.size());
    out.log_volume = log_p_ - box_.log_density;
    for (int k = 0, count = monomials_.size(); k < count; ++k) {
      double unit = 1;
      double allowed = monomials_[k].degree <= 2 ? kMomentTolerance : kHigherMomentTolerance;
      for (int i = 0; i < box_.size; ++i) {
        for (int p = 0; p < monomials_[k].power[i]; ++p) {
          unit *= box_.unit[i];
          allowed *= sd[i];
        }
      }
      out.values[k] = table_[k].value / unit;
      const double error = table_[k].error / allowed;
      if (!is_finite(error)) return kInf;
      worst = max(worst, error);
    }
    return worst;
  }

  const CentredBox& box_;
  const Monomials& monomials_;
  const Runtime& runtime_;
  Buffer<Face> faces_;
  int count_ = 1;
  int place_[kDigit[kMostSmall]];  // of each number in faces_, or -1
  Buffer<Integral> table_;
  double log_p_ = 0;
};

}  // namespace

double moments_from_faces(const CentredBox& box, const Monomials& monomials, double slack,
                          const Runtime& runtime, MonomialMoments& out) {
  return FaceRecursion(box, monomials, runtime).run(slack, out);
}

}  // namespace tmn::TMN_TARGET
