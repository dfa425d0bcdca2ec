// From the caller's rows to small boxes, one per lane.
#pragma once

#include "problem/rows.h"
#include "problem/small_box.h"

namespace tmn::TMN_TARGET {

// Fills box.r and inverse_sd from covariance(i, j).
template <class F>
TMN_INLINE void correlate(Box& box, V* inverse_sd, F covariance) {
  Wide inverse[kMaxQuadrature];
  for (int i = 0; i < box.m; ++i) {
    inverse[i] = inverse_root({covariance(i, i), 0});
    inverse_sd[i] = inverse[i].high;
    for (int j = 0; j < i; ++j) {
      const Wide r =
          Wide{0.5 * covariance(i, j) + 0.5 * covariance(j, i), 0} * inverse[i] * inverse[j];
      box.r[pair(i, j)] = select(abs(r.high) > 1.0, Wide{clamp(r.high, -1, 1), 0}, r);
    }
  }
}

// Rows with the same number of components to integrate, waiting to fill a vector.
struct Queue {
  int count = 0;
  int64_t rows[kLanes], components[kLanes][kMaxQuadrature];

  void push(int64_t row, const Reduced& reduced) {
    copy<int64_t>(components[count], reduced.components, reduced.count);
    rows[count++] = row;
  }

  void load(const Boxes& boxes, int size, double least_width, Box& box, V* inverse_sd) {
    for (int lane = count; lane < kLanes; ++lane) {
      rows[lane] = rows[0];
      copy(components[lane], components[0], size);
    }
    const Matrices& sigma = boxes.sigma;
    int64_t starts[kLanes];
    for (int lane = 0; lane < kLanes; ++lane)
      starts[lane] = matrix_of(sigma, rows[lane]) * sigma.stride;
    box.m = size;
    correlate(box, inverse_sd, [&](int i, int j) __attribute__((noinline)) {
      return gather<V>(sigma.data, sigma.single, [&](int lane) {
        return starts[lane] + components[lane][i] * sigma.row_stride +
               components[lane][j] * sigma.column_stride;
      });
    });
    for (int i = 0; i < size; ++i) {
      const auto column = [&](const Rows& x) __attribute__((noinline)) {
        if (!x.data) return V(x.fill);
        return gather<V>(x.data, x.single, [&](int lane) {
          return rows[lane] * x.stride + components[lane][i] * x.column_stride;
        });
      };
      box.x[i] = standardise(column(boxes.lower), column(boxes.upper), column(boxes.mean),
                             inverse_sd[i], least_width);
    }
  }
};

}  // namespace tmn::TMN_TARGET
