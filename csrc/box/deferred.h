// The rows that the first pass leaves for later, by their route.
#pragma once

#include "api/box.h"
#include "runtime/buffer.h"

namespace tmn::TMN_TARGET {

// A route is a row's number of bounded components, for the slow quadrature rules; or one of these.
constexpr int kToSolver = kMaxQuadrature + 1, kToBlocks = kToSolver + 1;

class Deferred {
 public:
  explicit Deferred(int64_t rows) : rows_(rows) { routes_.zeros(round_up(rows, 8)); }

  // Threads may add different rows at once.
  void add(int64_t row, int route) {
    routes_[row] = uint8_t(route);
    if (__atomic_load_n(in_use_ + route, __ATOMIC_RELAXED)) return;
    __atomic_store_n(in_use_ + route, true, __ATOMIC_RELAXED);
  }

  // Lists the rows on a route in order, and gives their number.
  int64_t list(int route, Buffer<int64_t>& rows) const {
    if (!in_use_[route]) return 0;
    int64_t count = 0;
    scan(route, [&](int64_t) { ++count; });
    int64_t* next = rows.reserve(count);
    scan(route, [&](int64_t row) { *next++ = row; });
    return count;
  }

 private:
  template <class F>
  void scan(int route, F visit) const {
    for (int64_t first = 0; first < rows_; first += 8) {
      uint64_t eight;
      __builtin_memcpy(&eight, routes_ + first, 8);
      for (int64_t row = first; eight && row < first + 8; ++row) {
        if (routes_[row] == route) visit(row);
      }
    }
  }

  const int64_t rows_;
  Buffer<uint8_t> routes_;  // 0 for a row that is settled
  bool in_use_[kToBlocks + 1] = {};
};

}  // namespace tmn::TMN_TARGET
