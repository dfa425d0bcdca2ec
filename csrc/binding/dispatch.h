// Chooses the CPU target.
#pragma once

#include "api/core.h"

namespace tmn {

constexpr const char* kTargetNames[kTargets] = {"baseline", "avx2", "avx512"};

// The last target that this CPU can run. It can run the earlier ones too.
Target best_target();
// That one, or the one that TORCHMNORM_CPU_TARGET names.
Target active_target();

}  // namespace tmn
