"""Monotone maps, and the margin that one makes of another."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmnorm._margins.continuous import (
    LOG_RANGE,
    Continuous,
    LogExponential,
    Logistic,
    Score,
    leftwards,
    number,
)
from torchmnorm._numerics.masks import guarded, may_hold
from torchmnorm._numerics.roots import Ends
from torchmnorm._numerics.special import softplus
from torchmnorm._ops.special.normal import log_cdf, log_normal_pdf

_ROUGH_SCORE = 1e-4  # the round-off from which a score counts as saturated
_EPSILON = torch.finfo(torch.float64).eps


def _log_gap(gap: Tensor) -> Tensor:
    """The log of a distance from an end, which round-off may have taken below 0."""
    spent = gap <= 0
    return guarded(spent, guarded(spent, gap, 1).log(), -math.inf)


class Map:
    """x = forth(u) and u = back(x). At an end of the image, u may be infinite."""

    domain: Ends | None = None  # None is the whole line
    image: Ends | None = None
    sign: Tensor | int = 1
    closes = False  # whether the image's ends belong to the support
    lossy = False  # whether `back` can round away the distance from an end

    def forth(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def back(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        """log |dx/du|."""
        raise NotImplementedError


class Affine(Map):
    def __init__(self, loc: Tensor | float, scale: Tensor | float, sign: Tensor | int = 1) -> None:
        self.loc, self.scale, self.sign = loc, scale, sign

    def forth(self, u: Tensor) -> Tensor:
        return self.loc + self.scale * u

    def back(self, x: Tensor) -> Tensor:
        return (x - self.loc) / self.scale

    def log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        return number(self.scale).abs().log()


class Exp(Map):
    image = (0.0, math.inf)

    def __init__(self, *, closes: bool = False) -> None:
        self.closes = closes

    def forth(self, u: Tensor) -> Tensor:
        return u.exp()

    def back(self, x: Tensor) -> Tensor:
        return _log_gap(x)

    def log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        return u


class Softplus(Exp):
    def forth(self, u: Tensor) -> Tensor:
        return softplus(u)

    def back(self, x: Tensor) -> Tensor:
        return x + _log_gap(-(-x).expm1())

    def log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        return -softplus(-u)


class Between(Map):
    """A sigmoid from `low` to `high`."""

    closes = True

    def __init__(self, low: Tensor | float, high: Tensor | float) -> None:
        self.low, self.high = self.image = low, high

    def forth(self, u: Tensor) -> Tensor:
        odds = leftwards(u).exp()
        gap = (self.high - self.low) * (odds / (1 + odds))
        return torch.where(u > 0, self.high - gap, self.low + gap)

    def back(self, x: Tensor) -> Tensor:
        return _log_gap(x - self.low) - _log_gap(self.high - x)

    def log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        return Logistic.log_density(u) + number(self.high - self.low).log()


class Sigmoid(Between):
    def __init__(self) -> None:
        super().__init__(0.0, 1.0)


class Growth(Map):
    """(exp(rate u) - 1) / rate for u >= 0, which is u at a rate of 0."""

    _NEAR, _TERMS = 0.05, 14  # the series of log(1 + t) / t, where its derivatives would cancel

    def __init__(self, rate: Tensor) -> None:
        self.rate = rate
        self.image = (0.0, torch.where(rate < 0, -1 / torch.where(rate < 0, rate, 1), math.inf))

    def forth(self, u: Tensor) -> Tensor:
        flat = self.rate == 0
        return torch.where(flat, u, (self.rate * u).expm1() / guarded(flat, self.rate, 1))

    def back(self, x: Tensor) -> Tensor:
        t = self.rate * x
        near, spent = t.abs() < self._NEAR, t <= -1
        u = guarded(spent, guarded(spent, t).log1p() / guarded(near, self.rate, 1), math.inf)
        if not may_hold(near):
            return u
        t, series = torch.where(near, t, 0), number(0)
        for k in range(self._TERMS, 0, -1):
            series = 1 / k - t * series
        return torch.where(near, x * series, u)

    def log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        return self.rate * u


class Inverse(Map):
    def __init__(self, of: Map) -> None:
        self.of, self.domain, self.image, self.sign = of, of.image, of.domain, of.sign
        self.lossy = of.image is not None

    def forth(self, u: Tensor) -> Tensor:
        return self.of.back(u)

    def back(self, x: Tensor) -> Tensor:
        return self.of.forth(x)

    def log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        return -self.of.log_slope(x, u)


class Mapped(Continuous):
    def __init__(self, base: Continuous, step: Map) -> None:
        self.base, self.step, self.closed = base, step, base.closed or step.closes
        if base.ends is None:
            self.ends = step.image
        else:
            first, second = (self._end(number(end)) for end in base.ends)
            self.ends = torch.minimum(first, second), torch.maximum(first, second)

    def _end(self, u: Tensor) -> Tensor:
        low, high = map(number, self.step.image or (-math.inf, math.inf))
        x = self.step.forth(torch.where(u.isinf(), self.base.inner_point(), u))
        return torch.where(u.isinf(), torch.where(u * self.step.sign > 0, high, low), x)

    def inner_point(self) -> Tensor:
        return self.within(self.step.forth(number(self.base.inner_point()))).detach()

    def inverse(self, z: Tensor) -> Tensor:
        return self.step.forth(self.base.inverse(z * self.step.sign))

    def score(self, x: Tensor) -> Score:
        """An end has an infinite score, so it takes that of the least distance from it."""
        step, u = self.step, self.step.back(x)
        at_end = u.isinf() if step.image is not None and may_hold(u.isinf()) else None
        if at_end is not None:
            u = torch.where(at_end, LOG_RANGE * u.detach().sign(), u)
        z, of_base, rough = self.base.score(u)
        log_density = of_base - step.log_slope(u, x)
        if at_end is not None:
            # The density has a finite limit only if the tail falls just as fast as the slope.
            fall = step.log_slope(u - u.sign(), x) - step.log_slope(u, x)
            excess = (of_base - log_cdf(-z.abs())).exp() - fall
            limit = torch.where(excess > 0, -math.inf, math.inf)
            log_density = torch.where(at_end & (excess.abs() > 1e-7), limit, log_density)
            rough = at_end if rough is None else rough | at_end
        if step.lossy:
            lost = _EPSILON * u.abs() * (of_base - log_normal_pdf(z)).exp() > _ROUGH_SCORE
            rough = lost if rough is None else rough | lost
        rises = isinstance(step.sign, int) and step.sign == 1
        return Score(z if rises else z * step.sign, log_density, rough)


def mapped(base: Continuous, *steps: Map) -> Continuous:
    """A logarithm or a logit that undoes the last step drops it, which keeps the far tails."""
    for step in steps:
        undone = type(step.of) if isinstance(step, Inverse) else None
        if isinstance(base, Mapped) and undone in (Exp, Sigmoid) and type(base.step) is undone:
            base = base.base
        else:
            base = Mapped(base, step)
    return base


class Exponential(Mapped):
    """Its own log density keeps its slope at 0."""

    def __init__(self, rate: Tensor) -> None:
        super().__init__(Mapped(LogExponential(), Affine(-rate.log(), 1.0)), Exp(closes=True))
        self.rate = rate

    def score(self, x: Tensor) -> Score:
        z, _, rough = super().score(x)
        return Score(z, self.rate.log() - self.rate * x, rough)
