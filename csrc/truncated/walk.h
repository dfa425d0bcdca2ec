// Exact Hamiltonian Monte Carlo (Pakman and Paninski 2014), for rows whose weighted draws are too
// uneven. In standard units a point moves along x cos t + v sin t, with a velocity v ~ N(0, r).
// At a limit of component j it bounces: v becomes v - 2 v[j] r[j].
//
// With u = tan(t / 2), a component meets its lower limit l at the least positive root of
//
//   (x - l) + 2 v u - (x + l) u^2.
#pragma once

#include "truncated/proposal.h"

namespace tmn::TMN_TARGET {

class Walk final : public Sample {
 public:
  // The chains start at draws of `start`. Gives false for a singular matrix.
  bool prepare(const TruncatedRow& row, Proposal& start, const Runtime& runtime) {
    row_ = &row;
    start_ = &start;
    runtime_ = &runtime;
    size_ = row.size();
    stride_ = round_up(size_, Slim::kLanes);
    fill(low_.reserve(stride_), stride_, -kFar);
    fill(high_.reserve(stride_), stride_, kFar);
    for (int64_t i = 0; i < size_; ++i) {
      low_[i] = max(row.problem().x.get(i).low, -kFar);
      high_[i] = min(row.problem().x.get(i).high, kFar);
    }
    root_.assign(row.problem().r, runtime);
    if (!(cholesky(root_, runtime) > 0)) return false;
    for (int64_t i = 0; i < size_; ++i) fill(root_[i], i, 0.0);
    return true;
  }

  // Once the chains have bounced too often, as in a narrow box, no point has any weight.
  Broad draw_about(const double* origin, const Points&, int64_t first, Broad* x) override {
    if (first == 0) restart(x);
    advance();
    for (int64_t i = 0; i < size_; ++i) {
      const Broad standard = Broad::generate([&](int chain) { return x_[chain * stride_ + i]; });
      x[i] = clamp(standard * (1 / row_->inverse_sd(i)) - (origin[i] - row_->mean(i)),
                   row_->lower(i) - origin[i], row_->upper(i) - origin[i]);
    }
    return is_stuck() ? -kInf : 0;
  }
  bool is_chained() const override { return true; }

 private:
  static constexpr double kFar = 1e100;

  struct Hit {
    double u;
    int64_t component = -1;
  };

  bool is_stuck() const { return bounces_left_ < 0; }

  void restart(Broad* scratch) {
    start_->draw(Points::random(1), 0, scratch);
    x_.zeros(kBlock * stride_);
    for (int64_t i = 0; i < size_; ++i) {
      const Broad standard = clamp(scratch[i] * row_->inverse_sd(i), low_[i], high_[i]);
      for (int chain = 0; chain < kBlock; ++chain) x_[chain * stride_ + i] = standard[chain];
    }
    legs_ = 0;
    bounces_left_ = 0;
    while (legs_ < truncated_tuning::kSettlingLegs) advance();
  }

  // Moves every chain by one leg.
  void advance() {
    using namespace truncated_tuning;
    runtime_->poll();
    if (legs_++ % kLegsPerVelocity == 0 && !is_stuck()) draw_velocities();
    if (is_stuck()) return;
    bounces_left_ += kBlock * kMostBouncesPerLeg * size_;
    for (int chain = 0; chain < kBlock; ++chain) travel(x_ + chain * stride_, v_ + chain * stride_);
  }

  void draw_velocities() {
    const Points points = Points::random(2);
    Broad unused = 1;
    noise_.reserve(size_);
    for (int64_t i = 0; i < size_; ++i) noise_[i] = quantile(points.at(i, legs_ * kBlock, unused));
    const View by_chain{&noise_[0].at(0), 1, kBlock};
    add_matrix_product(v_.zeros(kBlock * stride_), stride_, by_chain, view_of(root_),
                       {kBlock, size_, size_}, *runtime_);
  }

  void travel(double* x, double* v) {
    for (double left = truncated_tuning::kLeg; !is_stuck(); --bounces_left_) {
      const Hit hit = first_hit(x, v, left);
      const double inverse = 1 / (1 + hit.u * hit.u);
      const double cosine = (1 - hit.u * hit.u) * inverse, sine = 2 * hit.u * inverse;
      const int64_t j = max<int64_t>(hit.component, 0);
      const double kick = hit.component < 0 ? 0 : -2 * (v[j] * cosine - x[j] * sine);
      const double* along = row_->problem().r[j];
      for (int64_t i = 0; i < stride_; i += Slim::kLanes) {
        const Slim place = Slim::load(x + i), speed = Slim::load(v + i);
        const Slim moved = fma(speed, Slim(sine), place * cosine);
        clamp(moved, Slim::load(low_ + i), Slim::load(high_ + i)).store(x + i);
        fma(Slim::load(along + i), Slim(kick), speed * cosine - place * sine).store(v + i);
      }
      if (hit.component < 0) return;
      left = (left - hit.u) / (1 + left * hit.u);
    }
  }

  Hit first_hit(const double* x, const double* v, double most) const {
    Hit hit{most};
    for (int64_t i = 0; i < stride_; i += Slim::kLanes) {
      const Slim place = Slim::load(x + i), speed = Slim::load(v + i);
      const Slim low = Slim::load(low_ + i), high = Slim::load(high_ + i);
      // No component gets further than this by the time of the first hit so far.
      const Slim reach = (abs(speed) + abs(place) * hit.u) * (2 * hit.u);
      for_lanes(min(place - low, high - place) <= reach, [&](int lane) {
        const int64_t k = i + lane;
        const double u = min(time_to(low_[k], x[k], v[k]), time_to(-high_[k], -x[k], -v[k]));
        if (u < hit.u) hit = {u, k};
      });
    }
    return hit;
  }

  // The root above, in the form that does not cancel.
  static double time_to(double limit, double x, double v) {
    const double gap = x - limit, sum = x + limit, square = v * v + gap * sum;
    if (!(square > 0)) return kInf;
    if (v < 0) return gap / (sqrt(square) - v);
    return sum > 0 ? (v + sqrt(square)) / sum : kInf;
  }

  const TruncatedRow* row_ = nullptr;
  Proposal* start_ = nullptr;
  const Runtime* runtime_ = nullptr;
  int64_t size_ = 0, stride_ = 0, legs_ = 0, bounces_left_ = 0;
  Buffer<double> low_, high_;
  Buffer<double> x_, v_;  // a row for each chain
  Buffer<Broad> noise_;
  Square root_;
};

}  // namespace tmn::TMN_TARGET
