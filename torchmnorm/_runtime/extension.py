"""Loads the compiled kernels, and reports how they were built."""

from __future__ import annotations

import enum
import functools
import importlib
import platform
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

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


def enum_members(name: str) -> dict[str, int]:
    """Those of one of the kernels' enums, with kLowRank as LOW_RANK."""
    members, value = {}, -1
    for member in _C.enums()[name].split(","):
        label, _, stated = member.strip().partition(" = ")
        value = int(stated) if stated else value + 1
        words = re.findall("NaN|[A-Z][a-z]*", label)
        members["_".join(words).upper()] = value
    return members


def kernel_enum(name: str, module: str = __name__) -> Any:
    return enum.IntEnum(name, enum_members(name), module=module)


@functools.cache
def _kernel(name: str) -> Callable[..., Tensor | None]:
    return getattr(torch.ops.torchmnorm_kernels, name).default.op


def run_kernel(name: str, *arguments: Any) -> Tensor | None:
    """Gives each row's status, for a `Report`; or None if there is nothing to say of any."""
    try:
        return _kernel(name)(*arguments)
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
