// Draws inside a polytope, one pivot at a time. Each is confined by all the rows that end with it
// (Genz and Kwong 2000), and follows the normal that the sites of the later rows leave for it.
#pragma once

#include "polytope/sampler.h"
#include "polytope/sites.h"

namespace tmn::TMN_TARGET::polytope {

class Inside final : public Sampler {
 public:
  using Sampler::Sampler;

  // Chooses the pivots, which `aim` needs.
  void arrange(const Sites& sites);
  // A power below 1 widens the guide.
  void aim(const Sites& sites, double power);
  void integrate_faces(int64_t each, Faces& faces) const override;

 private:
  // The limits of a row, over its coefficient on its last pivot.
  struct Limit {
    int64_t row;
    double low, high, scale;
  };

  Broad draw(int64_t first, Broad* y, Broad* u) const override;
  void reconcile(const Square& means, const double* variances, Faces& faces) const;
  double thin_width(int64_t k) const;

  Buffer<Limit> limits_;  // by last pivot
  Buffer<int64_t> ends_;  // of each pivot's limits
  Table slopes_;          // y[k] has the mean centres_[k] + slopes_[k] . y, and sd sds_[k]
  Buffer<double> centres_, sds_;
  Buffer<double> lengths_, reaches_;  // of an edge; and how far its pivot moves, given the others
  double log_sds_ = 0;
};

}  // namespace tmn::TMN_TARGET::polytope
