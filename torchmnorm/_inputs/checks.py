"""What a call does about a bad row: it raises, or gives NaN there and harms no other row."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._ops.checks import require
from torchmnorm._runtime.operator import is_eager


class Checks(NamedTuple):
    """Whether a bad row raises, and what the caller knows the mean and the matrix as."""

    validate: bool
    mean: str = "mean"
    matrix: str = "sigma"

    def names(self, point: str = "x") -> str:
        """An operator's `names` argument."""
        return f"{point} {self.mean} {self.matrix}"

    def require(self, holds: Tensor, message: str) -> None:
        """Raises ValueError unless `holds` in every row. "{row}" stands for the first bad one."""
        if self.validate:
            require(holds, message)

    def nan_entries(self, tensor: Tensor) -> Tensor | None:
        """Where a tensor is NaN. None if it is nowhere, or if such a row raises anyway."""
        return None if self.validate else _unless_empty(tensor.isnan())

    def finite_part(self, tensor: Tensor) -> tuple[Tensor, Tensor | None]:
        """The tensor with 0 for each NaN or infinity, and where those were, as in `nan_entries`.

        A backward pass multiplies an unused row's gradient of 0 by that row's values, and sums
        over rows. So arithmetic takes the finite part, and `with_nan` marks its result.
        """
        bad = None if self.validate else _unless_empty(~tensor.isfinite())
        return (tensor, None) if bad is None else (torch.where(bad, 0, tensor), bad)


def _unless_empty(mask: Tensor) -> Tensor | None:
    return None if is_eager(mask) and not mask.any() else mask


def with_nan(result: Tensor, bad: Tensor | None, *, axes: int, result_axes: int) -> Tensor:
    """NaN in each row with a bad entry. A row has `axes` axes in `bad`, `result_axes` here."""
    if bad is None:
        return result
    rows = bad.flatten(-axes).any(-1)
    return torch.where(rows[(..., *[None] * result_axes)], math.nan, result)


def detached_where(bad: Tensor | None, tensor: Tensor) -> Tensor:
    """The same values, of which the bad ones pass no gradient on."""
    return tensor if bad is None else torch.where(bad, tensor.detach(), tensor)
