"""The map between one component with a marginal and its normal score."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm import _ops
from torchmnorm._arguments import Reader
from torchmnorm._ops.special import log_cdf, log_normal_pdf
from torchmnorm._plumbing.operator import is_eager
from torchmnorm.marginals import Marginal, Normal

# One per component: its marginal and that marginal's parameters, or None if it is normal.
Marginals = list[tuple[Marginal, Tensor] | None]


def read_marginals(reader: Reader, marginal: Any, m: int) -> Marginals:
    if marginal is None:
        return []
    if not isinstance(marginal, (list, tuple)):
        raise TypeError(f"marginal must be a list of {m} marginals, and is {marginal!r}")
    if len(marginal) != m:
        raise ValueError(
            f"marginal must have {m} entries, one for each component, given ones included, and "
            f"has {len(marginal)}"
        )
    found: Marginals = []
    for i, item in enumerate(marginal):
        if item is not None and not isinstance(item, Marginal):
            raise TypeError(
                f"marginal[{i}] must be None or an instance of a class in torchmnorm.marginals, "
                f"and is {item!r}"
            )
        if item is None or type(item) is Normal:
            found.append(None)
        else:
            found.append((item, item._read(reader, f"marginal[{i}]")))
    return found if any(entry is not None for entry in found) else []


def _may_hold(mask: Tensor) -> bool:
    return not is_eager(mask) or bool(mask.any())


def _guarded(special: Tensor, x: Tensor, stand_in: float = 0) -> Tensor:
    return torch.where(special, stand_in, x) if _may_hold(special) else x


class Margin(NamedTuple):
    """A component that is `loc + sd * marginal`. Where it is `constant`, `sd` stands at 1."""

    marginal: Marginal
    params: Tensor
    loc: Tensor
    sd: Tensor
    constant: Tensor

    def _standard_score(self, x: Tensor) -> Tensor:
        """Phi^-1(F(x)), from the nearer tail in log space."""
        tail, right = self.marginal._nearer_tail(x, self.params)
        z = _ops.log_quantile(tail)
        return torch.where(right, -z, z)

    def _log_slope(self, x: Tensor, z: Tensor) -> Tensor:
        return self.marginal.log_pdf(x, self.params) - log_normal_pdf(z)

    def _standardised(self, value: Tensor) -> Tensor:
        return (_guarded(value.isinf(), value) - self.loc) / self.sd

    def score(self, value: Tensor) -> Tensor:
        x = self._standardised(value)
        z = self._standard_score(x)
        if _may_hold(self.constant):
            z = torch.where(self.constant, x, z)
        infinite = value.isinf()
        return torch.where(infinite, value.detach(), z) if _may_hold(infinite) else z

    def log_jacobian(self, value: Tensor, z: Tensor) -> Tensor:
        """log dz/dvalue, and 0 where the score is infinite."""
        infinite = z.isinf()
        log_slope = self._log_slope(self._standardised(value), _guarded(infinite, z))
        return _guarded(infinite, log_slope - self.sd.log())

    def interval(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The limits' scores, less an origin if one is given.

        The scores of a narrow interval would round its width away, so it is measured from its
        lower end, and its width comes from Gauss's two-point rule on the density.
        """
        low, high = self.score(lower), self.score(upper)
        finite = low.isfinite() & high.isfinite() & ~self.constant
        size = low.abs().clamp(min=1)
        narrow = finite & (((upper - lower) * size < 1e-4 * self.sd) | (high - low < 1e-9 * size))
        if not _may_hold(narrow):
            return low, high, None
        start, stop = (torch.where(narrow, limit, self.loc) for limit in (lower, upper))
        origin, width = torch.where(narrow, low, 0), (stop - start) / self.sd
        x = (start - self.loc) / self.sd
        middle = torch.where(narrow, 0.5 * (origin + high), 0)
        nodes = (x + width * (0.5 + side / math.sqrt(12)) for side in (-1, 1))
        first, second = (self._log_slope(node, middle).exp() for node in nodes)
        high = torch.where(narrow, 0.5 * width * (first + second), high)
        return torch.where(narrow, 0, low), high, origin

    def value(self, z: Tensor) -> Tensor:
        """The inverse of `score`."""
        with torch.no_grad():
            x = self._solve(z.detach()).detach()
        # Newton steps from the root leave it there, and carry its first three derivatives.
        for _ in range(2):
            reached = self._standard_score(x)
            x = x - (reached - z) * (-self._log_slope(x, reached)).exp().clamp(max=1e6)
        return self.loc + torch.where(self.constant, 0, self.sd * x)

    def _solve(self, z: Tensor) -> Tensor:
        """Newton's method in asinh(x), which suits heavy tails too, inside a shrinking bracket."""
        z = z + torch.zeros_like(self.params.sum(-1))
        # Cantelli's inequality: with variance 1, a tail of p starts within 1 / sqrt(p).
        low, high = -1 + 0.5 * log_cdf(z), 1 - 0.5 * log_cdf(-z)
        u, unsettled = (z + (1 + z * z).sqrt()).log().clamp(low, high), z.isfinite()
        for _ in range(60):
            growth = u.exp()
            x, cosh = 0.5 * (growth - 1 / growth), 0.5 * (growth + 1 / growth)
            reached = self._standard_score(x)
            low, high = torch.where(reached < z, u, low), torch.where(reached > z, u, high)
            newton = u - (reached - z) * (-self._log_slope(x, reached)).exp() / cosh
            unsettled = unsettled & ((reached - z).abs() > 1e-9)
            inside = (newton > low) & (newton < high)
            u = torch.where(unsettled, torch.where(inside, newton, 0.5 * (low + high)), u)
            if not _may_hold(unsettled):
                break
        return x
