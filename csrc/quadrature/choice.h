// Chooses the quadrature rule for each lane of a small box.
#pragma once

#include "quadrature/path.h"

namespace tmn::TMN_TARGET {

struct Attempt {
  LogProb result;
  M pending;
  V rough, magnitude;  // the fast rule's sum, accepted or not

  TMN_INLINE void settle(M where, const LogProb& found) {
    result = {select(where, min(found.value, V(0)), result.value),
              select(where, found.error, result.error)};
    pending = pending & ~where;
  }
};

// The path rule alone. `kept` holds a pair's nodes between calls that share its correlation.
Attempt first_attempt(const Box& box, M active, V log_floor, const Context& context,
                      PairNodes* kept = nullptr);

}  // namespace tmn::TMN_TARGET
