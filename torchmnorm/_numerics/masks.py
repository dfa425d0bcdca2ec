"""Masks that cost nothing where they are empty."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmnorm._runtime.operator import is_eager


def may_hold(mask: Tensor) -> bool:
    return not is_eager(mask) or bool(mask.any())


def guarded(special: Tensor, x: Tensor, stand_in: Tensor | float = 0) -> Tensor:
    """x, with a stand-in at the special entries, so that they reach no gradient."""
    return torch.where(special, stand_in, x) if may_hold(special) else x


def guarded_log(x: Tensor) -> Tensor:
    """log x, with a gradient of 0 at 0."""
    zero = x == 0
    return guarded(zero, guarded(zero, x, 1).log(), -math.inf)
