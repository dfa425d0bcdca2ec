// Draws outside a polytope, for a small 1 - P. Each picks a limit in proportion to the mass beyond
// it, lies beyond that limit, and weighs 1 over the number of limits that it breaks (Owen, Maximov
// and Chertkov 2019).
#pragma once

#include "polytope/sampler.h"

namespace tmn::TMN_TARGET::polytope {

class Outside final : public Sampler {
 public:
  using Sampler::Sampler;

  // The logs of the largest mass beyond one limit, and of the sum of those masses.
  double log_largest = 0, log_total = 0;

  void weigh();
  // After `weigh`.
  void arrange();
  void integrate_faces(int64_t each, Faces& faces) const override;

 private:
  // Limits are numbered by twice their row, plus 1 for an upper one.
  struct Choice {
    int64_t limits[kBlock];
    Broad log_mass, sign, distance;
  };

  Broad draw(int64_t first, Broad* y, Broad* u) const override;
  Choice choose(int64_t first) const;
  Broad count_broken(const Choice& choice, Broad distance, int64_t first, Broad* y, Broad* u) const;

  Buffer<double> log_masses_, cumulative_;
};

}  // namespace tmn::TMN_TARGET::polytope
