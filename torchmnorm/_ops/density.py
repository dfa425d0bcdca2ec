"""The normal density, for a matrix written out and for one of low rank."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._numerics.special import LOG_SQRT_2PI
from torchmnorm._ops.linalg.low_rank import Regression, unpack
from torchmnorm._ops.linalg.matrices import Sweep
from torchmnorm._ops.linalg.products import matvec
from torchmnorm._runtime.derivatives import RowOperator
from torchmnorm._runtime.operator import Outputs, operator
from torchmnorm._runtime.rows import TRUSTED, by_row, contiguous, eigenvalue_tolerance


@dataclasses.dataclass(eq=False, repr=False)
class DensityOperator(RowOperator):
    """A subclass has the fields `log`, `validate` and `names` too, and gives two methods."""

    x: Tensor
    mean: Tensor | None
    sigma: Tensor
    index: Tensor | None

    differentiable = ("x", "mean", "sigma")

    def kernel(self, n: int, weight: Tensor | None, *outputs: Tensor | None) -> None:
        """The outputs are the value and the three gradients."""
        raise NotImplementedError

    def measure(self, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's squared Mahalanobis distance, and each matrix's log determinant."""
        raise NotImplementedError

    def allocate(self) -> Outputs:
        return (self.new_values(),)

    def compute(self, outputs: Outputs) -> None:
        self.kernel(outputs[0].numel(), None, outputs[0], None, None, None)

    def gradients(self, weight: Tensor, known: Any, outputs: Sequence[Tensor | None]) -> None:
        self.kernel(weight.numel(), weight, None, *outputs)

    def formula(self, known: Any, order: int) -> Tensor:
        infinite = self.x.isinf().any(1)
        x = torch.where(infinite[:, None], 0, self.x)
        distance, log_determinant = self.measure(x if self.mean is None else x - self.mean)
        value = -0.5 * (distance + by_row(log_determinant, self.index)) - x.shape[1] * LOG_SQRT_2PI
        value = torch.where(infinite, -math.inf, value)
        return value if self.arguments()["log"] else value.exp()


@operator("density")
class Density(DensityOperator):
    is_factor: bool  # sigma holds lower Cholesky factors
    bits: int
    log: bool
    validate: bool
    names: str

    def kernel(self, n: int, weight: Tensor | None, *outputs: Tensor | None) -> None:
        tolerance = eigenvalue_tolerance(self.bits, self.sigma.shape[-1])
        rows = self.x, self.mean, self.sigma, contiguous(self.index)
        self.run("density", n, *rows, self.is_factor, tolerance, self.log, weight, *outputs)

    def measure(self, deviation: Tensor) -> tuple[Tensor, Tensor]:
        sigma = self.sigma
        if self.is_factor:
            identity = torch.eye(sigma.shape[-1], dtype=sigma.dtype, device=sigma.device)
            inverse = torch.linalg.solve_triangular(sigma.tril(), identity, upper=False)
            distance = matvec(inverse, deviation, self.index).square().sum(1)
            return distance, 2 * sigma.diagonal(0, 1, 2).log().sum(1)
        everything = torch.ones(sigma.shape[:2], dtype=torch.bool, device=sigma.device)
        swept, log_determinant = Sweep(sigma, everything, TRUSTED, False, self.names).call()
        return -(deviation * matvec(swept, deviation, self.index)).sum(1), log_determinant


@operator("low_rank_density")
class LowRankDensity(DensityOperator):
    """`sigma` is packed: see `pack`."""

    log: bool
    validate: bool
    names: str

    def kernel(self, n: int, weight: Tensor | None, *outputs: Tensor | None) -> None:
        rows = self.x, self.mean, self.sigma, contiguous(self.index)
        self.run("low_rank_density", n, *rows, self.log, weight, *outputs)

    def measure(self, deviation: Tensor) -> tuple[Tensor, Tensor]:
        regression = Regression.on(*unpack(self.sigma))
        by_rows = regression._replace(inverse_sd=by_row(regression.inverse_sd, self.index))
        distance = by_rows.solve(deviation, lambda matrices, x: matvec(matrices, x, self.index))[1]
        return distance, torch.where(regression.singular, math.nan, regression.log_determinant)
