"""Masks that cost nothing where they are empty, and keep a bad row from harming the others.

A backward pass multiplies an unused row's gradient of 0 by that row's values, and sums over rows.
So arithmetic takes the `finite_part`, and `with_nan` marks its result. A mask of None is empty.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmnorm._inputs.checks import Checks
from torchmnorm._runtime.operator import is_eager


def may_hold(mask: Tensor) -> bool:
    return not is_eager(mask) or bool(mask.any())


def guarded(special: Tensor | None, x: Tensor, stand_in: Tensor | float = 0) -> Tensor:
    """x, with a stand-in at the special entries, so that they reach no gradient."""
    return torch.where(special, stand_in, x) if special is not None and may_hold(special) else x


def guarded_log(x: Tensor) -> Tensor:
    """log x, with a gradient of 0 at 0."""
    zero = x == 0
    return guarded(zero, guarded(zero, x, 1).log(), -math.inf)


def guarded_sqrt(x: Tensor) -> Tensor:
    """The root of x, with a gradient of 0 at 0."""
    zero = x == 0
    return guarded(zero, guarded(zero, x, 1).sqrt())


def nan_entries(tensor: Tensor, checks: Checks) -> Tensor | None:
    """Where a tensor is NaN. None if it is nowhere, or if such a row raises anyway."""
    return None if checks.validate or not may_hold(bad := tensor.isnan()) else bad


def finite_part(tensor: Tensor, checks: Checks) -> tuple[Tensor, Tensor | None]:
    """The tensor with 0 for each NaN or infinity, and where those were, as in `nan_entries`."""
    if checks.validate or not may_hold(bad := ~tensor.isfinite()):
        return tensor, None
    return torch.where(bad, 0, tensor), bad


def with_nan(result: Tensor, bad: Tensor | None, *, axes: int, result_axes: int) -> Tensor:
    """NaN in each row with a bad entry. A row has `axes` axes in `bad`, `result_axes` here."""
    if bad is None:
        return result
    rows = bad.flatten(-axes).any(-1)
    return torch.where(rows[(..., *[None] * result_axes)], math.nan, result)


def guarded_exp(log_value: Tensor, checks: Checks) -> Tensor:
    """exp, through which a NaN passes no gradient on."""
    return guarded(nan_entries(log_value, checks), log_value, log_value.detach()).exp()
