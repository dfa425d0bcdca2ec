"""The roots of many increasing functions at once: the secant method, kept inside a bracket."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmnorm._student.tuning import MAX_ROOT_STEPS


def find_roots(
    residual: Callable[[Tensor, Tensor], Tensor],
    start: Tensor,
    tolerance: Tensor,
    resolution: Tensor,
) -> tuple[Tensor, int]:
    """Each row's root, and the number of rows that ran out of steps and keep their last point.

    `residual(rows, x)` should have a slope near 1. It may be infinite, and a NaN ends its row with
    NaN. A row is done when its residual is within `tolerance` or its bracket within `resolution`.
    """
    roots = start.clone()
    rows = torch.arange(len(start), device=start.device)
    x, slope, infinite = start, torch.ones_like(start), torch.full_like(start, math.inf)
    low, high, last_x, last, before_last = -infinite, infinite, start, infinite, infinite
    for _ in range(MAX_ROOT_STEPS):
        if len(rows) == 0:
            break
        value = residual(rows, x)
        low, high = torch.where(value < 0, x, low), torch.where(value > 0, x, high)
        secant = (value - last) / (x - last_x)
        # Where the function looks flat or falls, as noise can make it, take longer steps.
        slope = torch.where(secant.isfinite(), torch.where(secant > 0, secant, slope / 4), slope)
        reach = 4 + 2 * x.abs()
        proposal = x - (value / slope).clamp(-reach, reach)

        inside = (low <= proposal) & (proposal <= high)
        close = value.abs() <= tolerance
        stalls = ~(value.abs() < 0.5 * before_last.abs())
        bisects = (high - low).isfinite() & (~inside | (stalls & ~close))
        proposal = torch.where(bisects, 0.5 * (low + high), proposal)
        roots[rows] = torch.where(value.isnan(), math.nan, proposal)

        narrow = high - low <= torch.maximum(resolution, 1e-15 * x.abs())
        going = (~(close | narrow | value.isnan())).nonzero()[:, 0]
        state = (rows, proposal, slope, low, high, x, value, last, tolerance, resolution)
        rows, x, slope, low, high, last_x, last, before_last, tolerance, resolution = (
            tensor[going] for tensor in state
        )
    return roots, len(rows)
