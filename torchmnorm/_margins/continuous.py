"""Continuous margins, and the few standard ones of which the others are monotone maps."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._margins.families import Family, Scores, scores_by_kernel
from torchmnorm._numerics.masks import guarded, may_hold
from torchmnorm._numerics.roots import Ends, asinh, onto_interval, sinh_and_cosh, solve_score
from torchmnorm._numerics.special import softplus
from torchmnorm._ops.special.margins import Kind
from torchmnorm._ops.special.normal import log_cdf, log_normal_pdf, score_of_tail
from torchmnorm._ops.special.student import NORMAL_DF, student_log_cdf, student_log_pdf
from torchmnorm._runtime.checks import warn_of_rows

TINY = torch.finfo(torch.float64).tiny
LOG_RANGE = -math.log(TINY)
_LAST_SCORE = 8.3  # of a cdf that rounds to 1
_SATURATES = (
    " saturates in row {row}: the value is at an end of the support, or where the margin's own cdf "
    "or transform has lost its digits, so the result is approximate. Use one of torch's families "
    "for a far tail, and a margin that allows for values at an end"
)


def number(value: Tensor | float) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return torch.full((), value, dtype=torch.float64, device="cpu")


def leftwards(x: Tensor) -> Tensor:
    """-|x|, with a slope of 1 at 0, where `abs` has none."""
    return torch.where(x > 0, -x, x)


def score_of_tails(below: Tensor, above: Tensor) -> Tensor:
    """From the logs of both tails."""
    right = above < below
    return score_of_tail(torch.where(right, above, below), right)


class Score(NamedTuple):
    z: Tensor
    log_density: Tensor
    rough: Tensor | None = None  # where z is a stand-in, or has lost its digits


class Continuous(Family):
    """A subclass gives `score`, and `inverse` if it knows better than to search."""

    ends: Ends | None = None  # of the support; None is the whole line
    closed = False  # whether the finite ends belong to it

    def score(self, x: Tensor) -> Score:
        """For x between the ends, or at one."""
        raise NotImplementedError

    def inverse(self, z: Tensor) -> Tensor:
        """The x with the score z, or NaN if there is none."""
        return self.search(z, self.ends)

    def search(self, z: Tensor, ends: Ends | None, start: Tensor | float = 0.0) -> Tensor:
        """`inverse`, given ends that hold it. It is sought in the asinh of `onto_interval`'s
        argument, which suits heavy tails too, and `start` is a value of that argument."""

        def place(u: Tensor) -> tuple[Tensor, Tensor]:
            v, stretch = sinh_and_cosh(u)
            x, slope = (v, 1) if ends is None else onto_interval(v, *map(number, ends))
            return x, slope * stretch

        def score(u: Tensor) -> tuple[Tensor, Tensor]:
            x, stretch = place(u)
            reached, log_density, _ = self.score(x)
            return reached, (log_density - log_normal_pdf(reached) + stretch.log()).exp()

        reach = torch.full_like(z, LOG_RANGE)
        first = asinh(number(start)).clamp(-reach, reach)
        return place(solve_score(score, z, first, -reach, reach))[0]

    def within(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """x, moved so that it is finite and strictly between the ends as a `dtype`."""
        info = torch.finfo(dtype)
        if self.ends is not None:
            low, high = (number(end).clamp(-info.max, info.max) for end in self.ends)
            step_up, step_down = (0.51 * info.eps * end.abs() + info.tiny for end in (low, high))
            x = x.clamp(low + step_up, high - step_down)
        return x.clamp(-info.max, info.max)

    def contains(self, x: Tensor) -> Tensor:
        if self.ends is None:
            return x.abs() < math.inf
        low, high = self.ends
        return (x >= low) & (x <= high) & x.isfinite() if self.closed else (x > low) & (x < high)

    def inner_point(self) -> Tensor | float:
        return 0.5

    def _warn(self, x: Tensor, rough: Tensor) -> None:
        # The inner point stands in for the entries that are not used.
        warn_of_rows(self.in_rows(rough & (x != self.inner_point())), self.name + _SATURATES)

    def scores(self, x: Tensor) -> Scores:
        z, log_density, rough = self.score(x)
        if rough is not None and may_hold(rough):
            self._warn(x, rough & (log_density > -math.inf))
            z = torch.where(z.isinf(), _LAST_SCORE * z.detach().sign(), z)
        return Scores(z, z, log_density)

    def cdf_score(self, x: Tensor) -> Tensor:
        z, _, rough = self.score(x)
        if rough is None or not may_hold(rough):
            return z
        low, high = self.ends or (-math.inf, math.inf)
        self._warn(x, rough & (z < 0) & (x > low))
        return torch.where(x <= low, -math.inf, torch.where(x >= high, math.inf, z))

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        x = self.inverse(z)
        problem = " has no quantile in row {row}, so that is NaN. Its cdf must rise from 0 to 1"
        lost = self.in_rows(x.isnan() & ~z.isnan())
        warn_of_rows(lost, self.name + problem + " over its support")
        return self.within(x, dtype)


class Normal(Continuous):
    def score(self, x: Tensor) -> Score:
        return Score(x, log_normal_pdf(x))

    def inverse(self, z: Tensor) -> Tensor:
        return z


class Laplace(Continuous):
    def score(self, x: Tensor) -> Score:
        return Score(score_of_tail(leftwards(x) - math.log(2), x > 0), -x.abs() - math.log(2))

    def inverse(self, z: Tensor) -> Tensor:
        return -z.sign() * (log_cdf(-z.abs()) + math.log(2))


class Logistic(Continuous):
    @staticmethod
    def log_density(x: Tensor) -> Tensor:
        left = leftwards(x)
        return left - 2 * left.exp().log1p()

    def score(self, x: Tensor) -> Score:
        left = leftwards(x)
        return Score(score_of_tail(left - left.exp().log1p(), x > 0), self.log_density(x))

    def inverse(self, z: Tensor) -> Tensor:
        return log_cdf(z) - log_cdf(-z)


class StudentT(Continuous):
    def score(self, x: Tensor) -> Score:
        df = self.parameters[0].clamp(max=NORMAL_DF)
        z = score_of_tail(student_log_cdf(leftwards(x), df, 0), x > 0)
        return Score(z, student_log_pdf(x, df))

    def inverse(self, z: Tensor) -> Tensor:
        return self.search(z, None, z)


class LogGamma(Continuous):
    """The logarithm of a gamma variable of rate 1."""

    def score(self, x: Tensor) -> Score:
        (shape,) = self.parameters
        _, z, log_density = scores_by_kernel(Kind.GAMMA, shape, shape, x)
        return Score(z, log_density)

    def inverse(self, z: Tensor) -> Tensor:
        (shape,) = self.parameters
        # Wilson and Hilferty's cube root, where that is positive.
        root = (1 - 1 / (9 * shape) + z / (3 * shape.sqrt())).clamp(min=0.1)
        return self.search(z, None, shape.log() + 3 * root.log())


class LogExponential(LogGamma):
    def __init__(self) -> None:
        super().__init__(number(1))

    def inverse(self, z: Tensor) -> Tensor:
        log_below = log_cdf(z)
        return torch.where(log_below < -40, log_below, (-log_cdf(-z)).log())


class LogitBeta(Continuous):
    """The logit of a beta variable."""

    def score(self, x: Tensor) -> Score:
        """The kernel differentiates in the shapes alone. The step from its x to this one is 0, and
        Gauss's two-point rule over that step has the first four derivatives of the integral."""
        (a, b), fixed = self.parameters, x.detach()
        _, z, log_density = scores_by_kernel(Kind.BETA, fixed, a, b)
        step, p, q = x - fixed, (-softplus(-fixed)).exp(), (-softplus(fixed)).exp()

        def moved(h: Tensor) -> Tensor:
            return log_density - a * (q * (-h).expm1()).log1p() - b * (p * h.expm1()).log1p()

        right, log_tail = z > 0, log_cdf(leftwards(z))
        nodes = (step * (0.5 + side / math.sqrt(12)) for side in (-1, 1))
        most = (a + b).log() + 1  # the hazard is below a + b, but for round-off in vast logarithms
        first, second = ((moved(node) - log_tail).clamp(max=most).exp() for node in nodes)
        gain = torch.where(right, -step, step) * 0.5 * (first + second)
        return Score(score_of_tail(log_tail + gain.log1p(), right), moved(step))

    def inverse(self, z: Tensor) -> Tensor:
        a, b = self.parameters
        return self.search(z, None, a.log() - b.log() + z * (1 / a + 1 / b).sqrt())


def _log_mean_exp(t: Tensor) -> Tensor:
    """log((exp(t) - 1) / t). Its Taylor series takes over where the derivatives would cancel."""
    near = t.abs() < 0.1
    small, size = torch.where(near, t, 0), torch.where(near, 1, t).abs()
    s = small * small
    series = small / 2 + s * (1 / 24 - s * (1 / 2880 - s * (1 / 181440 - s / 9676800)))
    return torch.where(near, series, t.clamp(min=0) + (-(-size).expm1() / size).log())


class ContinuousBernoulli(Continuous):
    """The density is proportional to exp(logit x)."""

    ends, closed = (0.0, 1.0), True

    def score(self, x: Tensor) -> Score:
        (logit,) = self.parameters
        below, above = (
            guarded(gap <= 0, gap, TINY).log() + _log_mean_exp(slope * gap) - _log_mean_exp(slope)
            for gap, slope in ((x, logit), (1 - x, -logit))
        )
        log_density = logit * x - _log_mean_exp(logit)
        return Score(score_of_tails(below, above), log_density, (x <= 0) | (x >= 1))
