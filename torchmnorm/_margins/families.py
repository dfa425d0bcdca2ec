"""What a copula asks of a margin, and the margins that count."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._numerics.masks import guarded_log
from torchmnorm._numerics.roots import least_count
from torchmnorm._ops.special.margins import Kind, margin_scores


def is_count(x: Tensor) -> Tensor:
    return (x >= 0) & (x.frac() == 0)


class Scores(NamedTuple):
    """The normal scores of P(X < x) and of P(X <= x), and the log mass or density at x."""

    low: Tensor
    high: Tensor
    log_mass: Tensor


def scores_by_kernel(kind: Kind, count: Tensor, shape: Tensor, log_scale: Tensor) -> Scores:
    parts = margin_scores(count, shape, log_scale, int(kind), 0)
    return Scores(*(part.squeeze(0) for part in parts))


class Family:
    """One margin's distribution. Parameters and values are float64 tensors that broadcast."""

    discrete = False
    name = "a margin"  # in messages

    def __init__(self, *parameters: Tensor) -> None:
        self.parameters = parameters

    def contains(self, x: Tensor) -> Tensor:
        """Whether x is in the support."""
        raise NotImplementedError

    def inner_point(self) -> Tensor | float:
        """A point of the support."""
        raise NotImplementedError

    def scores(self, x: Tensor) -> Scores:
        """For x in the support."""
        raise NotImplementedError

    def cdf_score(self, x: Tensor) -> Tensor:
        """The score of P(X <= x), for x in the support."""
        return self.scores(x).high

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        """The least x whose `cdf_score` reaches z. It stays in the support as a `dtype`."""
        raise NotImplementedError


class Count(Family):
    discrete = True

    def most(self) -> Tensor | float:
        return math.inf

    def contains(self, x: Tensor) -> Tensor:
        return is_count(x) & (x <= self.most())

    def inner_point(self) -> Tensor | float:
        return 0

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        return least_count(self.cdf_score, z, self.most())


class Poisson(Count):
    def scores(self, x: Tensor) -> Scores:
        return scores_by_kernel(Kind.POISSON, x, x.new_ones(()), guarded_log(*self.parameters))


class NegativeBinomial(Count):
    def scores(self, x: Tensor) -> Scores:
        return scores_by_kernel(Kind.NEGATIVE_BINOMIAL, x, *self.parameters)


class Binomial(Count):
    def most(self) -> Tensor | float:
        return self.parameters[0]

    def scores(self, x: Tensor) -> Scores:
        return scores_by_kernel(Kind.BINOMIAL, x, *self.parameters)
