"""The covariance of noise[j] - noise[c], for a chosen alternative c, in each form of matrix."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._inputs.checks import Checks
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures import Dense, Structure, read_matrix
from torchmnorm._structures.low_rank import LowRank


def pick(vectors: Tensor, chosen: Tensor) -> Tensor:
    """Entry `chosen` of each vector. The two broadcast."""
    batch = broadcast_batches({"vectors": vectors.shape[:-1], "chosen": chosen.shape})
    return vectors.expand(*batch, -1).gather(-1, chosen.expand(batch)[..., None])[..., 0]


def _is_same(variance: Tensor, other: Tensor, covariance: Tensor) -> Tensor:
    """Whether the variance of the difference of two noises is no more than its own round-off."""
    both = variance + other
    return both - 2 * covariance <= 4e-16 * both


class Noise:
    """A batch of covariance matrices in float64, as its `tensors`, whose rows have `axes` axes."""

    axes: ClassVar[tuple[int, ...]]
    is_dense: ClassVar[bool] = False

    def __init__(self, *tensors: Tensor) -> None:
        self.tensors = tensors

    @property
    def entries(self) -> int:
        """About how many numbers one row holds."""
        return self.tensors[0].shape[-2] * self.tensors[0].shape[-1]

    def with_new_axis(self) -> Noise:
        """The same with a last batch axis of length 1."""
        pairs = zip(self.tensors, self.axes, strict=True)
        return type(self)(*(tensor.unsqueeze(-1 - axes) for tensor, axes in pairs))

    def contrasts(self, chosen: Tensor, checks: Checks) -> Structure:
        """A contrast that is 0, like the chosen alternative's own, gets some positive variance."""
        raise NotImplementedError

    def same_pairs(self) -> Tensor | None:
        """Whether each two alternatives have the same noise. None if no two can."""
        return None


class DenseNoise(Noise):
    axes = (2,)
    is_dense = True

    def contrasts(self, chosen: Tensor, checks: Checks) -> Structure:
        (sigma,) = self.tensors
        column = pick(sigma, chosen[..., None])
        variance = pick(column, chosen)[..., None]
        found = sigma - (column[..., :, None] + column[..., None, :] - variance[..., None])
        # With the chosen one's own noise, a contrast is all round-off.
        flat = _is_same(sigma.diagonal(0, -2, -1), variance, column)
        identity = torch.eye(sigma.shape[-1], dtype=sigma.dtype, device=sigma.device)
        found = torch.where(flat[..., :, None] | flat[..., None, :], identity, found)
        return Dense(found, TRUSTED, checks)

    def same_pairs(self) -> Tensor:
        sigma = self.tensors[0].detach()
        variances = sigma.diagonal(0, -2, -1)
        return _is_same(variances[..., :, None], variances[..., None, :], sigma)


class LowRankNoise(Noise):
    """The chosen alternative's own noise is in every contrast, so it is one more factor."""

    axes = (2, 1)

    def contrasts(self, chosen: Tensor, checks: Checks) -> Structure:
        factor, diagonal = self.tensors
        differences = factor - pick(factor.mT, chosen[..., None])[..., None, :]
        variance = pick(diagonal, chosen)[..., None]
        # A bad row is NaN already, and its square root must not spoil a shared gradient.
        sd = torch.where(variance > 0, variance, 1).sqrt()
        own = torch.arange(factor.shape[-2], device=factor.device) == chosen[..., None]
        shared = torch.where(own, 0, sd)[..., None]
        batch = broadcast_batches({"factor": differences.shape[:-1], "diag": shared.shape[:-1]})
        extended = torch.cat([differences.expand(*batch, -1), shared.expand(*batch, 1)], -1)
        return read_matrix(Reader(), LowRank(extended, diagonal), checks)


def read_noise(matrix: Structure) -> Noise:
    given = matrix.result(Reader())
    if isinstance(given, LowRank):
        return LowRankNoise(given.cov_factor, given.cov_diag)
    return DenseNoise(given)
