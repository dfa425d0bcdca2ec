"""Checks on values that survive `vmap`, `torch.compile` and `torch.export`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import LIBRARY, is_plain
from torchmnorm._runtime.report import Report, warn_caller
from torchmnorm._runtime.rows import eigenvalue_tolerance


def _register(schema: str, check: Callable[..., None]) -> Callable[..., None]:
    """An operator that gives nothing. Its first argument is its only tensor, of any batch shape."""
    name = LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    overload: Any = torch.fx.node.has_side_effect(getattr(torch.ops.torchmnorm, name).default)

    def check_batch(info: Any, in_dims: Any, tensor: Tensor, *others: Any) -> tuple[None, None]:
        overload(tensor.movedim(in_dims[0], 0), *others)
        return None, None

    LIBRARY.impl(name, check, "CPU")
    torch.library.register_fake(overload, lambda *arguments: None, lib=LIBRARY)
    torch.library.register_vmap(overload, check_batch, lib=LIBRARY)
    return lambda *values: check(*values) if is_plain(values[0]) else overload(*values)


def _require(holds: Tensor, message: str) -> None:
    """Raises ValueError unless `holds` in every row. "{row}" stands for the first bad one. If the
    message has a "{column}", the last axis holds a row's entries."""
    if not holds.all():
        width = holds.shape[-1] if "{column}" in message else 1
        row, column = divmod(int((~holds).flatten().nonzero()[0]), width)
        raise ValueError(message.replace("{row}", str(row)).replace("{column}", str(column)))


def _warn_of_rows(doubtful: Tensor, message: str) -> None:
    """Warns if any row is doubtful. "{row}" stands for the first."""
    if doubtful.any():
        row = int(doubtful.flatten().nonzero()[0])
        warn_caller(message.replace("{row}", str(row)))


def _require_covariance(sigma: Tensor, bits: int, names: str) -> None:
    m = sigma.shape[-1]
    matrices = sigma.reshape(-1, m, m)
    statuses = run_kernel("matrix", matrices, None, eigenvalue_tolerance(bits, m), None, None)
    if statuses is not None:
        Report(statuses).raise_fault({"sigma": matrices, "bits": bits, "names": names})


require = _register("require(Tensor holds, str message) -> ()", _require)
warn_of_rows = _register("warn_of_rows(Tensor doubtful, str message) -> ()", _warn_of_rows)
require_covariance = _register(
    "require_covariance(Tensor sigma, int bits, str names) -> ()", _require_covariance
)
