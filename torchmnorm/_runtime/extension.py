"""Loads the compiled kernels, and reports how they were built."""

from __future__ import annotations

import importlib
import platform
from typing import Any

import torch

from torchmnorm._runtime.version import __version__

try:
    _C = importlib.import_module("torchmnorm._C")
except (ImportError, RuntimeError) as error:
    raise ImportError(
        f"torchmnorm could not load its compiled extension (with torch {torch.__version__}): "
        f"{error}\nIt needs torch 2.13 or later, and a build for this machine. In a clone, run "
        "`make build`, or `pip install .` and then import it from another folder. If it is "
        "installed already, rebuild it with `pip install --force-reinstall --no-deps .`"
    ) from error

_C.active_target()  # a bad TORCHMNORM_CPU_TARGET fails at import, not in the first call


def run_kernel(name: str, *arguments: Any) -> tuple[int, list[int]]:
    """Gives the kernel's report: its first fault, and how many rows have each doubt."""
    try:
        report = getattr(torch.ops.torchmnorm_kernels, name).default(*arguments)
        return report[0], report[1:]
    except RuntimeError as error:
        failure = error
    _C.raise_interrupt()
    raise failure


def show_config() -> None:
    """Print the CPU target in use, the thread count and the versions, for a bug report.

    Example:
        >>> tm.show_config()
        torchmnorm: ...
    """
    import numpy

    facts = {
        "torchmnorm": __version__,
        "CPU target": f"{_C.active_target()} (supported: {', '.join(_C.supported_targets())})",
        "threads": torch.get_num_threads(),
        "compiler": _C.compiler(),
        "torch": torch.__version__,
        "NumPy": numpy.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
    }
    print("\n".join(f"{name}: {value}" for name, value in facts.items()))
