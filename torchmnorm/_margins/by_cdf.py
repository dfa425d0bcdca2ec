"""Distributions and transforms that are not torch's own, through their own members."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, Transform, TransformedDistribution

from torchmnorm._inputs.arguments import Reader
from torchmnorm._margins.continuous import Continuous, Score, number
from torchmnorm._margins.maps import Map
from torchmnorm._numerics.masks import guarded
from torchmnorm._numerics.roots import Ends, onto_interval
from torchmnorm._ops.special.normal import log_cdf, score_of_tail

_ROUGH_TAIL = 4000  # in steps of a cdf near 1: below this, a score is off by over 3e-5


def owner(d: Any, member: str) -> type:
    """The class that defines a member."""
    return next(kind for kind in type(d).__mro__ if member in kind.__dict__)


def has_sign(transform: Transform) -> bool:
    try:
        return transform.sign is not None
    except NotImplementedError:
        return False


def defines(d: Any, member: str) -> bool:
    """Whether `cdf` or `icdf` does more than raise. A wrapper passes them to what it wraps."""
    kind = owner(d, member)
    if kind is TransformedDistribution:
        return defines(d.base_dist, member) and all(has_sign(t) for t in d.transforms)
    if kind is MixtureSameFamily:
        return defines(d.component_distribution, member)
    return kind is not Distribution


def _tensors(value: Any, depth: int = 8) -> Iterator[Tensor]:
    """A transform and its inverse hold each other, hence the depth."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (Distribution, Transform, list)) and depth:
        for item in value if isinstance(value, list) else value.__dict__.values():
            yield from _tensors(item, depth - 1)


class Caller:
    """An object computes where its tensors are, and in float64 if that is the CPU."""

    def __init__(self, value: Any, batch: Sequence[int], reader: Reader, name: str) -> None:
        self.own, self.batch = Reader(), batch
        for tensor in _tensors(value):
            reader.tensor(name, tensor)
            self.own.tensor(name, tensor)

    def __call__(self, function: Callable[..., Tensor], *points: Tensor) -> Tensor:
        # A tensor without axes would take the parameters' dtype.
        spread = (x.expand(torch.broadcast_shapes(x.shape, self.batch)) for x in points)
        result = function(*(x if self.own.away is None else self.own.result(x) for x in spread))
        return result if result.is_meta else result.cpu()

    def ends(self, constraint: Any) -> Ends | None:
        if not (hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")):
            return None
        low, high = (
            self.own.settle(Reader().tensor(name, getattr(constraint, name, end)).double())
            for name, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        return low, high


class ByTransform(Map):
    lossy = True

    def __init__(self, transform: Transform, reader: Reader, name: str) -> None:
        self.transform = transform
        self.call = Caller(transform, transform.forward_shape(()), reader, name)
        self.domain = self.call.ends(transform.domain)
        self.image = self.call.ends(transform.codomain)
        self.sign = Reader().tensor(name, transform.sign).detach().double()

    def forth(self, u: Tensor) -> Tensor:
        return self.call(self.transform, u).double()

    def back(self, x: Tensor) -> Tensor:
        return self.call(self.transform.inv, x).double()

    def log_slope(self, u: Tensor, x: Tensor) -> Tensor:
        return self.call(self.transform.log_abs_det_jacobian, u, x).double()


class ByCdf(Continuous):
    def __init__(self, margin: Distribution, reader: Reader, name: str) -> None:
        self.margin, self.call = margin, Caller(margin, margin.batch_shape, reader, name)
        support: Any = margin.support
        self.ends = self.call.ends(support)
        if self.ends is not None:
            self.closed = not isinstance(support, torch.distributions.constraints.greater_than)
        # A parent's icdf does not invert a subclass's cdf.
        is_current = issubclass(owner(margin, "icdf"), owner(margin, "cdf"))
        self.has_icdf = is_current and defines(margin, "icdf")

    def inner_point(self) -> Tensor:
        zero = self.call.own.settle(number(0))
        if self.has_icdf:
            return self.inverse(zero).detach()
        return onto_interval(zero, *map(number, self.ends))[0].detach() if self.ends else zero

    def score(self, x: Tensor) -> Score:
        below = self.call(self.margin.cdf, x)
        right = below > 0.5
        tail = torch.where(right, 1 - below, below).clamp(min=0)
        # A tail that is a difference of numbers near 1 is a whole number of their steps.
        steps, spent = tail.detach().double() * (4 / torch.finfo(tail.dtype).eps), tail == 0
        rough = (steps < _ROUGH_TAIL) & (steps.frac() == 0)
        z = score_of_tail(guarded(spent, tail.double(), 0.5).log(), right)
        z = guarded(spent, z, torch.where(right, math.inf, -math.inf))
        return Score(z, self.call(self.margin.log_prob, x).double(), rough)

    def inverse(self, z: Tensor) -> Tensor:
        if not self.has_icdf:
            return super().inverse(z)
        own = self.call.own
        edge = torch.finfo(torch.float64 if own.away is None else own.dtype).eps
        return self.call(self.margin.icdf, log_cdf(z).exp().clamp(edge, 1 - edge)).double()
