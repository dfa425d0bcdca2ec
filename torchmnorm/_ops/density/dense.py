"""The density operator and its gradient."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmnorm._ops.linalg.matrices import sweep
from torchmnorm._ops.linalg.products import matvec
from torchmnorm._runtime.derivatives import GradientOperator, ValueOperator
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Outputs, doubles, replace
from torchmnorm._runtime.report import raise_fault
from torchmnorm._runtime.rows import TRUSTED, by_row, contiguous, eigenvalue_tolerance

# With `is_factor`, sigma holds lower Cholesky factors.
_ARGUMENTS = (
    "Tensor x, Tensor? mean, Tensor sigma, Tensor? index, bool is_factor, int bits, bool log, "
    "bool validate, str names"
)


def _run(a: Arguments, n: int, weight: Tensor | None, *outputs: Tensor | None) -> None:
    tolerance = eigenvalue_tolerance(a.bits, a.sigma.shape[-1])
    inputs = (a.x, a.mean, a.sigma, contiguous(a.index), a.is_factor, tolerance, a.log, weight)
    fault, _ = run_kernel("density", n, *inputs, *outputs)
    raise_fault(fault, a.validate, a.names, a.sigma, a.index)


class DensityGradient(GradientOperator):
    schema = (
        f"density_gradient(Tensor weight, bool[] wanted, {_ARGUMENTS}) -> (Tensor, Tensor, Tensor)"
    )
    inputs = ("x", "mean", "sigma")
    differentiable = ("weight", *inputs)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        wanted = [out if wish else None for out, wish in zip(outputs, a.wanted, strict=True)]
        _run(a, a.weight.shape[0], a.weight, None, *wanted)

    @classmethod
    def formulas(cls, a: Arguments, with_sigma: bool) -> Gradients:
        finite = ~a.x.isinf().any(1, keepdim=True)
        deviation = torch.where(finite, a.x.double(), 0) - (0 if a.mean is None else a.mean)
        sigma = a.sigma.double()
        if a.is_factor:
            identity = torch.eye(sigma.shape[-1], dtype=sigma.dtype, device=sigma.device)
            inverse = torch.linalg.solve_triangular(sigma.tril(), identity, upper=False)
            right = matvec(inverse, deviation, a.index)
            slope = matvec(inverse.mT, right, a.index)
        else:
            everything = torch.ones(sigma.shape[:2], dtype=torch.bool, device=sigma.device)
            inverse = -sweep(sigma, everything, TRUSTED, validate=False, names=a.names)[0]
            right = slope = matvec(inverse, deviation, a.index)
        scale = finite if a.log else Density.call(replace(a, validate=False))[0][:, None]
        gradients = {"x": -scale.double() * slope, "mean": scale * slope}
        if with_sigma:
            outer = slope[:, :, None] * right[:, None, :] - by_row(inverse, a.index).mT
            gradients["sigma"] = scale[..., None] * (outer.tril() if a.is_factor else 0.5 * outer)
        return gradients


class Density(ValueOperator):
    schema = f"density({_ARGUMENTS}) -> Tensor"
    differentiable = DensityGradient.inputs
    gradient = DensityGradient

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.sigma, cls.rows(a)),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        _run(a, cls.rows(a), None, outputs[0], None, None, None)


DensityGradient.register()
density = Density.register()
