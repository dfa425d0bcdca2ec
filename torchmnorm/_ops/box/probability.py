"""The box probability operator and its gradient."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchmnorm._methods.base import Curvature
from torchmnorm._ops.box.closed_form import closed_form
from torchmnorm._ops.box.differences import weighted_curvature
from torchmnorm._ops.box.kernel import ARGUMENTS, INPUTS, method_of, request_of, run_box_kernel
from torchmnorm._ops.box.smooth_ghk import smooth_ghk_gradients
from torchmnorm._runtime.derivatives import GradientOperator, ValueOperator
from torchmnorm._runtime.operator import Arguments, Gradients, Outputs, doubles


class ProbabilityGradient(GradientOperator):
    """`known` is the forward pass's result, which spares quadrature computing it again."""

    schema = (
        f"probability_gradient(Tensor weight, Tensor known, bool[] wanted, {ARGUMENTS}) "
        "-> (Tensor, Tensor, Tensor, Tensor)"
    )
    inputs = INPUTS
    extra_rows = ("weight", "known")
    differentiable = ("weight", *inputs)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        method, request, m = method_of(a), request_of(a), a.sigma.shape[-1]
        routing = method._gradient_routing(m, request)
        # Quadrature's gradient must not be divided by a simulated estimate of P.
        same_rules = routing.quadrature_limit == method._value_routing(m, request).quadrature_limit
        run_box_kernel(
            a,
            a.weight.shape[0],
            routing,
            weight=a.weight,
            known=a.known.contiguous() if same_rules else None,
            gradients=[out if wish else None for out, wish in zip(outputs, a.wanted, strict=True)],
        )

    @classmethod
    def formulas(cls, a: Arguments, with_sigma: bool) -> Gradients:
        if method_of(a)._curvature(a.sigma.shape[-1]) is Curvature.SMOOTH_GHK and not a.complement:
            return smooth_ghk_gradients(a)
        return closed_form(a, with_sigma=with_sigma)

    @classmethod
    def _hessian_times(cls, a: Arguments, directions: dict[str, Tensor], names: list[str]) -> Any:
        if method_of(a)._curvature(a.sigma.shape[-1]) is Curvature.DIFFERENCES:
            return weighted_curvature(a, directions, names)
        return super()._hessian_times(a, directions, names)


class Probability(ValueOperator):
    """Gives the value and its error bound, which is empty unless `error` asks for it."""

    schema = f"probability({ARGUMENTS}) -> (Tensor, Tensor)"
    differentiable = INPUTS
    gradient = ProbabilityGradient

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        n = cls.rows(a)
        return doubles(a.sigma, n), doubles(a.sigma, n if a.error else 0)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        value, error = outputs
        routing = method_of(a)._value_routing(a.sigma.shape[-1], request_of(a))
        run_box_kernel(a, value.shape[0], routing, values=(value, error if a.error else None))


ProbabilityGradient.register()
Probability.register()
