"""Exact draws and the mode of the truncated distribution, and the gradient of a draw."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchmnorm._runtime.derivatives import RowOperator
from torchmnorm._runtime.operator import Operator, Outputs, SymInt, doubles, operator
from torchmnorm._runtime.rows import contiguous, eigenvalue_tolerance


@dataclasses.dataclass(eq=False, repr=False)
class Boxes(Operator):
    """An operator's first field has every row."""

    lower: Tensor
    upper: Tensor
    mean: Tensor
    sigma: Tensor
    index: Tensor | None
    bits: int
    validate: bool
    names: str

    def run_on_boxes(self, kernel: str, *rest: Any) -> None:
        boxes = self.lower, self.upper, self.mean, self.sigma, contiguous(self.index)
        self.run(kernel, *boxes, eigenvalue_tolerance(self.bits, self.sigma.shape[-1]), *rest)


@operator("truncated_sample")
class TruncatedSample(Boxes):
    seeds: Tensor
    samples: SymInt

    def allocate(self) -> Outputs:
        return (doubles(self.sigma, self.lower.shape[0], self.samples, self.sigma.shape[-1]),)

    def compute(self, outputs: Outputs) -> None:
        self.run_on_boxes("sample", self.seeds.contiguous(), *outputs)


@operator("truncated_mode")
class TruncatedMode(Boxes):
    """An entry whose limit binds equals that limit. It takes no gradient."""

    def allocate(self) -> Outputs:
        return (doubles(self.sigma, *self.lower.shape),)

    def compute(self, outputs: Outputs) -> None:
        self.run_on_boxes("mode", *outputs)


@dataclasses.dataclass(eq=False, repr=False)
class _Draws:
    draws: Tensor
    seeds: Tensor


@operator("truncated_reparameterize")
class Reparameterize(Boxes, _Draws, RowOperator):
    """A copy of exact draws, one a row, whose bounded components depend on the parameters."""

    differentiable = ("lower", "upper", "mean", "sigma")

    def allocate(self) -> Outputs:
        return (doubles(self.sigma, *self.draws.shape),)

    def compute(self, outputs: Outputs) -> None:
        outputs[0].copy_(self.draws)

    def gradients(self, weight: Tensor, known: Any, outputs: Sequence[Tensor | None]) -> None:
        self.run_on_boxes("draw_gradient", self.draws, self.seeds.contiguous(), weight, *outputs)

    def formula(self, known: Any, order: int) -> Tensor:
        raise NotImplementedError(
            "rsample of a truncated normal has no second derivative in its parameters. Its mean, "
            "covariance_matrix, entropy and log_prob have"
        )

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        return Operator.vmap(self, size, batched)
