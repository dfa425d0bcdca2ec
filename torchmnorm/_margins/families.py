"""torch's distributions as margins, with normal scores from the nearer tail in log space."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmnorm._numerics.masks import guarded, guarded_log, may_hold
from torchmnorm._numerics.roots import asinh, least_count, sinh_and_cosh, solve_score
from torchmnorm._ops.special.margins import Kind, margin_scores
from torchmnorm._ops.special.normal import log_cdf, log_normal_pdf, score_of_tail
from torchmnorm._ops.special.student import NORMAL_DF, student_log_cdf, student_log_pdf

_TINY = torch.finfo(torch.float64).tiny
_LOG_RANGE = 708.0  # exp of this, and of its negative, is a normal float64


def _is_count(x: Tensor) -> Tensor:
    return (x >= 0) & (x.frac() == 0)


class Domain(NamedTuple):
    """What a parameter must be. It holds 1, which stands in for a value that it does not hold."""

    holds: Callable[[Tensor], Tensor]
    description: str


REAL = Domain(lambda x: x.abs() < math.inf, "finite")
POSITIVE = Domain(lambda x: (x > 0) & (x < math.inf), "positive and finite")
NONNEGATIVE = Domain(lambda x: (x >= 0) & (x < math.inf), "at least 0 and finite")
DEGREES = Domain(lambda x: x > 0, "positive")
COUNT = Domain(_is_count, "a whole number, at least 0")
LOGIT = Domain(lambda x: ~x.isnan(), "a number, or probs from 0 to 1")
LOGIT_BELOW_1 = Domain(lambda x: x < math.inf, "below inf, or probs at least 0 and below 1")


class Scores(NamedTuple):
    """The normal scores of P(X < x) and of P(X <= x), and the log mass or density at x."""

    low: Tensor
    high: Tensor
    log_mass: Tensor


def _scores_by_kernel(kind: Kind, count: Tensor, shape: Tensor, log_scale: Tensor) -> Scores:
    return Scores(
        *(part.squeeze(0) for part in margin_scores(count, shape, log_scale, int(kind), 0))
    )


class Family:
    """One margin's distribution. Parameters and values are float64 tensors that broadcast.

    A family named as a class of `torch.distributions` stands for that class.
    """

    #: torch's name for each parameter, in the order of `parameters`, and its domain.
    DOMAINS: ClassVar[dict[str, Domain]] = {}
    discrete = False

    def __init__(self, *parameters: Tensor) -> None:
        self.parameters = parameters

    def contains(self, x: Tensor) -> Tensor:
        """Whether x is in the support."""
        return REAL.holds(x)

    def inner_point(self) -> Tensor | float:
        """A point of the support."""
        return 1

    def scores(self, x: Tensor) -> Scores:
        """For x in the support."""
        raise NotImplementedError

    def cdf_score(self, x: Tensor) -> Tensor:
        """The score of P(X <= x), for x in the support."""
        return self.scores(x).high

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        """The least x whose `cdf_score` reaches z. It stays in the support as a `dtype`."""
        raise NotImplementedError

    def _solve(
        self, z: Tensor, place: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor
    ) -> Tensor:
        """The quantile of a continuous family. `place(u)` maps the line onto the support, and
        gives its slope."""

        def score(u: Tensor) -> tuple[Tensor, Tensor]:
            x, stretch = place(u)
            _, reached, log_density = self.scores(x)
            return reached, (log_density - log_normal_pdf(reached) + stretch.log()).exp()

        reach = torch.full_like(z, _LOG_RANGE)
        return place(solve_score(score, z, start.clamp(-reach, reach), -reach, reach))[0]


class Normal(Family):
    DOMAINS: ClassVar = {"loc": REAL, "scale": POSITIVE}

    def scores(self, x: Tensor) -> Scores:
        loc, scale = self.parameters
        z = (x - loc) / scale
        return Scores(z, z, log_normal_pdf(z) - scale.log())

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        loc, scale = self.parameters
        return loc + scale * z


class StudentT(Family):
    DOMAINS: ClassVar = {"df": DEGREES, "loc": REAL, "scale": POSITIVE}

    def scores(self, x: Tensor) -> Scores:
        df, loc, scale = self.parameters
        df, t = df.clamp(max=NORMAL_DF), (x - loc) / scale
        right = t > 0
        z = score_of_tail(student_log_cdf(torch.where(right, -t, t), df, 0), right)
        return Scores(z, z, student_log_pdf(t, df) - scale.log())

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        df, loc, scale = self.parameters
        standard = StudentT(df, df.new_zeros(()), df.new_ones(()))
        largest = torch.finfo(dtype).max
        return (loc + scale * standard._solve(z, sinh_and_cosh, asinh(z))).clamp(-largest, largest)


class _Positive(Family):
    def contains(self, x: Tensor) -> Tensor:
        return POSITIVE.holds(x)

    def log_quantile(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        return self.log_quantile(z).exp().clamp(torch.finfo(dtype).tiny, torch.finfo(dtype).max)


class LogNormal(_Positive):
    DOMAINS = Normal.DOMAINS

    def scores(self, x: Tensor) -> Scores:
        log_x = x.log()
        z, _, log_density = Normal(*self.parameters).scores(log_x)
        return Scores(z, z, log_density - log_x)

    def log_quantile(self, z: Tensor) -> Tensor:
        return Normal(*self.parameters).quantile(z, torch.float64)


class _LogGamma(Family):
    """The logarithm of a gamma variable of rate 1."""

    def scores(self, x: Tensor) -> Scores:
        (shape,) = self.parameters
        _, z, log_density = _scores_by_kernel(Kind.GAMMA, shape, shape, x)
        return Scores(z, z, log_density)

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        (shape,) = self.parameters
        # Wilson and Hilferty's cube root, where that is positive.
        root = (1 - 1 / (9 * shape) + z / (3 * shape.sqrt())).clamp(min=0.1)
        return self._solve(z, lambda u: (u, torch.ones_like(u)), shape.log() + 3 * root.log())


def _log_exponential_quantile(z: Tensor) -> Tensor:
    return (-log_cdf(-z)).log()


class Gamma(_Positive):
    DOMAINS: ClassVar = {"concentration": POSITIVE, "rate": POSITIVE}

    def contains(self, x: Tensor) -> Tensor:
        return NONNEGATIVE.holds(x)

    def scores(self, x: Tensor) -> Scores:
        """The score of 0 is infinite, so it takes that of the least positive number."""
        shape, rate = self.parameters
        zero = x == 0
        log_x = guarded(zero, x, _TINY).log()
        z, _, log_density = _LogGamma(shape).scores(log_x + rate.log())
        log_density = log_density - log_x
        if may_hold(zero):
            limit = torch.where(shape < 1, math.inf, -math.inf)
            log_density = torch.where(zero & (shape != 1), limit, log_density)
        return Scores(z, z, log_density)

    def cdf_score(self, x: Tensor) -> Tensor:
        return guarded(x == 0, self.scores(x).high, -math.inf)

    def log_quantile(self, z: Tensor) -> Tensor:
        shape, rate = self.parameters
        return _LogGamma(shape).quantile(z, torch.float64) - rate.log()


class Exponential(Gamma):
    DOMAINS: ClassVar = {"rate": POSITIVE}

    def __init__(self, rate: Tensor) -> None:
        super().__init__(rate.new_ones(()), rate)

    def scores(self, x: Tensor) -> Scores:
        rate = self.parameters[1]
        return super().scores(x)._replace(log_mass=rate.log() - rate * x)

    def log_quantile(self, z: Tensor) -> Tensor:
        return _log_exponential_quantile(z) - self.parameters[1].log()


class Weibull(_Positive):
    """(x / scale)^concentration is exponential."""

    DOMAINS: ClassVar = {"scale": POSITIVE, "concentration": POSITIVE}

    def scores(self, x: Tensor) -> Scores:
        scale, power = self.parameters
        log_x = x.log()
        z, _, log_density = _LogGamma(x.new_ones(())).scores(power * (log_x - scale.log()))
        return Scores(z, z, log_density + power.log() - log_x)

    def log_quantile(self, z: Tensor) -> Tensor:
        scale, power = self.parameters
        return scale.log() + _log_exponential_quantile(z) / power


class _Count(Family):
    discrete = True

    def most(self) -> Tensor | float:
        return math.inf

    def contains(self, x: Tensor) -> Tensor:
        return _is_count(x)

    def inner_point(self) -> Tensor | float:
        return 0

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        return least_count(self.cdf_score, z, self.most())


class Poisson(_Count):
    DOMAINS: ClassVar = {"rate": NONNEGATIVE}

    def scores(self, x: Tensor) -> Scores:
        return _scores_by_kernel(Kind.POISSON, x, x.new_ones(()), guarded_log(self.parameters[0]))


class NegativeBinomial(_Count):
    DOMAINS: ClassVar = {"total_count": NONNEGATIVE, "logits": LOGIT_BELOW_1}

    def scores(self, x: Tensor) -> Scores:
        return _scores_by_kernel(Kind.NEGATIVE_BINOMIAL, x, *self.parameters)


class Binomial(_Count):
    DOMAINS: ClassVar = {"total_count": COUNT, "logits": LOGIT}

    def most(self) -> Tensor | float:
        return self.parameters[0]

    def contains(self, x: Tensor) -> Tensor:
        return _is_count(x) & (x <= self.most())

    def scores(self, x: Tensor) -> Scores:
        return _scores_by_kernel(Kind.BINOMIAL, x, *self.parameters)


class Bernoulli(Binomial):
    DOMAINS: ClassVar = {"logits": LOGIT}

    def __init__(self, logits: Tensor) -> None:
        super().__init__(logits.new_ones(()), logits)


FAMILIES: dict[str, type[Family]] = {
    "Normal": Normal,
    "LogNormal": LogNormal,
    "Exponential": Exponential,
    "Gamma": Gamma,
    "Weibull": Weibull,
    "StudentT": StudentT,
    "Poisson": Poisson,
    "NegativeBinomial": NegativeBinomial,
    "Binomial": Binomial,
    "Bernoulli": Bernoulli,
}
