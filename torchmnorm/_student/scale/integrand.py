"""A box probability of Student's t as an integral over t = log S.

    P = integral of w(t) G(exp t) dt,      w(t) = c(df) exp(-df (exp(2t) - 1 - 2t) / 2),
    G(s) = P(s (lower - mean) <= Z + delta <= s (upper - mean)).

w is the density of log S, and G is a normal box probability, or its complement. For the box itself
G is log-concave in s, so the integrand has one mode.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._numerics.special import lgamma_remainder
from torchmnorm._student.rows import Normals, take
from torchmnorm._student.tuning import NARROW


class Nodes(NamedTuple):
    """Terms of the rows' sums, in any order."""

    rows: Tensor
    log_weight: Tensor  # of w(t) dt
    log_g: Tensor
    error: Tensor  # the bound on the error of log_g, or zeros if none is asked for

    @property
    def log_term(self) -> Tensor:
        return (self.log_weight + self.log_g).detach()

    def only(self, chosen: Tensor) -> Nodes:
        return Nodes(*(field[chosen] for field in self))

    def scaled(self, log_factor: Tensor) -> Nodes:
        return self._replace(log_weight=self.log_weight + log_factor)


def join(parts: list[Nodes]) -> Nodes:
    return parts[0] if len(parts) == 1 else Nodes(*map(torch.cat, zip(*parts, strict=True)))


def largest(values: Tensor, rows: Tensor, n: int) -> Tensor:
    return values.new_full((n,), -math.inf).scatter_reduce_(0, rows, values, "amax")


def total(values: Tensor, rows: Tensor, n: int) -> Tensor:
    """Adds in the order given, so that a row's sum does not depend on the other rows."""
    return values.new_zeros(n).index_add(0, rows, values)


def log_total(logs: Tensor, rows: Tensor, n: int) -> Tensor:
    peak = largest(logs.detach(), rows, n)
    empty = peak == -math.inf
    sums = total((logs - take(torch.where(empty, 0, peak), rows)).exp_(), rows, n)
    return peak + torch.where(empty, 1, sums).log()


def log_falloff(t: Tensor, df: Tensor) -> Tensor:
    """log w(t) - log w(0)."""
    y = 2 * t
    excess = y.expm1() - y
    huge = df > 1e8  # where the rounding of that difference would show
    if huge.any():
        excess = torch.where(huge & (y.abs() < 1e-4), y * y * (0.5 + y * (1 / 6 + y / 24)), excess)
    return -0.5 * df * excess


def origin_for(lower: Tensor, upper: Tensor, mean: Tensor) -> Tensor:
    """The point to scale each interval about: the mean, or a narrow one's own lower limit, which
    keeps the digits of its width."""
    narrow = ((upper - lower).abs() <= NARROW * (lower - mean).abs()) & lower.isfinite()
    return torch.where(narrow, lower.detach(), mean)


def scaled_limit(limit: Tensor, factor: Tensor) -> Tensor:
    """The product, in which an infinite limit passes no NaN to the factor's gradient."""
    finite = limit.isfinite()
    return torch.where(finite, torch.where(finite, limit, 0) * factor, limit)


def _times(limit: Tensor | None, rows: Tensor, scale: Tensor) -> Tensor | None:
    if limit is None:
        return None
    limit = take(limit, rows)
    return scaled_limit(limit, scale) if scale.requires_grad else limit * scale


class Integrand:
    """The integrands of n rows. Its values take gradients; what places the nodes takes none.

    An argument has n rows, or one that they share.
    """

    def __init__(
        self,
        normals: Normals,
        limits: tuple[Tensor | None, Tensor | None],
        mean: Tensor | None,
        delta: Tensor | None,
        df: Tensor,
        n: int,
    ) -> None:
        self.normals, self.delta, self.n = normals, delta, n
        self.is_normal = (df == math.inf).expand(n)
        self._df = torch.where(df == math.inf, 1, df)
        self.df = self._df.detach().expand(n)
        self._log_peak = 0.5 * (self._df / math.pi).log() - lgamma_remainder(0.5 * self._df)

        lower, upper = (x if x is None or mean is None else x - mean for x in limits)
        self._lower, self._upper, self._offset = lower, upper, None
        unbounded = df.new_full((1, normals.size), math.inf)
        self.lower = (-unbounded if lower is None else lower.detach()).expand(self.n, -1)
        self.upper = (unbounded if upper is None else upper.detach()).expand(self.n, -1)
        self.bounded = ((self.lower > -math.inf) | (self.upper < math.inf)).sum(1)
        if limits[0] is not None and limits[1] is not None:
            centre = df.new_zeros(()) if mean is None else mean
            origin = origin_for(limits[0], limits[1], centre)
            if (origin != centre).any():
                self._lower, self._upper = limits[0] - origin, limits[1] - origin
                self._offset = centre - origin

    def widen_empty_intervals(self) -> None:
        """P = 0 has a one-sided gradient there, which log P = -inf would lose."""
        if self._lower is not None and self._upper is not None:
            empty = self._lower == self._upper
            self._upper = self._upper + torch.where(empty, 1e-60 * self.normals.sd, 0)

    def log_g(self, rows: Tensor, t: Tensor, *, error: bool = False) -> tuple[Tensor, Tensor]:
        scale = t.exp()[:, None]
        mean = _times(self._offset, rows, scale)
        if self.delta is not None:
            mean = take(self.delta, rows) + (0 if mean is None else mean)
        lower, upper = _times(self._lower, rows, scale), _times(self._upper, rows, scale)
        value, bound = self.normals.take(rows).log_box(lower, upper, mean, error=error)
        return value.expand_as(t), bound.expand_as(t)

    def unit_nodes(self, rows: Tensor) -> Nodes:
        """One node of weight 1 at S = 1, for rows that the scale does not affect."""
        zeros = self.df.new_zeros(len(rows))
        return Nodes(rows, zeros, *self.log_g(rows, zeros, error=self.normals.wants_error))

    def nodes(self, rows: Tensor, t: Tensor, log_step: Tensor, floor: Tensor) -> Nodes:
        """Below `floor` G is taken as constant, which keeps the scaled limits from underflow."""
        df = take(self._df, rows)
        if df.requires_grad:
            # The nodes follow the width of w. Fixed ones would leave the gradient for a large df
            # as a small difference of the rule's errors.
            log_shrink = 0.5 * (df.detach().log1p() - df.log1p())
            t, log_step = t * log_shrink.exp(), log_step + log_shrink
        log_weight = log_falloff(t, df).add_(take(self._log_peak, rows)).add_(log_step)
        return Nodes(
            rows, log_weight, *self.log_g(rows, t.clamp(floor), error=self.normals.wants_error)
        )
