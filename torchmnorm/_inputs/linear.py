"""The matrix A of the constraints lower <= A X <= upper."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader
from torchmnorm._runtime.limits import MAX_CONSTRAINTS, MAX_DIMENSION
from torchmnorm._runtime.operator import is_eager

PER_CONSTRAINT = "one entry for each row of linear"


def _check_shape(shape: Any, size: int) -> None:
    if len(shape) < 2 or shape[-1] != size or shape[-2] == 0:
        raise ValueError(
            f"linear must have shape (..., c, {size}), with c >= 1 constraints and one column for "
            f"each component, and has shape {tuple(shape)}"
        )
    most = MAX_CONSTRAINTS if size <= MAX_DIMENSION else MAX_DIMENSION
    if shape[-2] > most:
        raise ValueError(
            f"linear has {shape[-2]} constraints, and the limit for {size} components is {most}"
        )


def read_linear(reader: Reader, value: Any, size: int) -> Tensor:
    if hasattr(value, "shape"):
        _check_shape(value.shape, size)  # before a huge one is copied
    linear = reader.tensor("linear", value)
    _check_shape(linear.shape, size)
    return linear


def without_idle_limits(linear: Tensor, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Lifts the limits that a row of zeros meets. One that it touches would have no gradient."""
    idle = (linear == 0).all(-1)
    if is_eager(idle) and not idle.any():
        return lower, upper
    idle = idle & (True if lower is None else lower <= 0) & (True if upper is None else upper >= 0)
    return (
        None if lower is None else torch.where(idle, -math.inf, lower),
        None if upper is None else torch.where(idle, math.inf, upper),
    )
