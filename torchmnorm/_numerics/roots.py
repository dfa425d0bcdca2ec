"""The inversion of normal scores, for many entries at once."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmnorm._numerics.masks import guarded, may_hold

Ends = tuple[Tensor | float, Tensor | float]

_MOST_STEPS = 64  # enough for bisection alone to reach round-off
_LARGEST_COUNT = 2.0**53  # from here on, float64 has no room for k + 1


def sinh_and_cosh(u: Tensor) -> tuple[Tensor, Tensor]:
    """torch's own round differently by an entry's place in the batch."""
    growth = u.exp()
    return 0.5 * (growth - 1 / growth), 0.5 * (growth + 1 / growth)


def asinh(x: Tensor) -> Tensor:
    """Good enough for a start."""
    return x.sign() * (x.abs() + (1 + x * x).sqrt()).log()


def onto_interval(v: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Maps the line onto an interval whose ends may be infinite, and gives the slope. Points are
    measured from the end that is nearer to 0, which keeps the digits beside it."""
    from_low, width = low.abs() <= high.abs(), high - low
    unit = torch.where(width.isinf(), 1, width)
    gap = unit / (torch.where(from_low, -v, v).exp() + width.isfinite())
    x, slope = torch.where(from_low, low + gap, high - gap), gap * (1 - gap / width)
    free = low.isinf() & high.isinf()
    return torch.where(free, v, x), torch.where(free, 1, slope)


def solve_score(
    score: Callable[[Tensor], tuple[Tensor, Tensor]],
    z: Tensor,
    u: Tensor,
    low: Tensor,
    high: Tensor,
) -> Tensor:
    """The point between `low` and `high` with the normal score z, starting from u, or NaN.

    `score(u)` gives the score and its slope. Newton's step is taken where it stays in the
    shrinking bracket and is under half the step before last; elsewhere the bracket is halved. A
    point whose score is NaN counts as a step too far.
    """
    unsettled, last = z.isfinite(), high - low
    before_last, last_sound, lost = last, u, torch.zeros_like(unsettled)
    for _ in range(_MOST_STEPS):
        reached, slope = score(u)
        blank = reached.isnan()
        if may_hold(blank):
            reached = torch.where(blank, torch.where(u > last_sound, math.inf, -math.inf), reached)
        miss, last_sound, lost = reached - z, guarded(blank, u, last_sound), lost | blank
        unsettled = unsettled & (miss.abs() > 1e-9) & (last > 0)
        if not may_hold(unsettled):
            break
        low, high = torch.where(miss < 0, u, low), torch.where(miss > 0, u, high)
        newton = u - miss / slope
        sound = (newton > low) & (newton < high) & ((newton - u).abs() < 0.5 * before_last)
        moved = torch.where(unsettled, torch.where(sound, newton, 0.5 * (low + high)), u)
        before_last, last, u = last, (moved - u).abs(), moved
    # A closed bracket holds a jump of the score, or the last number of the range.
    return guarded(z.isfinite() & (miss.abs() > 1e-3) & (lost | (high - low > 1e-6)), u, math.nan)


def least_count(score: Callable[[Tensor], Tensor], z: Tensor, most: Tensor | float) -> Tensor:
    """The least count up to `most` whose score reaches z, by bisection of its logarithm."""
    low, high = torch.full_like(z, -1), (torch.zeros_like(z) + most).clamp(max=_LARGEST_COUNT)
    for _ in range(_MOST_STEPS):
        open_ = high - low > 1
        if not may_hold(open_):
            break
        middle = (((low + 2) * (high + 2)).sqrt() - 2).floor()
        middle = torch.where(open_, middle.clamp(low + 1, high - 1), high)
        reaches = (score(middle) >= z) | ~open_
        low, high = torch.where(reaches, low, middle), torch.where(reaches, middle, high)
    return high
