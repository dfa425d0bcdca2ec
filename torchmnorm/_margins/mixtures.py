"""Mixtures, summed in log space. The components lie along the last axis of their parameters."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmnorm._margins.continuous import Continuous, Score, number, score_of_tails
from torchmnorm._margins.families import Count, Family, Scores
from torchmnorm._numerics.masks import guarded
from torchmnorm._ops.special.normal import log_cdf

# These stand in for infinite scores and logarithms, whose gradients would be NaN.
_FAR, _VAST = 1e100, 1e199
_FAR_TAIL = 7.0  # nearer in, a component's saturated score has no share in the sum


def _least(x: Tensor | float) -> Tensor:
    return torch.atleast_1d(number(x)).amin(-1)


def log_sum(log_weights: Tensor, terms: Tensor) -> Tensor:
    return (log_weights + terms).clamp(-_VAST, _VAST).logsumexp(-1)


def mixed_log_mass(log_weights: Tensor, held: Tensor, log_masses: Tensor) -> Tensor:
    total = log_sum(log_weights, guarded(~held | (log_weights == -math.inf), log_masses, -_VAST))
    return torch.where(total.abs() >= _VAST, total.detach() * math.inf, total)


def score_of_sums(below: Tensor, above: Tensor) -> Tensor:
    """From both tails as `log_sum` gives them."""
    z = score_of_tails(below, above)
    return torch.where(z.abs() > 0.1 * _FAR, z.detach() * math.inf, z)


def mixed_score(log_weights: Tensor, z: Tensor) -> Tensor:
    z = z.clamp(-_FAR, _FAR)
    return score_of_sums(*(log_sum(log_weights, log_cdf(side)) for side in (z, -z)))


def _spread(components: Family, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A point for each component, whether that is x, and the score of an x that it cannot hold."""
    x, inner = x[..., None], components.inner_point()
    held = components.contains(x)
    return torch.where(held, x, inner), held, torch.where(x < inner, -math.inf, math.inf)


class Mixture(Continuous):
    """Its support reaches across any gaps between those of its components."""

    def __init__(self, log_weights: Tensor, components: Continuous) -> None:
        self.log_weights, self.components, self.closed = log_weights, components, components.closed
        if components.ends is not None:
            self.ends = _least(components.ends[0]), -_least(-components.ends[1])

    def inner_point(self) -> Tensor:
        return _least(self.components.inner_point())

    def score(self, x: Tensor) -> Score:
        points, held, beyond = _spread(self.components, x)
        z, log_density, rough = self.components.score(points)
        z = mixed_score(self.log_weights, torch.where(held, z, beyond))
        rough = None if rough is None else (rough & held).any(-1) & (z.abs() > _FAR_TAIL)
        return Score(z, mixed_log_mass(self.log_weights, held, log_density), rough)

    def inverse(self, z: Tensor) -> Tensor:
        """It lies between the least and the greatest of the components' own."""
        spread = z[..., None] + torch.zeros_like(self.log_weights)
        each = self.components.within(self.components.inverse(spread))
        return self.search(z, (each.amin(-1), each.amax(-1)))


class CountMixture(Count):
    def __init__(self, log_weights: Tensor, components: Count) -> None:
        self.log_weights, self.components = log_weights, components

    def most(self) -> Tensor:
        return -_least(-self.components.most())

    def scores(self, x: Tensor) -> Scores:
        points, held, beyond = _spread(self.components, x)
        *limits, log_mass = self.components.scores(points)
        low, high = (mixed_score(self.log_weights, torch.where(held, z, beyond)) for z in limits)
        return Scores(low, high, mixed_log_mass(self.log_weights, held, log_mass))
