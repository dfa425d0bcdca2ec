"""Linear algebra for sigma = F F' + D, in differentiable operators."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._ops.linalg.products import apply_matrix

LEAST_NOISE = 2.0**-53  # kLeastNoise in csrc/lowrank/tuning.h


def pack(factor: Tensor, diag: Tensor) -> Tensor:
    """The operators' form: `(..., m, rank + 1)`, with the diagonal as the last column."""
    if factor.shape[:-1] != diag.shape:
        shape = torch.broadcast_shapes(factor.shape[:-1], diag.shape)
        factor, diag = factor.expand(*shape, factor.shape[-1]), diag.expand(shape)
    return torch.cat([factor, diag[..., None]], -1)


def unpack(packed: Tensor) -> tuple[Tensor, Tensor]:
    packed = packed.double()
    return packed[..., :-1], packed[..., -1]


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, with the same bits in any batch."""
    return apply_matrix(left[..., None, :, :], right.mT).mT


def noise_sd(factor: Tensor, diag: Tensor) -> Tensor:
    """The root of D, where an entry that its variance's rounding would lose counts as that."""
    return (diag + (LEAST_NOISE * factor.square().sum(-1) - diag).clamp(min=0).detach()).sqrt()


class Regression(NamedTuple):
    """The factors z given r = G z + noise, where z and the noise are standard normal."""

    basis: Tensor  # G root
    root: Tensor  # of the covariance of z given r
    log_determinant: Tensor  # of the covariance of r

    @classmethod
    def on(cls, slopes: Tensor) -> Regression:
        """By the QR factorisation of G over I, which keeps its digits beside a few huge slopes."""
        *batch, m, rank = slopes.shape
        identity = torch.eye(rank, dtype=slopes.dtype, device=slopes.device)
        q, r = torch.linalg.qr(torch.cat([slopes, identity.expand(*batch, rank, rank)], -2))
        pivots = r.diagonal(0, -2, -1)
        q = q * pivots.sign()[..., None, :]
        return cls(q[..., :m, :], q[..., m:, :], 2 * pivots.abs().log().sum(-1))

    def solve(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """The means of z and of the noise."""
        whitened = apply_matrix(self.basis.mT, r)
        return apply_matrix(self.root, whitened), r - apply_matrix(self.basis, whitened)
