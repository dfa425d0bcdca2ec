// Compiled for the baseline: see Note [One copy per target].
#include "binding/dispatch.h"

#include <cstdlib>
#include <stdexcept>
#include <string>

namespace tmn {
namespace {

Target choose_target() {
  const char* variable = std::getenv("TORCHMNORM_CPU_TARGET");
  const std::string wanted = variable ? variable : "";
  if (wanted.empty()) return best_target();
  std::string names;
  for (int target = kBaseline; target <= best_target(); ++target) {
    if (wanted == kTargetNames[target]) return Target(target);
    names += (names.empty() ? "" : ", ") + std::string(kTargetNames[target]);
  }
  throw std::invalid_argument("TORCHMNORM_CPU_TARGET is '" + wanted +
                              "', but this CPU runs only: " + names);
}

}  // namespace

Target best_target() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    return wide ? kAvx512 : kAvx2;
  }
#endif
  return kBaseline;
}

Target active_target() {
  static const Target active = choose_target();
  return active;
}

}  // namespace tmn
