// Chooses the CPU target. Compiled for the baseline: see Note [One copy per target].
#include <array>
#include <cstdlib>
#include <stdexcept>
#include <string>

#include "api.h"

namespace tmn {

namespace baseline {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

const Kernels* const* supported_kernels() {
  static const auto supported = [] {
    std::array<const Kernels*, 4> found{&baseline::kKernels};
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      found[1] = &avx2::kKernels;
      if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
        found[2] = &avx512::kKernels;
      }
    }
#endif
    return found;
  }();
  return supported.data();
}

const Kernels& active_kernels() {
  static const Kernels* const active = [] {
    const char* variable = std::getenv("TORCHMNORM_CPU_TARGET");
    const std::string wanted = variable ? variable : "";
    const Kernels* chosen = nullptr;
    std::string names;
    for (const Kernels* const* each = supported_kernels(); *each; ++each) {
      if (wanted.empty() || wanted == (*each)->name) chosen = *each;
      names += (names.empty() ? "" : ", ") + std::string((*each)->name);
    }
    if (!chosen) {
      throw std::invalid_argument("TORCHMNORM_CPU_TARGET is '" + wanted +
                                  "', but this CPU runs only: " + names);
    }
    return chosen;
  }();
  return *active;
}

}  // namespace tmn
