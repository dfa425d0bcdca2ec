"""Any other continuous distribution as a margin, through its own `cdf` and `log_prob`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, TransformedDistribution

from torchmnorm._inputs.arguments import Reader
from torchmnorm._margins.families import Family, Scores
from torchmnorm._numerics.masks import guarded, guarded_log
from torchmnorm._numerics.roots import sinh_and_cosh
from torchmnorm._ops.special.normal import log_cdf, score_of_tail


def defines(d: Distribution, member: str) -> bool:
    """Whether `cdf` or `icdf` does more than raise. A wrapper passes them to what it wraps."""
    own = getattr(type(d), member)
    if isinstance(d, TransformedDistribution) and own is getattr(TransformedDistribution, member):
        return defines(d.base_dist, member)
    if isinstance(d, MixtureSameFamily) and member == "cdf":
        return defines(d.component_distribution, member)
    return own is not getattr(Distribution, member)


def _tensors(d: Distribution) -> Iterator[Tensor]:
    for value in d.__dict__.values():
        if isinstance(value, Distribution):
            yield from _tensors(value)
        elif isinstance(value, Tensor):
            yield value


class ByCdf(Family):
    """The distribution computes where its tensors are, and in float64 if that is the CPU."""

    def __init__(self, margin: Distribution, reader: Reader, name: str) -> None:
        self.margin = margin
        self.own = Reader()
        for tensor in _tensors(margin):
            reader.tensor(name, tensor)
            self.own.tensor(name, tensor)

    def _there(self, x: Tensor) -> Tensor:
        # A tensor without axes would take the parameters' dtype.
        x = x.expand(torch.broadcast_shapes(x.shape, self.margin.batch_shape))
        return x if self.own.away is None else self.own.result(x)

    @staticmethod
    def _here(x: Tensor) -> Tensor:
        return x if x.is_meta else x.cpu()

    def _call(self, member: str, x: Tensor) -> Tensor:
        return self._here(getattr(self.margin, member)(self._there(x)))

    def contains(self, x: Tensor) -> Tensor:
        support: Any = self.margin.support
        return self._here(support.check(self._there(x))) & x.isfinite()

    def inner_point(self) -> Tensor:
        zero = self.own.settle(torch.zeros((), dtype=torch.float64, device="cpu"))
        if defines(self.margin, "icdf"):
            return self._call("icdf", zero + 0.5).detach().double()
        return self._place(zero)[0]

    def _tail(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The smaller tail, in the dtype that `cdf` gave, and whether it is the right one."""
        below = self._call("cdf", x)
        right = below > 0.5
        return torch.where(right, 1 - below, below).clamp(min=0), right

    def scores(self, x: Tensor) -> Scores:
        """Where `cdf` has rounded to 0 or 1, the tail is taken to be that rounding error."""
        tail, right = self._tail(x)
        tail = guarded(tail == 0, tail, 0.25 * torch.finfo(tail.dtype).eps)
        z = score_of_tail(tail.double().log(), right)
        return Scores(z, z, self._call("log_prob", x).double())

    def cdf_score(self, x: Tensor) -> Tensor:
        tail, right = self._tail(x)
        spent = tail == 0
        z = score_of_tail(guarded(spent, guarded_log(tail.double()), -1), right)
        return guarded(spent, z, torch.where(right, math.inf, -math.inf))

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        if not defines(self.margin, "icdf"):
            return self._solve(z, self._place, torch.zeros_like(z))
        edge = torch.finfo(torch.float64 if self.own.away is None else self.own.dtype).eps
        return self._call("icdf", log_cdf(z).exp().clamp(edge, 1 - edge)).double()

    def _bound(self, name: str) -> Tensor | None:
        """An end of the support. A mixture's components must all hold what it is given."""
        support = self.margin.support
        inner = getattr(support, "base_constraint", support)
        bound = getattr(inner, name, None)
        if bound is None:
            return None
        bound = self.own.settle(Reader().tensor(name, bound).detach().double())
        if inner is support or bound.ndim == 0:
            return bound
        return bound.amax(-1) if name == "lower_bound" else bound.amin(-1)

    def _place(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Maps the line onto the support, and gives the slope."""
        low, high = self._bound("lower_bound"), self._bound("upper_bound")
        if low is not None and high is not None:
            share = 1 / (1 + (-u).exp())
            return low + (high - low) * share, (high - low) * share * (1 - share)
        if low is not None:
            return low + u.exp(), u.exp()
        if high is not None:
            return high - (-u).exp(), (-u).exp()
        return sinh_and_cosh(u)
