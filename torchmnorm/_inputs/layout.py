"""From tensors with any batch shape to the operators' rows: see _plumbing/rows.py."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._ops.linalg.products import matvec


class Layout:
    """The rows of one call: the broadcast of a stack of matrices and some vectors."""

    def __init__(
        self, matrices: Tensor, *vectors: Tensor | None, batch: Sequence[int] = ()
    ) -> None:
        stack = matrices.shape[:-2]
        shapes = {"batch": batch, "sigma": stack}
        # Arguments that the caller left on the CPU follow the others to the meta device.
        self.meta = matrices.is_meta
        for place, vector in enumerate(vectors):
            if vector is not None:
                shapes[str(place)] = vector.shape[:-1]
                self.meta = self.meta or vector.is_meta
        self.batch = broadcast_batches(shapes)
        self.n = math.prod(self.batch)
        count, matrices = math.prod(stack), self._placed(matrices)
        # Even a view that changes nothing costs a small call more than its kernel does.
        self.matrices = (
            matrices if len(stack) == 1 else matrices.reshape(count, *matrices.shape[-2:])
        )
        self.index = None
        if count != 1 and count != self.n:
            places = torch.arange(count, device=matrices.device).view(stack)
            self.index = places.expand(self.batch).reshape(self.n)

    def _placed(self, tensor: Tensor) -> Tensor:
        return tensor.to("meta") if self.meta else tensor

    def rows(self, vector: Tensor, *, every: bool = False) -> Tensor:
        """(n, m); or (1, m) for a vector that all rows share, unless `every` row is wanted."""
        vector, m = self._placed(vector), vector.shape[-1]
        if not every and vector.ndim == 2 and len(self.batch) == 1:
            return vector
        if not every and math.prod(vector.shape[:-1]) == 1:
            return vector.reshape(1, m)
        return vector.expand(*self.batch, m).reshape(self.n, m)

    def optional(self, vector: Tensor | None) -> Tensor | None:
        return None if vector is None else self.rows(vector)

    def restore(self, rows: Tensor) -> Tensor:
        return rows if len(self.batch) == 1 else rows.reshape((*self.batch, *rows.shape[1:]))


def apply_matrix(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`matrices @ vectors`, with broadcasting, and the same bits for a row in any batch."""
    layout = Layout(matrices, vectors)
    return layout.restore(matvec(layout.matrices, layout.rows(vectors), layout.index))


def copied_to_rows(vector: Tensor, batch: Sequence[int]) -> Tensor:
    """Gives each row a copy of a shared vector that takes a gradient. The sum of the rows'
    gradients is then the kernels', which unlike torch's has the same bits on any thread count."""
    if not vector.requires_grad or math.prod(vector.shape[:-1]) != 1 or math.prod(batch) == 1:
        return vector
    return apply_matrix(vector[..., None], vector.new_ones(1).expand(*batch, 1))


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
