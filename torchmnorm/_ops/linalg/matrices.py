"""Operators on whole covariance matrices, which also check them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.checks import require
from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Operator,
    Outputs,
    doubles,
    operator,
)
from torchmnorm._runtime.report import rounding_advice
from torchmnorm._runtime.rows import eigenvalue_tolerance, symmetric


class _MatrixOperator(Operator):
    """Gives a matrix and a number for each of `sigma`."""

    differentiable = ("sigma",)
    sigma: Tensor
    bits: int

    def allocate(self) -> Outputs:
        return doubles(self.sigma, *self.sigma.shape), doubles(self.sigma, self.sigma.shape[0])

    def _run(self, given: Tensor | None, outputs: Outputs) -> None:
        tolerance = eigenvalue_tolerance(self.bits, self.sigma.shape[-1])
        self.run("matrix", self.sigma, given, tolerance, *outputs)

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        tensors = {name: x for name, x in self.arguments().items() if isinstance(x, Tensor)}
        leading = {k: x if k in batched else x.expand(size, *x.shape) for k, x in tensors.items()}
        outputs = self.changed({name: x.flatten(0, 1) for name, x in leading.items()}).call()
        return tuple(out.unflatten(0, leading["sigma"].shape[:2]) for out in outputs)


@operator("sweep", outputs=2)
class Sweep(_MatrixOperator):
    """The sweep operator W on the `given` components, and the log determinant of their block.

    All the paper's derivatives of the conditional mean and covariance are dW = U dsigma U', where
    U has the columns of -W for given components, and those of the identity for the others.
    """

    sigma: Tensor
    given: Tensor
    bits: int
    validate: bool
    names: str

    def compute(self, outputs: Outputs) -> None:
        self._run(self.given.contiguous(), outputs)

    @staticmethod
    def _parts(given: Tensor, swept: Tensor) -> tuple[Tensor, Tensor]:
        """U, and the inverse of the given block. A bad matrix passes no gradient on."""
        identity = torch.eye(given.shape[1], dtype=swept.dtype, device=swept.device)
        swept = torch.where(swept.isnan(), 0, swept)
        inverse = torch.where(given[:, None, :] & given[:, :, None], -swept, 0)
        return torch.where(given[:, None, :], -swept, identity), inverse

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        u, inverse = self._parts(self.given, saved[0])
        gradient: Any = 0 if cotangents[0] is None else symmetric(u.mT @ cotangents[0] @ u)
        if cotangents[1] is not None:
            gradient = gradient + cotangents[1][:, None, None] * inverse
        return {"sigma": gradient}

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        u, inverse = self._parts(self.given, outputs[0])
        change = symmetric(tangents["sigma"])
        return u @ change @ u.mT, (inverse * change).sum((1, 2))


@operator("square_root", outputs=2)
class SquareRoot(_MatrixOperator):
    """R with R R' = sigma, and 1 where sigma is singular. Elsewhere R is the Cholesky factor."""

    sigma: Tensor
    bits: int
    validate: bool
    names: str

    def compute(self, outputs: Outputs) -> None:
        self._run(None, outputs)

    def _regular(self, outputs: Outputs, change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """R and its inverse, with the identity for a matrix that has no derivative; and which of
        those are asked for one, by a `change` that is not 0."""
        root, singular = outputs
        if self.validate:
            problem = "is singular in row {row}, so the gradient of its square root does not exist"
            require(
                singular != 1, f"{self.names.split()[-1]} {problem}{rounding_advice(self.bits)}"
            )
        regular = (singular == 0)[:, None, None]
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        root = torch.where(regular, root, identity)
        failed = ~regular & (change != 0).any((1, 2), keepdim=True)
        return root, torch.linalg.solve_triangular(root, identity, upper=False), failed

    @staticmethod
    def _lower_half(matrices: Tensor) -> Tensor:
        return 0.5 * (matrices.tril() + matrices.tril(-1))

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        if cotangents[0] is None:
            return {}
        root, inverse, failed = self._regular(saved, cotangents[0])
        middle = self._lower_half(root.mT @ cotangents[0])
        return {"sigma": torch.where(failed, math.nan, symmetric(inverse.mT @ middle @ inverse))}

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        root, inverse, failed = self._regular(outputs, tangents["sigma"])
        middle = inverse @ symmetric(tangents["sigma"]) @ inverse.mT
        return torch.where(failed, math.nan, root @ self._lower_half(middle)), None
