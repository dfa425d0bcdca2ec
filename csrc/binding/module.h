// What the operators need of the Python module.
#pragma once

namespace tmn {

// In Python's main thread, runs its signal handlers. If one raises, keeps its exception for
// _C.raise_interrupt().
bool python_interrupted();

}  // namespace tmn
