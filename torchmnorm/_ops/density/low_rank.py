"""The density operator for a low-rank covariance, whose `sigma` is packed: see `pack`."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._ops.linalg.low_rank import Regression, noise_sd, pack, product, unpack
from torchmnorm._runtime.derivatives import GradientOperator, ValueOperator
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Outputs, doubles, replace
from torchmnorm._runtime.report import Fault, raise_fault
from torchmnorm._runtime.rows import by_row, contiguous

_ARGUMENTS = (
    "Tensor x, Tensor? mean, Tensor sigma, Tensor? index, bool log, bool validate, str names"
)
NOT_POSITIVE = "cov_diag of {sigma} must be positive, and is not in row {row}"


def raise_low_rank_fault(code: int, a: Arguments, limits: Sequence[Tensor | None] = ()) -> None:
    """As `raise_fault`."""
    if code < 0 or code % 256 != Fault.INDEFINITE:
        raise_fault(code, a.validate, a.names, a.sigma, a.index, limits)
    elif a.validate:
        raise ValueError(NOT_POSITIVE.format(sigma=a.names.split()[-1], row=code // 256))


def _run(a: Arguments, n: int, weight: Tensor | None, *outputs: Tensor | None) -> None:
    inputs = (a.x, a.mean, a.sigma, contiguous(a.index), a.log, weight)
    raise_low_rank_fault(run_kernel("low_rank_density", n, *inputs, *outputs)[0], a)


class LowRankDensityGradient(GradientOperator):
    schema = (
        f"low_rank_density_gradient(Tensor weight, bool[] wanted, {_ARGUMENTS}) "
        "-> (Tensor, Tensor, Tensor)"
    )
    inputs = ("x", "mean", "sigma")
    differentiable = ("weight", *inputs)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        wanted = [out if wish else None for out, wish in zip(outputs, a.wanted, strict=True)]
        _run(a, a.weight.shape[0], a.weight, None, *wanted)

    @classmethod
    def formulas(cls, a: Arguments, with_sigma: bool) -> Gradients:
        """Those at the top of csrc/lowrank/density.cpp."""
        finite = ~a.x.isinf().any(1, keepdim=True)
        deviation = torch.where(finite, a.x.double(), 0) - (0 if a.mean is None else a.mean)
        factor, diag = unpack(by_row(a.sigma, a.index))
        sd = noise_sd(factor, diag)
        regression = Regression.on(factor / sd[..., None])
        z, noise = regression.solve(deviation / sd)
        score = noise / sd
        scale = finite if a.log else LowRankDensity.call(replace(a, validate=False))[0][:, None]
        scores = {"x": -scale.double() * score, "mean": scale * score}
        if with_sigma:
            solved = product(regression.basis, regression.root.mT) / sd[..., None]
            precisions = (1 - regression.basis.square().sum(-1)) / sd.square()
            for_factor = score[:, :, None] * z[:, None, :] - solved
            scores["sigma"] = scale[..., None] * pack(for_factor, 0.5 * (score**2 - precisions))
        return scores


class LowRankDensity(ValueOperator):
    schema = f"low_rank_density({_ARGUMENTS}) -> Tensor"
    differentiable = LowRankDensityGradient.inputs
    gradient = LowRankDensityGradient

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.sigma, cls.rows(a)),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        _run(a, cls.rows(a), None, outputs[0], None, None, None)


LowRankDensityGradient.register()
low_rank_density = LowRankDensity.register()
