"""What a copula asks of a margin, and the margins that count."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._numerics.masks import guarded_log, may_hold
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
    is_whole = False  # its last axis holds all the components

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

    def up_to(self, x: Tensor) -> Tensor:
        """The same for any x. NaN counts as infinity."""
        held = self.contains(x)
        if not may_hold(~held):
            return self.cdf_score(x)
        inner = self.inner_point()
        z = self.cdf_score(torch.where(held, x, inner))
        return torch.where(held, z, torch.where(x < inner, -math.inf, math.inf))

    def below(self, x: Tensor) -> Tensor:
        """The score of P(X < x), for any x."""
        return self.up_to(x)

    def in_rows(self, entries: Tensor) -> Tensor:
        return entries.any(-1) if self.is_whole else entries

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

    def up_to(self, x: Tensor) -> Tensor:
        return super().up_to(x.floor())

    def below(self, x: Tensor) -> Tensor:
        return self.up_to(x.ceil() - 1)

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
