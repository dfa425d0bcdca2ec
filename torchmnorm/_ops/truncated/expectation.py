"""Expectations of polynomials under a truncated normal, with derivatives of the same kind.

Let v = (1, x - origin), with zeros for the free components, and let the density on the box be
proportional to exp(v' natural v). The operator gives

    products = E[v v' (v' F_1 v) ... (v' F_r v)]    for the r `forms` F, and
    log_volume = log of the integral of exp(v' natural v).

As in any exponential family, a derivative in `natural` is a covariance with one more form. So no
derivative is a difference of log P's derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.truncated.draws import BOXES, TruncatedOperator, run_and_warn
from torchmnorm._runtime import sobol
from torchmnorm._runtime.operator import Arguments, Gradients, Outputs, doubles, replace

_MOST_FORMS = 4  # mirrors kMaxQuadraticForms in the kernels' interface
_INACCURATE = (
    "the truncated moments or their gradients are less accurate than usual in {count} of {rows} "
    "rows. If the covariance is nearly singular, add a multiple of the identity; above five "
    "bounded components, method=GHK(n_sim=2**18) takes more draws"
)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((1, 2), keepdim=True)


class TruncatedExpectation(TruncatedOperator):
    """The kernel reads the distribution from the boxes. `natural`, which must describe the same
    one and have 0 in its corner, only receives the derivatives.

    With `pathwise`, simulated products with one form come from the derivative of the estimate of
    that form's mean. That suits a cotangent, and not a tangent.
    """

    schema = (
        f"truncated_expectation(Tensor natural, Tensor forms, Tensor origin, {BOXES}, int draws, "
        "int seed, bool pathwise) -> (Tensor, Tensor)"
    )
    differentiable = ("natural", "forms")

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        if a.forms.shape[1] > _MOST_FORMS:
            raise ValueError(f"truncated moments have derivatives up to order {_MOST_FORMS}")
        return doubles(a.sigma, *a.natural.shape), doubles(a.sigma, a.natural.shape[0])

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        points = a.draws, sobol.directions(a.sigma.shape[-1], a.seed)
        inputs = a.origin, a.forms.contiguous(), a.pathwise, *points
        run_and_warn("expectation", a, len(a.natural), _INACCURATE, *inputs, *outputs)

    @classmethod
    def _with_forms(cls, a: Arguments, forms: Sequence[Tensor]) -> Tensor:
        return cls.call(replace(a, forms=torch.stack(list(forms), 1) if forms else a.forms[:, :0]))[
            0
        ]

    @classmethod
    def _exchanged(cls, a: Arguments, place: int, form: Tensor) -> Tensor:
        forms = a.forms.unbind(1)
        return cls._with_forms(a, [*forms[:place], form, *forms[place + 1 :]])

    @classmethod
    def _plain(cls, a: Arguments, outputs: Outputs) -> Tensor:
        """E[v v']."""
        return outputs[0] if a.forms.shape[1] == 0 else cls._with_forms(a, [])

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        form, by_volume = cotangents
        found = {}
        if "natural" in needed:
            weight = 0 if by_volume is None else by_volume[:, None, None]
            joint: Any = 0
            if form is not None:
                joint = cls._with_forms(replace(a, pathwise=True), [*a.forms.unbind(1), form])
                weight = weight - _inner(form, outputs[0])
            found["natural"] = joint + weight * cls._plain(a, outputs)
        if "forms" in needed and form is not None and a.forms.shape[1] > 0:
            places = range(a.forms.shape[1])
            found["forms"] = torch.stack([cls._exchanged(a, place, form) for place in places], 1)
        return found

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        parts, log_volume = [], None
        if "forms" in tangents:
            parts = [cls._exchanged(a, *each) for each in enumerate(tangents["forms"].unbind(1))]
        if "natural" in tangents:
            expected = _inner(tangents["natural"], cls._plain(a, outputs))
            forms = [*a.forms.unbind(1), tangents["natural"]]
            joint = cls._with_forms(replace(a, pathwise=False), forms)
            parts.append(joint - expected * outputs[0])
            log_volume = expected[:, 0, 0]
        return sum(parts) if parts else None, log_volume


truncated_expectation = TruncatedExpectation.register()
