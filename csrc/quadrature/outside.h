// The complement 1 - P of a small box, to relative accuracy.
#pragma once

#include "quadrature/choice.h"

namespace tmn::TMN_TARGET {

// log(1 - P) for any box. The error is relative to 1 - P.
LogProb log_outside(const Box& box, M active, const Context& context);

// The same from disjoint boxes alone. It never integrates the whole box, so log_prob may call it.
LogProb log_outside_sum(const Box& box, M active, const Context& context);

// The derivatives of 1 - P, divided by 1 - P, whose logarithm is `log_q`.
void differentiate_outside(const Box& box, V log_q, M active, bool second, const Context& context,
                           Derivatives& out);

}  // namespace tmn::TMN_TARGET
