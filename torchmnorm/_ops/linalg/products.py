"""A matrix times each row, and the sum of outer products. Each is the other's derivative."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from torchmnorm._inputs.layout import Layout
from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Operator,
    Outputs,
    SymInt,
    doubles,
    operator,
)
from torchmnorm._runtime.rows import Merged, contiguous, count_rows, sum_like, total


class _Bilinear(Operator):
    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        return [total(self.changed({name: t}).call()[0] for name, t in tangents.items())]


@operator("matvec")
class MatVec(_Bilinear):
    matrices: Tensor
    right: Tensor
    index: Tensor | None

    differentiable = ("matrices", "right")

    def allocate(self) -> Outputs:
        n = count_rows(self.index, self.right, self.matrices)
        return (doubles(self.right, n, self.matrices.shape[1]),)

    def compute(self, outputs: Outputs) -> None:
        self.run("matvec", self.matrices, self.right, contiguous(self.index), outputs[0])

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        found = {}
        if "matrices" in needed:
            count = self.matrices.shape[0]
            (found["matrices"],) = OuterSum(cotangents[0], self.right, self.index, count).call()
        if "right" in needed:
            found["right"] = sum_like(
                matvec(self.matrices.mT, cotangents[0], self.index), self.right
            )
        return found

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        merged = Merged(self.arguments(), size, batched, ["matrices"])
        return (merged.split_rows(self.changed(merged.changes).call()[0]),)


@operator("outer_sum")
class OuterSum(_Bilinear):
    """`left` has every row."""

    left: Tensor
    right: Tensor
    index: Tensor | None
    count: SymInt

    differentiable = ("left", "right")

    def allocate(self) -> Outputs:
        return (doubles(self.left, self.count, self.left.shape[1], self.right.shape[1]),)

    def compute(self, outputs: Outputs) -> None:
        self.run(
            "outer_sum", len(self.left), self.left, self.right, contiguous(self.index), outputs[0]
        )

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        found = {}
        if "left" in needed:
            found["left"] = matvec(cotangents[0], self.right, self.index).expand_as(self.left)
        if "right" in needed:
            found["right"] = sum_like(matvec(cotangents[0].mT, self.left, self.index), self.right)
        return found

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        arguments = self.arguments() | {"sums": self.left.new_empty(self.count, 0, 0)}
        merged = Merged(arguments, size, batched, ["sums"], ["left", "sums"])
        (sums,) = self.changed(merged.changes | {"count": size * self.count}).call()
        return (merged.split_gradient("sums", sums),)


def matvec(matrices: Tensor, right: Tensor, index: Tensor | None) -> Tensor:
    return MatVec(matrices, right, index).call()[0]


def apply_matrix(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`matrices @ vectors`, with broadcasting, and the same bits for a row in any batch."""
    layout = Layout(matrices, vectors)
    return layout.restore(matvec(layout.matrices, layout.vectors[0], layout.index))


def copied_to_rows(vector: Tensor, batch: Sequence[int]) -> Tensor:
    """Gives each row a copy of a shared vector that takes a gradient. The sum of the rows'
    gradients is then the kernels', which unlike torch's has the same bits on any thread count."""
    if not vector.requires_grad or math.prod(vector.shape[:-1]) != 1 or math.prod(batch) == 1:
        return vector
    return apply_matrix(vector[..., None], vector.new_ones(1).expand(*batch, 1))
