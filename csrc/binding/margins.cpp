// The operator behind the copula's gamma and count margins.

#include "api/special.h"
#include "binding/run.h"

namespace tmn {
namespace {

Statuses margin_scores(int64_t kind, Tensor count, Tensor shape, Tensor log_scale, int64_t order,
                       Tensor low, Tensor high, Tensor log_mass) {
  STD_TORCH_CHECK(kind >= kGamma && kind <= kBeta, "unknown kind of margin");
  STD_TORCH_CHECK(order >= 0 && order <= kMaxMarginOrder, "order out of range");
  const int64_t rows = log_scale.numel(), size = (order + 1) * rows;
  return run(
      kernel::margin_scores,
      MarginJob{static_cast<MarginKind>(kind), rows, column_of(count, rows), column_of(shape, rows),
                column_of(log_scale, rows), order, result_data(low, size), result_data(high, size),
                result_data(log_mass, size)},
      0);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torchmnorm_kernels, library) {
  library.def(
      "margin_scores(int kind, Tensor count, Tensor shape, Tensor log_scale, int order, "
      "Tensor(a!) low, Tensor(b!) high, Tensor(c!) log_mass) -> Tensor?");
}

STABLE_TORCH_LIBRARY_IMPL(torchmnorm_kernels, CPU, library) {
  library.impl("margin_scores", TORCH_BOX(&margin_scores));
}

}  // namespace tmn
