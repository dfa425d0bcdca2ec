"""A matrix times each row, and the sum of outer products. Each is the other's derivative."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles, replace
from torchmnorm._runtime.rows import Merged, contiguous, count_rows, sum_like


class _Bilinear(Operator):
    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        return [sum(cls.call(replace(a, **{name: t}))[0] for name, t in tangents.items())]


class MatVec(_Bilinear):
    schema = "matvec(Tensor matrices, Tensor right, Tensor? index) -> Tensor"
    differentiable = ("matrices", "right")

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        n = count_rows(a.right, a.matrices) if a.index is None else a.index.shape[0]
        return (doubles(a.right, n, a.matrices.shape[1]),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        run_kernel("matvec", a.matrices, a.right, contiguous(a.index), outputs[0])

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        found = {}
        if "matrices" in needed:
            found["matrices"] = outer_sum(cotangents[0], a.right, a.index, a.matrices.shape[0])
        if "right" in needed:
            found["right"] = sum_like(matvec(a.matrices.mT, cotangents[0], a.index), a.right)
        return found

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        merged = Merged(a, size, batched, ["right"], "matrices")
        return (merged.split_rows(cls.call(merged.arguments)[0]),)


class OuterSum(_Bilinear):
    """`left` has every row."""

    schema = "outer_sum(Tensor left, Tensor right, Tensor? index, SymInt count) -> Tensor"
    differentiable = ("left", "right")

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.left, a.count, a.left.shape[1], a.right.shape[1]),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        run_kernel("outer_sum", len(a.left), a.left, a.right, contiguous(a.index), outputs[0])

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        found = {}
        if "left" in needed:
            found["left"] = matvec(cotangents[0], a.right, a.index).expand_as(a.left)
        if "right" in needed:
            found["right"] = sum_like(matvec(cotangents[0].mT, a.left, a.index), a.right)
        return found

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        a = replace(a, sums=a.left.new_empty(a.count, 0, 0))
        merged = Merged(a, size, batched, ["left", "right"], "sums", ["left", "sums"])
        sums = cls.call(replace(merged.arguments, count=size * a.count))[0]
        return (merged.split_gradient("sums", sums),)


matvec = MatVec.register()
outer_sum = OuterSum.register()
