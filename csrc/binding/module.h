// What the operators need of the Python module.
#pragma once

namespace tmn {

// Runs Python's signal handlers. If one raises, keeps its exception for _C.raise_interrupt().
bool python_interrupted();

}  // namespace tmn
