// Expectation propagation with as many corrections as each row needs, for "auto".
#pragma once

#include "ep/solver.h"
#include "ep/triangles.h"

namespace tmn::TMN_TARGET {

// It holds one group of at most Ep::capacity rows, and names a row by its place in that group.
class Expansion {
 public:
  Expansion(const EpRequest& request, const Runtime& runtime)
      : runtime_(runtime), ep_(request, runtime) {}

  // Gives each row the estimate with the pairs.
  void fit(const DenseRow* rows, int count) {
    count_ = count;
    copy(trials_, rows, count);
    ep_.estimate(trials_, count);
    for (int k = 0; k < count; ++k) {
      kept_[k] = false;
      slopes_of_[k] = nullptr;
    }
  }

  const Estimate& with_pairs(int place) const { return trials_[place].estimate; }

  bool diverges(int place) const { return ep_.diverges(place); }

  Estimate with_triangles(int place) {
    Estimate estimate = trials_[place].estimate;
    ep_.read_couplings(place, couplings_);
    const Triangles::Correction found = triangles_.correct(couplings_, estimate.error, runtime_);
    estimate.log_p = min(estimate.log_p + found.value, 0.0);
    estimate.error = is_finite(found.bound) ? found.bound : kInf;
    return estimate;
  }

  const Sites& sites(int place) {
    ep_.read_sites(place, sites_);
    return sites_;
  }

  void leave_gradient(int place) { trials_[place].gradient = nullptr; }

  // Makes this the row's result. With `triangles`, it is the last that with_triangles gave.
  void keep(int place, const Estimate& estimate, bool triangles) {
    trials_[place].estimate = estimate;
    kept_[place] = true;
    if (!triangles || !trials_[place].gradient) return;
    triangles_.differentiate(couplings_, slopes_[place], runtime_);
    slopes_of_[place] = slopes_ + place;
  }

  // The same for a row that takes the corrections of the one that it is nearby.
  void keep_unseen(int place, bool triangles) {
    keep(place, triangles ? with_triangles(place) : with_pairs(place), triangles);
  }

  // Writes the estimates and the gradients of the rows that were kept.
  void finish(DenseRow* rows) {
    for (int k = 0; k < count_; ++k) {
      if (!kept_[k]) trials_[k].gradient = nullptr;
    }
    ep_.differentiate(trials_, count_, slopes_of_);
    for (int k = 0; k < count_; ++k) {
      if (kept_[k]) rows[k].estimate = trials_[k].estimate;
    }
  }

 private:
  const Runtime& runtime_;
  Ep ep_;
  Triangles triangles_;
  Couplings couplings_, slopes_[kLanes];
  const Couplings* slopes_of_[kLanes];
  Sites sites_;
  DenseRow trials_[kLanes];
  bool kept_[kLanes];
  int count_ = 0;
};

}  // namespace tmn::TMN_TARGET
