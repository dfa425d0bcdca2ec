// What the two estimators share: weighted draws in blocks, under several shifts of the points.
#pragma once

#include "ghk/points.h"
#include "polytope/frame.h"

namespace tmn::TMN_TARGET::polytope {

// A sum of weights and of their squares, in units of exp(top).
struct Tally {
  double top = -kInf, sum = 0, squares = 0;

  void add(const Tally& other) {
    if (!(other.sum > 0)) return;
    const double own = exp(min(top - other.top, 0.0)), added = exp(min(other.top - top, 0.0));
    sum = sum * own + other.sum * added;
    squares = squares * own * own + other.squares * added * added;
    top = max(top, other.top);
  }
};

class Sampler {
 public:
  Sampler(const Region& region, const Points& points, const Runtime& runtime)
      : region_(region), points_(points), runtime_(runtime) {}

  // Forgets the draws so far. Rows with different seeds take different points.
  void restart(int64_t seed);
  // Goes on to this many draws for each shift.
  void extend(int64_t each);

  int64_t each() const { return each_; }
  double log_mean() const;
  double standard_error() const;  // of that
  double effective_draws() const;
  double effective_share() const { return effective_draws() / double(kShifts * each_); }
  double work() const { return frame_.work(); }

  // From this many draws for each shift, and relative to their own estimate.
  virtual void integrate_faces(int64_t each, Faces& faces) const = 0;

 protected:
  ~Sampler() = default;
  // Fills y and u for the block of points from `first`, and gives the logs of their weights.
  virtual Broad draw(int64_t first, Broad* y, Broad* u) const = 0;

  int64_t point(int64_t shift, int64_t i) const {
    return Points::shifted(kShifts * seed_ + shift + 1) + i;
  }
  Broad uniform(int64_t axis, int64_t first) const;

  const Region& region_;
  const Points& points_;
  const Runtime& runtime_;
  Frame frame_;

 private:
  Tally total() const;

  Tally tallies_[kShifts];
  int64_t each_ = 0, seed_ = 0;
};

// Adds `weight` to a face of row j, and `weight` times the point u to its moments.
TMN_INLINE void add_to_face(Faces& faces, int64_t j, bool high, double weight, const double* u) {
  (high ? faces.at_high : faces.at_low)[j] += weight;
  add_multiple(faces.moments[j], high ? -weight : weight, u, faces.moments.columns);
}

// One row for each lane.
inline void transpose(const Broad* u, Table& by_lane) {
  for (int64_t k = 0; k < by_lane.columns; ++k) {
    for (int lane = 0; lane < kBlock; ++lane) by_lane[lane][k] = u[k][lane];
  }
}

}  // namespace tmn::TMN_TARGET::polytope
