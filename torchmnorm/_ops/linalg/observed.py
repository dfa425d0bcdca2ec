"""Rows that each observe their own components: p(x) = p(observed) p(others | observed)."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmnorm._numerics.masks import may_hold
from torchmnorm._ops.linalg.products import matvec
from torchmnorm._runtime.rows import by_row

LogBox = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor | None], Tensor]


def distance_and_shift(
    deviation: Tensor, swept: Tensor, given: Tensor, index: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each row's squared Mahalanobis distance in its given components, and the shift of the
    others' mean.

    `given` has a pattern for each matrix, and `swept` is the sweep on it. `deviation` holds the
    given values less their means.
    """
    deviation = torch.where(by_row(given, index), deviation, 0)
    shift = matvec(swept, deviation, index)
    return -(deviation * shift).sum(1), shift


def covariance_left(swept: Tensor, given: Tensor) -> Tensor:
    """The given components stay, independent of the others."""
    identity = torch.eye(given.shape[1], dtype=torch.float64, device=given.device)
    return torch.where(given[:, :, None] | given[:, None, :], identity, swept)


def log_density(distance: Tensor, log_determinant: Tensor, given: Tensor) -> Tensor:
    count = given.sum(-1, dtype=torch.float64)
    return -0.5 * (distance + (log_determinant + count * math.log(2 * math.pi)))


def log_censored(log_box: Callable[..., Tensor], seen: Tensor, *box: Tensor) -> Tensor:
    """`log_box(lower, upper, mean)` with the `seen` components unbounded, for the kernel to drop.
    It is spared where all the others are missing."""
    lower, upper, mean = box
    lower, upper = torch.where(seen, -math.inf, lower), torch.where(seen, math.inf, upper)
    if may_hold((lower != -math.inf) | (upper != math.inf) | ~mean.isfinite()):
        return log_box(lower, upper, mean)
    return mean.new_zeros(torch.broadcast_shapes(lower.shape, upper.shape, mean.shape)[:-1])


def partly_observed(
    log_box: LogBox,
    lower: Tensor,
    upper: Tensor,
    deviation: Tensor,
    mean: Tensor,
    swept: tuple[Tensor, ...],
    given: Tensor,
    index: Tensor | None,
) -> Tensor:
    """The log density of the given components, plus the log probability of the others' box."""
    distance, shift = distance_and_shift(deviation, swept[0], given, index)
    seen = by_row(given, index)

    def of_rest(lower: Tensor, upper: Tensor, mean: Tensor) -> Tensor:
        return log_box(lower, upper, mean, covariance_left(swept[0], given), index)

    log_p = log_censored(of_rest, seen, lower, upper, mean + shift)
    return log_density(distance, by_row(swept[1], index), seen) + log_p
