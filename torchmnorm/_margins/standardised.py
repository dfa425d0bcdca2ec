"""The map between one component with a standardised marginal and its normal score."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader
from torchmnorm._margins.laws import Marginal, Normal
from torchmnorm._numerics.masks import guarded, may_hold
from torchmnorm._numerics.roots import asinh, sinh_and_cosh, solve_score
from torchmnorm._ops.special.normal import log_cdf, log_normal_pdf, score_of_tail

# One per component: its marginal and that marginal's parameters, or None if it is normal.
Marginals = Sequence[tuple[Marginal, Tensor] | None]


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
    found: list[tuple[Marginal, Tensor] | None] = []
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


class Margin(NamedTuple):
    """A component that is `loc + sd * marginal`. Where it is `constant`, `sd` stands at 1."""

    marginal: Marginal
    params: Tensor
    loc: Tensor
    sd: Tensor
    constant: Tensor

    def _standard_score(self, x: Tensor) -> Tensor:
        """Phi^-1(F(x)), from the nearer tail in log space."""
        return score_of_tail(*self.marginal._nearer_tail(x, self.params))

    def _log_slope(self, x: Tensor, z: Tensor) -> Tensor:
        return self.marginal.log_pdf(x, self.params) - log_normal_pdf(z)

    def _standardised(self, value: Tensor) -> Tensor:
        return (guarded(value.isinf(), value) - self.loc) / self.sd

    def score(self, value: Tensor) -> Tensor:
        x = self._standardised(value)
        z = self._standard_score(x)
        if may_hold(self.constant):
            z = torch.where(self.constant, x, z)
        infinite = value.isinf()
        return torch.where(infinite, value.detach(), z) if may_hold(infinite) else z

    def log_jacobian(self, value: Tensor, z: Tensor) -> Tensor:
        """log dz/dvalue, and 0 where the score is infinite."""
        infinite = z.isinf()
        log_slope = self._log_slope(self._standardised(value), guarded(infinite, z))
        return guarded(infinite, log_slope - self.sd.log())

    def interval(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The limits' scores, less an origin if one is given.

        The scores of a narrow interval would round its width away, so it is measured from its
        lower end, and its width comes from Gauss's two-point rule on the density.
        """
        low, high = self.score(lower), self.score(upper)
        finite = low.isfinite() & high.isfinite() & ~self.constant
        size = low.abs().clamp(min=1)
        narrow = finite & (((upper - lower) * size < 1e-4 * self.sd) | (high - low < 1e-9 * size))
        if not may_hold(narrow):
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
        """The standard value with the score z, sought in asinh(x), which suits heavy tails too."""
        z = z + torch.zeros_like(self.params.sum(-1))
        # Cantelli's inequality: with variance 1, a tail of p starts within 1 / sqrt(p).
        low, high = -1 + 0.5 * log_cdf(z), 1 - 0.5 * log_cdf(-z)

        def score(u: Tensor) -> tuple[Tensor, Tensor]:
            x, stretch = sinh_and_cosh(u)
            reached = self._standard_score(x)
            return reached, self._log_slope(x, reached).exp() * stretch

        return sinh_and_cosh(solve_score(score, z, asinh(z).clamp(low, high), low, high))[0]
