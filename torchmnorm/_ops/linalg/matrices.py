"""Operators on whole covariance matrices, which also check them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.checks import require
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles
from torchmnorm._runtime.report import raise_fault
from torchmnorm._runtime.rows import eigenvalue_tolerance, merge_leading, split_leading, symmetric


class _MatrixOperator(Operator):
    """Gives a matrix and a number for each of `sigma`."""

    differentiable = ("sigma",)

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return doubles(a.sigma, *a.sigma.shape), doubles(a.sigma, a.sigma.shape[0])

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        given = a.given.contiguous() if "given" in cls.names else None
        tolerance = eigenvalue_tolerance(a.bits, a.sigma.shape[-1])
        fault, _ = run_kernel("matrix", a.sigma, given, tolerance, *outputs)
        raise_fault(fault, a.validate, a.names, a.sigma)

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        names = [name for name in ("sigma", "given") if name in cls.names]
        return split_leading(cls.call(merge_leading(a, size, batched, *names)), size)


class Sweep(_MatrixOperator):
    """The sweep operator W on the `given` components, and the log determinant of their block.

    All the paper's derivatives of the conditional mean and covariance are dW = U dsigma U', where
    U has the columns of -W for given components, and those of the identity for the others.
    """

    schema = (
        "sweep(Tensor sigma, Tensor given, int bits, bool validate, str names) -> (Tensor, Tensor)"
    )

    @staticmethod
    def _parts(given: Tensor, swept: Tensor) -> tuple[Tensor, Tensor]:
        """U, and the inverse of the given block. A bad matrix passes no gradient on."""
        identity = torch.eye(given.shape[1], dtype=swept.dtype, device=swept.device)
        swept = torch.where(swept.isnan(), 0, swept)
        inverse = torch.where(given[:, None, :] & given[:, :, None], -swept, 0)
        return torch.where(given[:, None, :], -swept, identity), inverse

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        u, inverse = cls._parts(a.given, outputs[0])
        gradient: Any = 0 if cotangents[0] is None else symmetric(u.mT @ cotangents[0] @ u)
        if cotangents[1] is not None:
            gradient = gradient + cotangents[1][:, None, None] * inverse
        return {"sigma": gradient}

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        u, inverse = cls._parts(a.given, outputs[0])
        change = symmetric(tangents["sigma"])
        return u @ change @ u.mT, (inverse * change).sum((1, 2))


class SquareRoot(_MatrixOperator):
    """R with R R' = sigma, and 1 where sigma is singular. Elsewhere R is the Cholesky factor."""

    schema = "square_root(Tensor sigma, int bits, bool validate, str names) -> (Tensor, Tensor)"

    @staticmethod
    def _regular(a: Arguments, outputs: Outputs, change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """R and its inverse, with the identity for a matrix that has no derivative; and which of
        those are asked for one, by a `change` that is not 0."""
        root, singular = outputs
        if a.validate:
            problem = "is singular in row {row}, so the gradient of its square root does not exist"
            require(singular != 1, f"{a.names.split()[-1]} {problem}")
        regular = (singular == 0)[:, None, None]
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        root = torch.where(regular, root, identity)
        failed = ~regular & (change != 0).any((1, 2), keepdim=True)
        return root, torch.linalg.solve_triangular(root, identity, upper=False), failed

    @staticmethod
    def _lower_half(matrices: Tensor) -> Tensor:
        return 0.5 * (matrices.tril() + matrices.tril(-1))

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        if cotangents[0] is None:
            return {}
        root, inverse, failed = cls._regular(a, outputs, cotangents[0])
        middle = cls._lower_half(root.mT @ cotangents[0])
        return {"sigma": torch.where(failed, math.nan, symmetric(inverse.mT @ middle @ inverse))}

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        root, inverse, failed = cls._regular(a, outputs, tangents["sigma"])
        middle = inverse @ symmetric(tangents["sigma"]) @ inverse.mT
        return torch.where(failed, math.nan, root @ cls._lower_half(middle)), None


sweep = Sweep.register()
square_root = SquareRoot.register()
