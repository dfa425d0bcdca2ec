"""Equicoordinate quantiles: the q at which P(all X <= q), or P(all |X| <= q), has a given value.

The equation is solved for the smaller of P and 1 - P, which is known to relative accuracy. Both
sides go to normal scores, and q is a function of a score x too, so the equation is nearly linear.
"""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._numerics.special import exprel, log1mexp, softplus
from torchmnorm._ops.special.normal import log_quantile
from torchmnorm._student import tuning
from torchmnorm._student.roots import find_roots
from torchmnorm._student.rows import Normals
from torchmnorm._student.scale.integrand import Integrand
from torchmnorm._student.scale.probability import log_probability

_LARGEST = 1e300  # a quantile beyond this is given as infinite
_UNSOLVED = (
    f"the search for a quantile gave up after {tuning.MAX_ROOT_STEPS} steps in {{count}} rows, "
    "which hold its last point; check them with pmnorm or pmvt"
)


def _score(log_p: Tensor, log_rest: Tensor) -> Tensor:
    """The normal quantile of p, from log p and log(1 - p)."""
    smaller = torch.minimum(log_p, log_rest).clamp(max=-math.log(2))
    size = torch.where(smaller == -math.inf, smaller, log_quantile(smaller.clamp(min=-1e300)))
    return torch.where(smaller.isnan(), math.nan, torch.where(log_p < log_rest, size, -size))


def _stretched(x: Tensor, df: Tensor | None) -> Tensor:
    """Roughly the t quantile whose normal score is x: sqrt(df (exp(x^2 / df) - 1))."""
    if df is None:
        return x
    half = (0.5 * x * x / df).clamp(max=705)
    return x * (exprel(half).sqrt() * (0.5 + 0.5 * half.exp()).sqrt())


class Equation(NamedTuple):
    """n rows of log P(q) = target, or of log(1 - P(q)) = target if the normals give that."""

    normals: Normals
    mean: Tensor  # (n, m)
    df: Tensor | None  # (n,)
    target: Tensor
    two_sided: bool

    def take(self, rows: Tensor) -> Equation:
        df = None if self.df is None else self.df[rows]
        return Equation(
            self.normals.take(rows), self.mean[rows], df, self.target[rows], self.two_sided
        )

    @property
    def centres(self) -> Tensor:
        return self.mean.abs() if self.two_sided else self.mean

    def log_side(self, q: Tensor) -> Tensor:
        """Components without variance are left out: see `least`."""
        upper = torch.where(self.normals.sd == 0, math.inf, q[:, None])
        lower = -upper if self.two_sided else None
        if self.df is None:
            return self.normals.log_box(lower, upper, self.mean)[0]
        integrand = Integrand(self.normals, (lower, upper), self.mean, None, self.df, len(q))
        return log_probability(integrand)[0]

    def least(self) -> Tensor:
        """P jumps from 0 at the largest constant component, so no quantile lies below that."""
        return torch.where(self.normals.sd == 0, self.centres, -math.inf).amax(1)

    def score(self, log_side: Tensor) -> Tensor:
        score = _score(log_side, log1mexp(log_side.clamp(max=0)))
        return -score if self.normals.complement else score

    def start(self) -> Tensor:
        """The score of the quantile for independent components, by Sidak's formula."""
        m = self.normals.size
        log_each = (log1mexp(self.target) if self.normals.complement else self.target) / m
        log_miss = log1mexp(log_each)
        if self.normals.complement:
            log_miss = torch.where(self.target < -30, self.target - math.log(m), log_miss)
        if not self.two_sided:
            return _score(log_each, log_miss)
        half_width = -log_quantile(log_miss - math.log(2))
        return torch.where(log_each < -10, log_each, half_width + log1mexp(-half_width))


@torch.no_grad()
def solve(equation: Equation) -> Tensor:
    goal, start, sd = equation.score(equation.target), equation.start(), equation.normals.sd
    sd = sd.expand_as(equation.mean)
    reaches = equation.centres + sd * _stretched(start, equation.df)[:, None]
    leading = torch.where(sd == 0, -math.inf, reaches).argmax(1, keepdim=True)
    centre, scale = equation.centres.gather(1, leading)[:, 0], sd.gather(1, leading)[:, 0]

    def quantile_at(rows: Tensor, x: Tensor) -> Tensor:
        df = None if equation.df is None else equation.df[rows]
        if not equation.two_sided:
            return centre[rows] + scale[rows] * _stretched(x, df)
        outward = x.clamp(min=0)
        positive = softplus(x + centre[rows] / scale[rows])
        return scale[rows] * (positive + (_stretched(outward, df) - outward))

    def residual(rows: Tensor, x: Tensor) -> Tensor:
        q, part = quantile_at(rows, x), equation.take(rows)
        gap = part.score(part.log_side(q.clamp(-_LARGEST, _LARGEST))) - goal[rows]
        # With the root out of range, or no random component, there is nothing to seek.
        beyond = (q.abs() > _LARGEST) & (q.sign() * gap < 0)
        return torch.where(beyond | (scale[rows] == 0), 0, gap)

    tolerance = tuning.ROOT.for_rows((sd > 0).sum(1), equation.normals.finest)
    roots, count = find_roots(residual, start, tolerance + 1e-13 * goal.abs(), tolerance**2)
    if count:
        warnings.warn(_UNSOLVED.format(count=count), RuntimeWarning, stacklevel=2)
    q = quantile_at(torch.arange(len(roots), device=roots.device), roots)
    q = torch.where(q.abs() > _LARGEST, q * math.inf, q)
    return torch.where(scale == 0, equation.least(), torch.maximum(q, equation.least()))


def with_derivatives(equation: Equation, known: Tensor, order: int) -> Tensor:
    """The `known` roots, as a function of the equation whose derivatives are right to `order`.

    Each step of Newton's method with the slope held at its true value gains one order.
    """
    result = equation.least()
    rows = (known.isfinite() & (known > result)).nonzero()[:, 0]
    equation, q = equation.take(rows), known[rows].requires_grad_()
    residual = equation.log_side(q) - equation.target
    (slope,) = torch.autograd.grad(residual.sum(), q, retain_graph=True)
    for step in range(order):
        if step > 0:
            residual = equation.log_side(q) - equation.target
        q = q - (residual - residual.detach()) / slope
    return result.index_put((rows,), q)
