// The pathwise gradient. With the uniforms, the order and the tilt held fixed,
//
//   d log P = sum of w d log w / sum of w
//
// over the draws, and one reverse pass through a draw's steps gives all of d log w.
#pragma once

#include "ghk/draws.h"

namespace tmn::TMN_TARGET {

// Which derivatives go with the value: none, those in the limits and the mean, or sigma's too.
enum class Wanted { kValue, kLimits, kAll };

// Weighted sums over draws of the log weight's derivatives, in the plan's order and scale.
struct Adjoint {
  Buffer<double> low, high, shift;
  Square unit;  // left empty if sigma's gradient is not wanted
  int64_t size = 0;

  void reset(int64_t plan_size, Wanted wanted) {
    size = wanted == Wanted::kValue ? 0 : plan_size;
    low.zeros(size);
    high.zeros(size);
    shift.zeros(size);
    unit.zeros(wanted == Wanted::kAll ? size : 0);
  }
  void multiply(double ratio) {
    combine(*this, [=](double own, double) { return ratio * own; });
  }
  void add(double ratio, const Adjoint& other) {
    combine(other, [=](double own, double theirs) { return own + ratio * theirs; });
  }

 private:
  template <class F>
  void combine(const Adjoint& other, F f) {
    const auto apply = [&](double* to, const double* from, int64_t count) {
      for (int64_t i = 0; i < count; ++i) to[i] = f(to[i], from[i]);
    };
    apply(low, other.low, size);
    apply(high, other.high, size);
    apply(shift, other.shift, size);
    for (int64_t i = 0; i < unit.size; ++i) apply(unit[i], other.unit[i], i);
  }
};

// Carries the weights of one block back through its steps. Leaves in `pull` the adjoint of each
// place's shift, whose products with the draws are the adjoint of plan.unit.
inline void reverse_block(const Plan& plan, const Step* tape, Broad weight, Broad* pull,
                          Adjoint& sums) {
  const auto alive = weight > 0.0;
  const auto credit = [&](int64_t i, Broad low, Broad high, Broad shift) {
    pull[i] = select(alive, shift, 0);
    sums.shift[i] += lane_sum(pull[i]);
    // For a one-sided interval, the shift says it all.
    if (is_finite(plan.x.low[i]) && is_finite(plan.x.high[i])) {
      sums.low[i] += lane_sum(select(alive, low, 0));
      sums.high[i] += lane_sum(select(alive, high, 0));
    }
  };
  for (int64_t top = (plan.size - 1) / kTile * kTile; top >= 0; top -= kTile) {
    const int64_t end = min(top + kTile, plan.size);
    Broad later[kTile];
    TMN_UNROLL for (Broad& sum : later) sum = 0;
    tile_product(plan.unit[0] + top, 1, plan.unit.stride, pull, end, plan.size, later);
    for (int64_t i = end - 1; i >= top; --i) {
      const int64_t followers = plan.followers[i];
      if (followers < 0) {
        pull[i] = 0;  // until its leader is reached
        continue;
      }
      Broad draw = fma(weight, Broad(-plan.tilt[i]), later[i - top]);
      for (int64_t j = i + 1; j < end; ++j) draw = fma(Broad(plan.unit[j][i]), pull[j], draw);
      const Step& step = tape[i];
      const Broad low = fma(draw, step.y_low, -weight * step.at_low);
      const Broad high = fma(draw, step.y_high, weight * step.at_high);
      const Broad shift = fma(-draw, step.y_low + step.y_high, weight * step.mean);
      if (followers == 0) credit(i, low, high, shift);
      for (int64_t k = 0; k <= followers && followers > 0; ++k) {
        const auto sets_low = step.low_from == double(k), sets_high = step.high_from == double(k);
        const Broad own_low = select(sets_low, low, 0), own_high = select(sets_high, high, 0);
        credit(i + k, own_low, own_high, select(sets_low & sets_high, shift, -own_low - own_high));
        // The tile's product was taken while this follower's pull was still 0.
        for (int64_t j = top; j < i && i + k >= end; ++j) {
          later[j - top] = fma(Broad(plan.unit[i + k][j]), pull[i + k], later[j - top]);
        }
      }
    }
  }
}

// From the mean adjoints to the problem's limits and matrix.
inline void finish_gradient(const Plan& plan, Adjoint& sums, const Runtime& runtime,
                            Gradient& out) {
  const int64_t size = plan.size, extra = plan.extra, m = size - extra;
  out.at_low.zeros(m);
  out.at_high.zeros(m);
  out.shift.zeros(m);
  out.second.zeros(m);
  for (int64_t i = 0; i < size; ++i) {
    const Interval<double> own = plan.scaled.get(i);
    if (own.low == -kInf && own.high < kInf) sums.high[i] = -sums.shift[i];
    if (own.low > -kInf && own.high == kInf) sums.low[i] = -sums.shift[i];
    const int64_t k = plan.order[i] - extra;
    if (k < 0) continue;
    const double inverse = 1 / plan.scale[i];
    out.at_low[k] = -(inverse > 0 ? sums.low[i] : sums.high[i]) * inverse;
    out.at_high[k] = (inverse > 0 ? sums.high[i] : sums.low[i]) * inverse;
    out.shift[k] = sums.shift[i] * inverse;
  }
  if (sums.unit.size == 0) return;

  // The adjoint of L. Its diagonal divides the limits and the row alike.
  Square& bar = sums.unit;
  for (int64_t i = 0; i < size; ++i) {
    const Interval<double> own = plan.scaled.get(i);
    double moment = dot(plan.unit[i], bar[i], i);
    if (own.width < 1) {
      moment += own.width * sums.high[i] - own.low * sums.shift[i];
    } else {
      if (own.low > -kInf) moment += own.low * sums.low[i];
      if (own.high < kInf) moment += own.high * sums.high[i];
    }
    bar[i][i] = -moment;
    for (int64_t j = 0; j <= i; ++j) bar[i][j] /= plan.scale[i];
  }
  // Murray 2016: twice the matrix's adjoint is L^-T S L^-1, where S mirrors the lower triangle of
  // L' times L's adjoint. Row i of that product needs only rows from i on.
  Buffer<double> row(bar.stride);
  for (int64_t i = 0; i < size; ++i) {
    if (i % 64 == 63) runtime.poll();
    fill<double>(row, bar.stride, 0.0);
    add_rows(row, bar[i], bar.stride, plan.root[i] + i, 1, size - i, 0, i + 1);
    copy<double>(bar[i], row, i + 1);
  }
  for (int64_t i = 0; i < size; ++i) {
    for (int64_t j = 0; j < i; ++j) bar[j][i] = bar[i][j];
  }
  solve_upper(plan.root, bar, runtime);
  transpose(bar);
  solve_upper(plan.root, bar, runtime);
  for (int64_t i = extra; i < size; ++i) {
    for (int64_t j = extra; j <= i; ++j) {
      const int64_t a = plan.order[i] - extra, b = plan.order[j] - extra;
      out.second[a][b] = bar[i][j];
      out.second[b][a] = bar[i][j];
    }
  }
}

}  // namespace tmn::TMN_TARGET
