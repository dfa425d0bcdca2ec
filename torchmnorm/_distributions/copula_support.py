"""The support of a vector whose components each have their own."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import StackTransform, biject_to, constraints, transform_to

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


@stored_by_name
class _EachTransform(StackTransform):
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return super().log_abs_det_jacobian(x, y).sum(-1)


@biject_to.register(EachComponent)
@transform_to.register(EachComponent)
def _onto_each_component(constraint: EachComponent) -> StackTransform:
    return _EachTransform([biject_to(support) for support in constraint.supports], -1)
