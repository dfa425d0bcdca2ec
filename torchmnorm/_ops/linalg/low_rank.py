"""Linear algebra for sigma = F F' + D, in differentiable operators."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._numerics.masks import guarded, may_hold
from torchmnorm._ops.linalg.products import apply_matrix

# kLeastNoise, kSingularShare and kLeastPivot in csrc/lowrank/tuning.h.
_LEAST_NOISE, _SINGULAR_SHARE, _PIVOT_SHARE = 2.0**-53, 0.01, 1e-4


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


def _orthogonalised(slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By the QR factorisation of G over I, which keeps its digits beside huge slopes: G R, the root
    R of (I + G'G)^-1, and log det(I + G'G)."""
    *batch, m, rank = slopes.shape
    identity = torch.eye(rank, dtype=slopes.dtype, device=slopes.device)
    q, r = torch.linalg.qr(torch.cat([slopes, identity.expand(*batch, rank, rank)], -2))
    pivots = r.diagonal(0, -2, -1)
    q = q * pivots.sign()[..., None, :]
    return q[..., :m, :], q[..., m:, :], 2 * pivots.abs().log().sum(-1)


def effective_noise(factor: Tensor, diag: Tensor) -> Tensor:
    """D, where an entry that its variance's rounding would lose counts as that, and 1 for a
    component of no variance."""
    noise = diag + (_LEAST_NOISE * factor.square().sum(-1) - diag).clamp(min=0).detach()
    return guarded(noise == 0, noise, 1)


class Regression(NamedTuple):
    """The factors z given x = F z + sqrt(D) e, where z and e are standard normal.

    Woodbury's identity divides by D, and its derivatives cancel for a component whose noise is
    nothing beside its variance given the others. There are at most `rank` such pivots. They are
    observed afterwards, by a step of Kalman's filter, which is smooth in D down to 0.
    """

    inverse_sd: Tensor  # of the noise; 0 for a pivot, and for a component that is not seen
    basis: Tensor  # F root / sqrt(D)
    root: Tensor  # of the covariance of z, before the pivots
    log_determinant: Tensor  # of the covariance of x
    singular: Tensor  # whether that is singular; the other fields are then harmless
    final_root: Tensor  # of the covariance of z
    innovations: Tensor | None = None  # takes x to the pivots' standardised innovations
    gain: Tensor | None = None  # takes those to their share of z

    @classmethod
    def on(cls, factor: Tensor, diag: Tensor, seen: Tensor | None = None) -> Regression:
        noise = effective_noise(factor, diag)
        seen = torch.ones_like(noise, dtype=torch.bool) if seen is None else seen
        plain = cls._without_pivots(factor, noise, seen)
        # The noise's share of each component's variance given the others.
        share = 1 - plain.basis.detach().square().sum(-1)
        singular = torch.where(seen & (diag == 0), share, 0).sum(-1) > _SINGULAR_SHARE
        if not may_hold((share < _PIVOT_SHARE) | singular[..., None]):
            return plain
        noise = torch.where(singular[..., None], 1 + factor.detach().square().sum(-1), noise)
        share = torch.where(singular[..., None], 1, share)
        least, places = share.topk(min(factor.shape[-2:]), largest=False)
        chosen = places[..., None] == torch.arange(share.shape[-1], device=share.device)
        chosen = chosen & (least < _PIVOT_SHARE)[..., None]
        first = cls._without_pivots(factor, noise, seen & ~chosen.any(-2))
        return first._replace(singular=singular)._with_pivots(factor, noise, chosen.double())

    @classmethod
    def _without_pivots(cls, factor: Tensor, noise: Tensor, seen: Tensor) -> Regression:
        inverse_sd = seen * noise.rsqrt()
        basis, root, log_determinant = _orthogonalised(factor * inverse_sd[..., None])
        log_determinant = log_determinant + (seen * noise.log()).sum(-1)
        regular = torch.zeros_like(log_determinant, dtype=torch.bool)
        return cls(inverse_sd, basis, root, log_determinant, regular, root)

    def _with_pivots(self, factor: Tensor, noise: Tensor, chosen: Tensor) -> Regression:
        """Each row of `chosen` picks a pivot, or is 0. With H their loadings times the root, and
        L L' = H H' + D, the root takes the factor I - H' L'^-1 (L + sqrt(D))^-1 H."""
        loadings = product(product(chosen, factor), self.root)
        own = apply_matrix(chosen, noise) + (1 - chosen.sum(-1))
        lower = torch.linalg.cholesky_ex(product(loadings, loadings.mT) + own.diag_embed())[0]

        def divided(left: Tensor, right: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(left, right, upper=False)

        forecasts = product(loadings, (self.basis * self.inverse_sd[..., None]).mT)
        gain = product(self.root, divided(lower, loadings).mT)
        learnt = product(gain, divided(lower + own.sqrt().diag_embed(), loadings))
        return self._replace(
            log_determinant=self.log_determinant + 2 * lower.diagonal(0, -2, -1).log().sum(-1),
            final_root=self.root - learnt,
            innovations=divided(lower, chosen - forecasts),
            gain=gain,
        )

    def solve(
        self, x: Tensor, times: Callable[[Tensor, Tensor], Tensor] = apply_matrix
    ) -> tuple[Tensor, Tensor]:
        """The mean of z, and the squared Mahalanobis distance of x. `times` applies a matrix."""
        scaled = x * self.inverse_sd
        whitened = times(self.basis.mT, scaled)
        z, noise = times(self.root, whitened), scaled - times(self.basis, whitened)
        distance = z.square().sum(-1) + noise.square().sum(-1)
        if self.innovations is None or self.gain is None:
            return z, distance
        innovations = times(self.innovations, x)
        return z + times(self.gain, innovations), distance + innovations.square().sum(-1)

    def precisions(self) -> Tensor:
        """The diagonal of the inverse covariance."""
        found = (1 - self.basis.square().sum(-1)) * self.inverse_sd.square()
        return found if self.innovations is None else found + self.innovations.square().sum(-2)
