"""A normal model confined to a box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._methods import BoxMethod
from torchmnorm._models.base import Model
from torchmnorm._models.normal import Normal
from torchmnorm._models.truncated import draws, moments
from torchmnorm._models.truncated.confined import Confined
from torchmnorm._numerics.masks import nan_entries, with_nan
from torchmnorm._runtime.operator import is_plain, needs_backward
from torchmnorm._runtime.report import SWAPPED
from torchmnorm._runtime.rows import DOUBLE_BITS
from torchmnorm._structures import BoxRequest
from torchmnorm._structures.dense import Dense

_SHARE = math.sqrt(0.5)  # of a tolerance, for each of two independent errors


def _within(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return torch.where(x <= lower, lower.double(), torch.where(x >= upper, upper.double(), x))


class Truncated(Model):
    """`single` says that its moments will be rounded to float32."""

    def __init__(
        self, normal: Normal, lower: Tensor, upper: Tensor, method: BoxMethod, single: bool = False
    ) -> None:
        self.normal = normal
        self.matrix = normal.matrix
        self.lower = lower
        self.upper = upper
        self.method = method
        self.single = single

    @property
    def batch(self) -> tuple[int, ...]:
        limits = {"lower": self.lower.shape[:-1], "upper": self.upper.shape[:-1]}
        return broadcast_batches({"loc and the matrix": self.normal.batch, **limits})

    def check(self) -> None:
        self.normal.check_loc()
        self.matrix.check_regular("cannot be truncated")
        message = "lower must be below upper, and neither NaN; see row {row}"
        self.checks.require((self.lower < self.upper).all(-1), message)

    def _log_mass(self) -> Tensor:
        return self.normal.box(self.lower, self.upper, BoxRequest(self.method))[0]

    def density(
        self, x: Tensor, *, log: bool, name: str = "x", dtype: torch.dtype | None = None
    ) -> Tensor:
        """A point on a limit stays inside when both are rounded to the `dtype` that it came in."""
        log_mass = self._log_mass()
        inside, dtype = self.normal.density(x, log=True, name=name) - log_mass, dtype or x.dtype
        outside = ((x < self.lower.to(dtype)) | (x > self.upper.to(dtype))).any(-1)
        value = torch.where(outside & ~inside.isnan(), -math.inf, inside)
        return value if log else value.exp()

    def box(
        self, lower: Tensor | None, upper: Tensor | None, request: BoxRequest
    ) -> tuple[Tensor, Any]:
        """The probability of the box's overlap with the support, over the support's."""
        support = self.lower, self.upper
        lower = torch.full_like(self.lower, -math.inf) if lower is None else lower
        upper = torch.full_like(self.upper, math.inf) if upper is None else upper
        is_reversed = lower > upper
        self.checks.require(~is_reversed.any(-1), SWAPPED)
        part = (
            torch.where(is_reversed, math.nan, _within(lower, *support)),
            _within(upper, *support),
        )
        if request.complement:
            log_p = _log_outside(self.normal, support, part, self.method)
        else:
            log_p = self.normal.box(*part, BoxRequest(self.method, name=request.name))[0]
        log_share = (log_p - self._log_mass()).clamp(max=0)
        return log_share if request.log else log_share.exp(), None

    def confined(self) -> Confined:
        return Confined(self.normal, self.lower, self.upper)

    def expansion(self) -> moments.Expansion:
        return moments.Expansion(self.confined()).integrate(self.method, single=self.single)

    def draw(
        self,
        reader: Reader,
        shape: Sequence[int],
        batch: Sequence[int],
        generator: torch.Generator | None = None,
    ) -> Tensor:
        tensors = [self.lower, self.upper, self.normal.mean(), *self.matrix.tensors().values()]
        if is_plain(*tensors) and not needs_backward(tensors):
            return self.detached_draw(reader, shape, batch)
        return draws.rsample(self.confined(), shape, batch)

    def detached_draw(self, reader: Reader, shape: Sequence[int], batch: Sequence[int]) -> Tensor:
        """The same draws, for less."""
        return draws.sample(self.confined(), shape, batch)

    def mode(self) -> Tensor:
        return moments.mode(self.confined())

    def _components(self) -> Truncated | None:
        """Independent components as one more batch axis, which spares writing their matrix out."""
        variances = self.matrix.independent_variances()
        if variances is None:
            return None
        if self.checks.validate:
            self.check()  # its messages count this model's rows
        matrix = Dense(variances[..., None, None], DOUBLE_BITS, self.checks)
        normal = Normal(self.normal.mean()[..., None], matrix)
        return Truncated(normal, self.lower[..., None], self.upper[..., None], self.method)

    def _whole_rows(self, by_component: Tensor) -> Tensor:
        """One bad component spoils its row."""
        bad = nan_entries(by_component, self.checks)
        return with_nan(by_component, bad, axes=1, result_axes=1)

    def _own_moments(self) -> tuple[Tensor, ...] | None:
        return self.matrix.truncated_moments(self.lower, self.upper, self.normal.mean())

    def mean(self) -> Tensor:
        if (parts := self._components()) is not None:
            return self._whole_rows(parts.mean()[..., 0])
        found = self._own_moments()
        return self.expansion().mean() if found is None else found[0]

    def variances(self) -> Tensor:
        if (parts := self._components()) is not None:
            return self._whole_rows(parts.variances()[..., 0])
        found = self._own_moments()
        return super().variances() if found is None else found[1]

    def covariance(self) -> Tensor:
        return self.expansion().covariance()

    def entropy(self) -> Tensor:
        if (parts := self._components()) is not None:
            return self._whole_rows(parts.entropy()).sum(-1)
        own = moments.Expansion(self.confined())
        own.integrate(self.method, single=self.single, watch=lambda: -own.natural())
        return own.cross_entropy(own)

    def divergence(self, other: Truncated) -> Tensor:
        """Kullback and Leibler's, from the other's density continued beyond its box."""
        parts, other_parts = self._components(), other._components()
        if parts is not None and other_parts is not None:
            return self._whole_rows(parts.divergence(other_parts)).sum(-1)
        own, theirs = moments.Expansion(self.confined()), moments.Expansion(other.confined())

        def log_ratio() -> Tensor:
            return own.natural_of(theirs) - own.natural()

        own.integrate(self.method, single=self.single, watch=log_ratio, share=_SHARE)
        theirs.integrate(other.method, single=other.single, watch=theirs.zero_form, share=_SHARE)
        return theirs.cross_entropy(own) - own.cross_entropy(own)


def _log_outside(
    model: Normal, box: tuple[Tensor, Tensor], part: tuple[Tensor, Tensor], method: BoxMethod
) -> Tensor:
    """The rest of the box is the disjoint boxes in which component j is the first to leave the
    part, downwards or upwards. Their sum keeps the digits that a difference would lose."""
    low, high, inner_low, inner_high, _ = torch.broadcast_tensors(
        *box, *part, part[0].new_empty((*model.batch, 1))
    )
    places = torch.arange(model.size, device=low.device)
    first = places.view(-1, *[1] * low.ndim)

    def pieces(before: Tensor, down: Tensor, up: Tensor, after: Tensor) -> Tensor:
        others = torch.where(places < first, before, after)
        return torch.cat([torch.where(places == first, side, others) for side in (down, up)])

    lower, upper = (
        pieces(inner_low, low, inner_high, low),
        pieces(inner_high, inner_low, high, high),
    )
    terms = model.box(lower, upper, BoxRequest(method))[0].movedim(0, -1).contiguous()
    # Neither an empty sum nor a bad row may send NaN back through the sum.
    top = terms.detach().amax(-1)
    total = torch.where(top.isfinite()[..., None], terms, 0).logsumexp(-1)
    return torch.where(top.isfinite(), total, top)
