// The power method.
#pragma once

#include "linalg/dense.h"

namespace tmn::TMN_TARGET {

struct PowerMethod {
  int steps;
  double offset;  // of the start, whose entry i is i^2 mod 17 less this

  // The largest eigenvalue of a positive semidefinite matrix, from below. Sets `axis` to its
  // vector.
  double run(const Square& a, Buffer<double>& axis, const Runtime& runtime) const {
    const int64_t room = padded(a.size);
    Buffer<double> image;
    axis.zeros(room);
    for (int64_t i = 0; i < a.size; ++i) axis[i] = double(i * i % 17) - offset;
    double length = 0;
    for (int step = 0; step < steps; ++step) {
      add_product(a, axis, image.zeros(room), runtime);
      length = sqrt(dot(image, image, a.size));
      for (int64_t i = 0; i < a.size; ++i) axis[i] = image[i] / length;
    }
    return length;
  }
};

}  // namespace tmn::TMN_TARGET
