// All kernels, for the CPU target that TMN_TARGET names: see Note [One copy per target].
#include "kernels/box.h"
#include "kernels/density.h"
#include "kernels/elementwise.h"
#include "kernels/products.h"
#include "kernels/student.h"
#include "kernels/sweep.h"
#include "kernels/truncated.h"

#define TMN_QUOTE(text) #text
#define TMN_NAME(target) TMN_QUOTE(target)

namespace tmn::TMN_TARGET {

extern const Kernels kKernels;
const Kernels kKernels = {TMN_NAME(TMN_TARGET), box_values,       box_gradients,     density<false>,
                          density<true>,        truncated_sample, truncated_moments, sweep,
                          square_root,          matvec,           outer_sum,         special,
                          student_tail};

}  // namespace tmn::TMN_TARGET
