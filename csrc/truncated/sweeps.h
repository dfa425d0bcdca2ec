// A response from Gibbs chains that carry their own derivative in t.
//
// A step draws component i from its interval given the others, by a uniform that stays fixed. With
// f = 2 b' d + d' A d, the conditional mean c and sd s, and the motion of implicit.h, it moves by
//
//   s^2 motion.mean (2 b_i + 2 A_ii c + sum over j != i of (2 A_ij d_j - Q_ij motion of d_j))
//     + s^3 A_ii motion.sd.
//
// No weight enters, so a component's noise comes from its neighbours alone, and does not grow with
// the size. The chains run in antithetic pairs, which cancels the leading noise of narrow
// intervals.
#pragma once

#include "ghk/points.h"
#include "truncated/conditionals.h"
#include "truncated/response.h"

namespace tmn::TMN_TARGET {

class Sweeps final : public Responder {
 public:
  explicit Sweeps(const Runtime& runtime) : runtime_(runtime) {}

  // An estimate will cost at least `least_cost`. Gives false if the chains would not mix.
  bool prepare(const Perturbation& f, int64_t least_cost, uint64_t seed);
  void estimate(Response& out) override;
  double cost() const override { return relative_cost_ * double(length_ * kBlock); }

 private:
  struct Sum {
    Broad values, motions;

    TMN_INLINE void add(Broad value, Broad motion) {
      values += value;
      motions += motion;
    }
  };
  // Every sweep moves the form's slope, so the means must count them all.
  struct Sums {
    Sum of_all, of_kept;
  };

  bool read_components();
  double time_to_cross();
  void find_couplings();
  void sweep();
  void step(int64_t i, Broad natural_mean, Broad push, Broad u);
  void centre_form();
  void run_round(double share, Square& products);

  const Runtime& runtime_;
  const Perturbation* f_ = nullptr;
  int64_t size_ = 0, length_ = 0, settling_ = 0, sweeps_ = 0;
  uint64_t seed_ = 0;
  double relative_cost_ = 1;
  Conditionals conditionals_;
  Square links_;      // 2 A, without its diagonal
  Intervals limits_;  // of d
  Buffer<double> sd_;
  Buffer<double> centre_, slope_;  // the chains' latest mean, and 2 b with f about it
  Buffer<Broad> values_, motions_;
  Buffer<Sums> sums_;
  Buffer<double> kept_values_, kept_motions_;  // a row of some sweeps for each component
};

}  // namespace tmn::TMN_TARGET
