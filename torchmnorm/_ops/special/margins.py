"""The normal scores of gamma, beta and count distributions, differentiable in their parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._runtime.extension import kernel_enum
from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Operator,
    Outputs,
    doubles,
    operator,
)
from torchmnorm._runtime.rows import total

Kind = kernel_enum("MarginKind")
_MAX_ORDER = 4  # as in csrc/api/special.h

_INPUTS = ("count", "shape", "log_scale")
# Where the derivatives of one order's outputs lie among those of the next.
_SLOPES = {"shape": slice(None, -1), "log_scale": slice(1, None)}


def aligned_for_batch(call: Operator, names: Sequence[str], batched: set[str]) -> Operator:
    """Gives the `batched` arguments axes of length 1, so that `vmap`'s leads when all broadcast."""
    rank = max(getattr(call, name).ndim - (name in batched) for name in names)
    aligned = {}
    for name in batched:
        tensor = getattr(call, name)
        aligned[name] = tensor[(slice(None), *[None] * (rank + 1 - tensor.ndim))]
    return call.changed(aligned)


@operator("margin_scores", outputs=3)
class MarginScores(Operator):
    """The scores of P(X < x) and P(X <= x) and the log mass at x: see csrc/math/scores.h.

    The arguments broadcast. Each output leads with an axis of `order + 1` derivatives: the j-th
    is taken j times in `log_scale`, and the other times in `shape`.
    """

    count: Tensor
    shape: Tensor
    log_scale: Tensor
    kind: int
    order: int

    differentiable = tuple(_SLOPES)

    def allocate(self) -> Outputs:
        if self.order > _MAX_ORDER:
            raise NotImplementedError(
                f"derivatives of a gamma, beta or count margin go up to order {_MAX_ORDER}"
            )
        batch = broadcast_batches({name: getattr(self, name).shape for name in _INPUTS})
        return tuple(doubles(self.log_scale, self.order + 1, *batch) for _ in range(3))

    def compute(self, outputs: Outputs) -> None:
        columns = (getattr(self, name).expand(outputs[0].shape[1:]).reshape(-1) for name in _INPUTS)
        self.run("margin_scores", self.kind, *columns, self.order, *outputs)

    def _next_order(self) -> Outputs:
        return dataclasses.replace(self, order=self.order + 1).call()

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        pairs = zip(cotangents, self._next_order(), strict=True)
        used = [(cotangent, slopes) for cotangent, slopes in pairs if cotangent is not None]
        totals = {name: total(c * slopes[_SLOPES[name]] for c, slopes in used) for name in needed}
        return {
            name: total(each.unbind(0)).sum_to_size(getattr(self, name).shape)
            for name, each in totals.items()
        }

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        return [
            total(tangent * slopes[_SLOPES[name]] for name, tangent in tangents.items())
            for slopes in self._next_order()
        ]

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        outputs = aligned_for_batch(self, _INPUTS, batched).call()
        return tuple(output.movedim(1, 0) for output in outputs)


def margin_scores(
    count: Tensor, shape: Tensor, log_scale: Tensor, kind: int, order: int
) -> Outputs:
    return MarginScores(count, shape, log_scale, kind, order).call()
