// Components in the order of their outside masses.
#pragma once

#include "problem/problem.h"

namespace tmn::TMN_TARGET {

// The log of each component's mass outside its interval. `log_masses` is padded.
inline void log_outside_masses(const Intervals& x, int64_t size, double* log_masses) {
  const auto below = [](Slim limit) {
    const auto finite = limit > -kInf;
    if (!any(finite)) return Slim(-kInf);
    return select(finite, log_mass<Slim>({-kInf, limit, kInf}), -kInf);
  };
  for (int64_t i = 0; i < size; i += Slim::kLanes) {
    log_sum(below(Slim::load(x.low + i)), below(-Slim::load(x.high + i))).store(log_masses + i);
  }
}

struct Ranking {
  Buffer<int64_t> order;      // the component at each place, the likeliest to be outside first
  Buffer<double> log_masses;  // by component
  int64_t size = 0;

  void rank(const Intervals& x, int64_t new_size) {
    size = new_size;
    log_outside_masses(x, size, log_masses.reserve(padded(size)));
    order.reserve(size);
    for (int64_t i = 0; i < size; ++i) {
      int64_t place = i;
      for (; place > 0 && log_masses[order[place - 1]] < log_masses[i]; --place) {
        order[place] = order[place - 1];
      }
      order[place] = i;
    }
  }

  // How many places to keep, so that the masses of the rest add up to `share` times exp(log_unit)
  // at most.
  int64_t leading(double share, double log_unit) const {
    int64_t count = size;
    for (; count > 0; --count) {
      share -= exp(log_masses[order[count - 1]] - log_unit);
      if (share < 0) break;
    }
    return count;
  }
};

// The problem of some components alone.
inline void take_components(const Problem& whole, const int64_t* components, int64_t count,
                            Problem& part, const Runtime& runtime) {
  part.x.resize(count);
  part.r.zeros(count, runtime);
  for (int64_t j = 0; j < count; ++j) {
    part.x.set(j, whole.x.get(components[j]));
    for (int64_t i = 0; i < count; ++i) part.r[j][i] = whole.r[components[j]][components[i]];
  }
}

}  // namespace tmn::TMN_TARGET
