"""From tensors with any batch shape to the operators' rows: see _runtime/rows.py."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._runtime.autograd import as_tuple
from torchmnorm._runtime.derivatives import RowOperator
from torchmnorm._runtime.operator import Outputs, is_plain, needs_backward


class Layout:
    """The rows of one call: the broadcast of a stack of matrices and some vectors.

    `vectors` holds the latter as `(n, m)`, or as `(1, m)` where all rows share one.
    """

    def __init__(
        self, matrices: Tensor, *vectors: Tensor | None, batch: Sequence[int] = ()
    ) -> None:
        shapes = [vector.shape[:-1] for vector in vectors if vector is not None and vector.ndim > 1]
        stack = matrices.shape[:-2]
        if shapes or stack:
            batch = broadcast_batches(dict(enumerate([batch, stack, *shapes])))
        self.batch = tuple(batch)
        self.n = math.prod(batch)
        # Arguments that the caller left on the CPU follow the others to the meta device.
        self.meta = matrices.is_meta
        for vector in vectors:
            self.meta = self.meta or (vector is not None and vector.is_meta)
        if self.meta:
            matrices = matrices.to("meta")
        # Even a view that changes nothing costs a small call more than its kernel does.
        self.matrices = matrices.flatten(0, -3) if stack else matrices.unsqueeze(0)
        self.vectors: list[Any] = [None if v is None else self.rows(v) for v in vectors]
        self.index = None
        if stack and (count := math.prod(stack)) != 1 and count != self.n:
            places = torch.arange(count, device=matrices.device).view(stack)
            self.index = places.expand(self.batch).reshape(self.n)

    def rows(self, vector: Tensor, *, every: bool = False) -> Tensor:
        """(n, m); or (1, m) for a vector that all rows share, unless `every` row is wanted."""
        if self.meta:
            vector = vector.to("meta")
        if not every and vector.ndim == 1:
            return vector.unsqueeze(0)
        if not every and vector.ndim == 2 and len(self.batch) == 1:
            return vector
        m = vector.shape[-1]
        if not every and math.prod(vector.shape[:-1]) == 1:
            return vector.reshape(1, m)
        return vector.expand(*self.batch, m).reshape(self.n, m)

    def restore(self, rows: Tensor) -> Tensor:
        if len(self.batch) == 1:
            return rows
        return rows.unflatten(0, self.batch) if self.batch else rows.squeeze(0)


def call_on_batch(operator: RowOperator, *vectors: Tensor | None) -> Outputs:
    """Calls an operator whose inputs have any batch shape, and gives outputs of that shape.

    `vectors` are its inputs before `sigma`.
    """
    sigma = operator.sigma
    tensors, is_one_row = [sigma], sigma.ndim == 2 and operator.takes_one_row
    for vector in vectors:
        if vector is not None:
            is_one_row = is_one_row and vector.ndim == 1
            tensors.append(vector)
    if is_one_row and is_plain(*tensors):
        if needs_backward(tensors):
            return as_tuple(operator.apply_plain(*operator.values()))
        return operator.evaluate()
    layout = Layout(sigma, *vectors)
    operator.sigma, operator.index = layout.matrices, layout.index
    for name, rows in zip(operator.differentiable, layout.vectors, strict=False):
        setattr(operator, name, rows)
    return tuple([layout.restore(output) for output in operator.call()])


def stack_columns(columns: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def columns(tensor: Tensor, indices: Sequence[int], axis: int = -1) -> Tensor:
    first = indices[0]
    if list(indices) == list(range(first, first + len(indices))):
        return tensor.narrow(axis, first, len(indices))
    if len(indices) <= 8:
        # Many times faster than index_select along the last axis.
        return torch.stack([tensor.select(axis, i) for i in indices], axis)
    return tensor.index_select(axis, torch.tensor(indices, device=tensor.device))


def block(matrices: Tensor, rows: Sequence[int], others: Sequence[int]) -> Tensor:
    return columns(columns(matrices, rows, -2), others)


def pick(vectors: Tensor, chosen: Tensor) -> Tensor:
    """Entry `chosen` of each vector. The two broadcast."""
    batch = broadcast_batches({"vectors": vectors.shape[:-1], "chosen": chosen.shape})
    return vectors.expand(*batch, -1).gather(-1, chosen.expand(batch)[..., None])[..., 0]


def pick_rows(matrices: Tensor, chosen: Tensor) -> Tensor:
    """The rows `chosen`, `(..., k)`, of each matrix. The two broadcast."""
    batch = broadcast_batches({"matrices": matrices.shape[:-2], "chosen": chosen.shape[:-1]})
    index = chosen[..., None].expand(*batch, -1, matrices.shape[-1])
    return matrices.expand(*batch, -1, -1).gather(-2, index)


def some_rows(tensor: Tensor, axes: int, batch: Sequence[int], rows: slice) -> Tensor:
    """Those of the flattened batch, without expanding the rest. A row has `axes` axes."""
    stack, shape = tensor.shape[: tensor.ndim - axes], tensor.shape[tensor.ndim - axes :]
    if math.prod(stack) == 1:
        return tensor.reshape(1, *shape)
    places = torch.arange(math.prod(stack), device=tensor.device).view(stack)
    return tensor.reshape(-1, *shape)[places.expand(batch).flatten()[rows]]
