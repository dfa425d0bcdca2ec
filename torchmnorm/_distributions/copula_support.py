"""The support of a vector whose components each have their own."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    GeneralizedPareto,
    MixtureSameFamily,
    StackTransform,
    TransformedDistribution,
    biject_to,
    constraints,
    transform_to,
)

from torchmnorm._distributions.truncated_support import AnyInterval
from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.layout import stack_columns
from torchmnorm._margins.by_cdf import owner
from torchmnorm._margins.continuous import number
from torchmnorm._margins.reading import read_margins
from torchmnorm._runtime.stored import stored_by_name


@stored_by_name
class EachComponent(constraints.Constraint):
    """torch's `constraints.stack` counts the stacked axis as an event's, and does not reduce it."""

    event_dim = 1

    def __init__(self, supports: Sequence[Any]) -> None:
        super().__init__()
        self.supports = supports
        self.is_discrete = any(support.is_discrete for support in supports)

    def check(self, value: Tensor) -> Tensor:
        pairs = zip(self.supports, value.unbind(-1), strict=True)
        return functools.reduce(torch.logical_and, (support.check(x) for support, x in pairs))

    def __repr__(self) -> str:
        return f"EachComponent({', '.join(map(repr, self.supports))})"


def support_of(margin: Distribution) -> Any:
    """torch's own is too wide for a transform and too narrow for a mixture, and for a generalised
    Pareto it has no bijection."""
    wrappers = (TransformedDistribution, MixtureSameFamily, GeneralizedPareto)
    if owner(margin, "support") not in wrappers:
        return margin.support
    reader = Reader()
    family: Any = read_margins(reader, (margin,), Checks(validate=False))[0][0]
    if family.discrete:
        return constraints.integer_interval(0, reader.result(family.most()))
    if family.ends is None:
        return constraints.real
    return AnyInterval(*(reader.result(number(end)) for end in family.ends))


def support_of_all(margins: Any, keep: Sequence[int] | None) -> Any:
    """`keep` has been applied to a tuple, and not to one margin for all the components."""
    if isinstance(margins, tuple):
        return EachComponent([support_of(d) for d in margins])
    support = copy.copy(support_of(margins))
    for name, end in vars(support).items():
        if keep and isinstance(end, Tensor) and end.ndim and end.shape[-1] > 1:
            setattr(support, name, end[..., keep])
    return constraints.independent(support, 1)


@stored_by_name
class _EachTransform(StackTransform):
    """torch's own neither broadcasts its parts nor sums their Jacobians."""

    domain = constraints.real_vector

    @constraints.dependent_property(is_discrete=False, event_dim=1)  # type: ignore[misc]
    def codomain(self) -> EachComponent:
        return EachComponent([t.codomain for t in self.transforms])

    def with_cache(self, cache_size: int = 1) -> _EachTransform:
        return _EachTransform(self.transforms, -1, cache_size)

    def _each(self, member: str, *points: Tensor) -> Tensor:
        rows = zip(self.transforms, *(x.unbind(-1) for x in points), strict=True)
        columns = [getattr(t, member)(*entries) for t, *entries in rows]
        return stack_columns(columns)

    def _call(self, x: Tensor) -> Tensor:
        return self._each("__call__", x)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._each("inv", y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        x = x.expand(self.forward_shape(x.shape))
        return self._each("log_abs_det_jacobian", x, y).sum(-1)

    def forward_shape(self, shape: Sequence[int]) -> torch.Size:
        batch = torch.broadcast_shapes(*(t.forward_shape(shape[:-1]) for t in self.transforms))
        return torch.Size((*batch, shape[-1]))

    inverse_shape = forward_shape


@biject_to.register(EachComponent)
@transform_to.register(EachComponent)
def _onto_each_component(constraint: EachComponent) -> StackTransform:
    return _EachTransform([biject_to(support) for support in constraint.supports], -1)
