// A stream of independent random numbers.
#pragma once

#include "ghk/points.h"
#include "math/normal.h"

namespace tmn::TMN_TARGET::polytope {

class Noise {
 public:
  Noise(uint64_t seed, int64_t stream) : points_(Points::random(seed)), stream_(stream) {}

  double uniform() {
    if (used_ == kBlock) {
      held_ = block();
      used_ = 0;
    }
    return held_[used_++];
  }

  void normals(double* to, int64_t count) {
    for (int64_t first = 0; first < count; first += kBlock) {
      const Broad found = quantile(block());
      for (int lane = 0; lane < min<int64_t>(kBlock, count - first); ++lane)
        to[first + lane] = found[lane];
    }
  }

 private:
  Broad block() {
    Broad unused = 1;
    next_ += kBlock;
    return points_.at(stream_, next_, unused);
  }

  const Points points_;
  const int64_t stream_;
  int64_t next_ = 0;
  Broad held_ = 0;
  int used_ = kBlock;
};

}  // namespace tmn::TMN_TARGET::polytope
