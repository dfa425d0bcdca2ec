"""Stationary autoregressive moving averages."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmnorm._inputs.arguments import Reader, read_integer
from torchmnorm._inputs.checks import Checks
from torchmnorm._ops.sparse.matrices import side_by_side
from torchmnorm._runtime.limits import MAX_STRUCTURED_DIMENSION
from torchmnorm._runtime.private import register_fields_as_pytree
from torchmnorm._structures.base import Structure
from torchmnorm._structures.markov.chain import Chain
from torchmnorm._structures.sparse.part import Part, Screen, from_root, windows
from torchmnorm._structures.terms import Term

_NOT_STATIONARY = (
    "ar is not stationary in row {row}: every root of 1 - ar[0] z - ar[1] z^2 - ... must lie "
    "outside the unit circle"
)


def _predictors(ar: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """For each order from 0, the best coefficients and the share of the variance that they leave,
    by Levinson's recursion run backwards."""
    found = [ar]
    kept: list[Tensor] = []
    for _ in range(ar.shape[-1]):
        last, rest = found[0][..., -1:], found[0][..., :-1]
        kept.insert(0, (1 - last) * (1 + last))
        found.insert(0, (rest + last * rest.flip(-1)) / kept[0])
    shares = [ar.new_ones(*ar.shape[:-1], 1)]
    for each in kept:
        shares.append(shares[-1] * each)
    return found, shares


def _latent(screen: Screen, m: int, ar: Tensor, ma: Tensor, variance: Tensor) -> Structure:
    """A moving average of an autoregression z of variance 1, which starts q steps earlier."""
    ar, ma = screen.finite("ar", ar, 1), screen.finite("ma", ma, 1)
    variance = screen.finite("variance", variance, 1, 1)
    variance = screen.require(
        variance[..., 0] >= 0, "variance is negative in row {row}", variance, 1
    )
    holds = (torch.cat(_predictors(ar.detach())[1], -1) > 0).all(-1)
    predictors, shares = _predictors(screen.require(holds, _NOT_STATIONARY, ar, 0))
    p, q, device = ar.shape[-1], ma.shape[-1], ar.device
    if p == 1 and q == 0:
        innovation = variance * side_by_side(shares[0], shares[1].expand(*ar.shape[:-1], m - 1))
        return Chain(predictors[1].expand(*ar.shape[:-1], m), innovation, screen.checks)

    rows = [
        pad(pad(-each, (1, 0), value=1), (0, p - order)) * share.rsqrt()
        for order, (each, share) in enumerate(zip(predictors, shares, strict=True))
    ]
    root = torch.stack(rows, -2)[..., torch.arange(m + q, device=device).clamp(max=p), :]
    correlations, weights = shares[0], pad(ma, (1, 0), value=1)  # the latest lag comes first
    spread = weights.square().sum(-1, keepdim=True)
    for lag in range(1, q + 1):
        each = predictors[min(lag, p)]
        latest = (each * correlations[..., : min(lag, p)]).sum(-1, keepdim=True)
        correlations = torch.cat([latest, correlations], -1)
        spread = spread + 2 * latest * (weights[..., lag:] * weights[..., :-lag]).sum(-1, True)
    design = weights * ((variance + 1e-300) / spread).sqrt()
    design = design[..., None, :].expand(*design.shape[:-1], m, q + 1)
    places, at = windows(m + q, p + 1, device), windows(m + q, q + 1, device)[q:]
    return from_root(root, places, design, at, screen.checks)


@dataclasses.dataclass(frozen=True, eq=False)
class ARMA(Term):
    """The covariance of ``m`` steps of a stationary autoregressive moving average,

    ``x[t] = ar[0] x[t - 1] + ar[1] x[t - 2] + ... + e[t] + ma[0] e[t - 1] + ma[1] e[t - 2] + ...``

    Args:
        m: The number of steps.
        ar: ``(..., p)``. A number is one coefficient, and ``None`` or ``[]`` is none.
        ma: ``(..., q)``, likewise.
        variance: That of each ``x[t]``: a number, or of the batch's shape.

    Example:
        >>> tm.ARMA(3, [], torch.tensor([0.5])).dense()[0]
        tensor([1.0000, 0.4000, 0.0000])
    """

    m: int
    ar: Any
    ma: Any
    variance: Any = 1.0

    def _read(self, reader: Reader, checks: Checks, size: int | None) -> Part:
        m = read_integer("m", self.m, 1, MAX_STRUCTURED_DIMENSION)
        given = {
            name: (torch.atleast_1d(reader.tensor(name, [] if value is None else value)), 1)
            for name, value in (("ar", self.ar), ("ma", self.ma))
        }
        given["variance"] = reader.tensor("variance", self.variance)[..., None], 1

        def public(ar: Tensor, ma: Tensor, variance: Tensor) -> ARMA:
            return ARMA(m, ar, ma, variance[..., 0])

        return Part(given, lambda screen, **own: _latent(screen, m, **own), public, m, checks)


register_fields_as_pytree(ARMA, "torchmnorm.ARMA", static=1)
