"""The normal scores of gamma and count distributions, differentiable in their parameters."""

from __future__ import annotations

import enum
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles, replace

# These mirror csrc/api/margins.h.
Kind = enum.IntEnum("Kind", "GAMMA POISSON NEGATIVE_BINOMIAL BINOMIAL", start=0)
_MAX_ORDER = 4

_INPUTS = ("count", "shape", "log_scale")
# Where the derivatives of one order's outputs lie among those of the next.
_SLOPES = {"shape": slice(None, -1), "log_scale": slice(1, None)}


def _total(terms: Iterable[Tensor]) -> Tensor:
    """The order of torch's own sum over a leading axis depends on a row's place in the batch."""
    return functools.reduce(torch.add, terms)


def aligned_for_batch(a: Arguments, names: Sequence[str], batched: set[str]) -> Arguments:
    """Gives the `batched` arguments axes of length 1, so that `vmap`'s leads when all broadcast."""
    rank = max(getattr(a, name).ndim - (name in batched) for name in names)
    aligned = {}
    for name in batched:
        tensor = getattr(a, name)
        aligned[name] = tensor[(slice(None), *[None] * (rank + 1 - tensor.ndim))]
    return replace(a, **aligned)


class MarginScores(Operator):
    """The scores of P(X < x) and P(X <= x) and the log mass at x: see csrc/math/scores.h.

    The arguments broadcast. Each output leads with an axis of `order + 1` derivatives: the j-th
    is taken j times in `log_scale`, and the other times in `shape`.
    """

    schema = (
        "margin_scores(Tensor count, Tensor shape, Tensor log_scale, int kind, int order) "
        "-> (Tensor, Tensor, Tensor)"
    )
    differentiable = tuple(_SLOPES)

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        if a.order > _MAX_ORDER:
            raise NotImplementedError(
                f"derivatives of a gamma or count margin go up to order {_MAX_ORDER}"
            )
        batch = broadcast_batches({name: getattr(a, name).shape for name in _INPUTS})
        return tuple(doubles(a.log_scale, a.order + 1, *batch) for _ in range(3))

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        columns = (getattr(a, name).expand(outputs[0].shape[1:]).reshape(-1) for name in _INPUTS)
        run_kernel("margin_scores", a.kind, *columns, a.order, *outputs)

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return ()

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        pairs = zip(cotangents, cls.call(replace(a, order=a.order + 1)), strict=True)
        used = [(cotangent, slopes) for cotangent, slopes in pairs if cotangent is not None]
        totals = {name: _total(c * slopes[_SLOPES[name]] for c, slopes in used) for name in needed}
        return {
            name: _total(total.unbind(0)).sum_to_size(getattr(a, name).shape)
            for name, total in totals.items()
        }

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        return [
            _total(tangent * slopes[_SLOPES[name]] for name, tangent in tangents.items())
            for slopes in cls.call(replace(a, order=a.order + 1))
        ]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        outputs = cls.call(aligned_for_batch(a, _INPUTS, batched))
        return tuple(output.movedim(1, 0) for output in outputs)


margin_scores = MarginScores.register()
