"""Posterior moments of components in narrow intervals.

Those from the gradient of log P in the mean and the matrix are differences, whose errors do not
shrink with the interval. But its gradients in the limits are the marginal density at both ends.
With t from -1 to 1 across the interval, they fix a and b in the density exp(a t - b t^2), whose
moments are short series.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchmnorm._numerics.masks import may_hold
from torchmnorm._runtime.transforms import vjp

_NARROW = 0.35  # in sds: here a difference's usual error of 1e-4 is 1% of the variance
_MOST_SLOPE, _MOST_CURVATURE = 0.5, 0.03  # a and b
_EXACT = 2e-5  # within this bound the series is right to about 1e-7, and has the better gradients


def in_narrow_intervals(
    log_box: Callable[[Tensor, Tensor], Tensor],
    limits: tuple[Tensor, Tensor],
    prior_variance: Tensor,
    mean: Tensor,
    variance: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, which has every row, and the variance, mended where the series shows them wrong;
    and where it holds."""
    lower, upper = (limit.expand_as(mean) for limit in limits)
    narrow = ((upper - lower).square() < _NARROW**2 * prior_variance).detach()
    if not may_hold(narrow):
        return mean, variance, narrow
    log_p, pullback = vjp(log_box, lower, upper)
    of_lower, of_upper = pullback(torch.ones_like(log_p))
    usable = narrow & (of_lower < 0) & (of_upper > 0) & (of_upper - of_lower).isfinite()
    lower, upper = torch.where(usable, lower, 0), torch.where(usable, upper, 1)
    width = upper - lower
    low, high = ((torch.where(usable, x, 1) * width).log() for x in (-of_lower, of_upper))
    a = 0.5 * (high - low)
    square = a.square().clamp(max=1)
    log_sinc = square * (1 / 6 - square * (1 / 180 - square / 2835))
    b = -(0.5 * (low + high) + log_sinc) / (2 / 3 - 2 / 45 * square)
    holds = usable & (a.abs() < _MOST_SLOPE) & (b.abs() < _MOST_CURVATURE)
    first = a * (1 / 3 - square * (1 / 45 - 2 / 945 * square) - 4 / 45 * b)
    second = 1 / 3 - square * (1 / 15 - 2 / 189 * square) - 4 / 45 * b
    # A concave log density is within about b of its chord, whatever its shape.
    error = 0.3 * b.abs() + 0.02 * square**3

    def mended(found: Tensor, series: Tensor, unit: Tensor) -> Tensor:
        is_better = (error < _EXACT) | ((found - series).abs() > error * unit)
        return torch.where(holds & is_better, series, found)

    half = 0.5 * width
    return (
        mended(mean, lower + half * (1 + first), half),
        mended(variance, half.square() * second, half.square() / 3),
        holds,
    )
