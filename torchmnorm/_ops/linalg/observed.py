"""Rows that each observe their own components: p(x) = p(observed) p(others | observed)."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmnorm._ops.linalg.products import matvec
from torchmnorm._runtime.rows import by_row

LogBox = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor | None], Tensor]


def split_observed(
    deviation: Tensor, swept: Tensor, given: Tensor, index: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's squared Mahalanobis distance in its given components and the shift of the
    others' mean; and for each matrix, the others' covariance.

    `given` has a pattern for each matrix, and `swept` is the sweep on it. `deviation` holds the
    given values less their means. The given components stay, independent of the others.
    """
    deviation = torch.where(by_row(given, index), deviation, 0)
    shift = matvec(swept, deviation, index)
    identity = torch.eye(given.shape[1], dtype=torch.float64, device=given.device)
    rest = torch.where(given[:, :, None] | given[:, None, :], identity, swept)
    return -(deviation * shift).sum(1), shift, rest


def log_density(distance: Tensor, log_determinant: Tensor, given: Tensor) -> Tensor:
    count = given.sum(-1, dtype=torch.float64)
    return -0.5 * (distance + (log_determinant + count * math.log(2 * math.pi)))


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
    distance, shift, rest = split_observed(deviation, swept[0], given, index)
    seen = by_row(given, index)
    # The given components are left unbounded, for the kernel to drop.
    lower, upper = torch.where(seen, -math.inf, lower), torch.where(seen, math.inf, upper)
    log_p = log_box(lower, upper, mean + shift, rest, index)
    return log_density(distance, by_row(swept[1], index), seen) + log_p
