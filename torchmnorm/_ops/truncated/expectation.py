"""Expectations of polynomials under a truncated normal, with derivatives of the same kind.

Let v = (1, x - origin), with zeros for the free components, and let the density on the box be
proportional to exp(v' natural v). The operator gives

    products = E[v v' (v' F_1 v) ... (v' F_r v)]    for the r `forms` F, and
    log_volume = log of the integral of exp(v' natural v).

As in any exponential family, a derivative in `natural` is a covariance with one more form. So no
derivative is a difference of log P's derivatives.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.truncated.draws import Boxes
from torchmnorm._runtime import sobol
from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Outputs,
    doubles,
    operator,
)
from torchmnorm._runtime.rows import total

_MOST_FORMS = 4  # mirrors kMaxQuadraticForms in the kernels' interface


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((1, 2), keepdim=True)


@dataclasses.dataclass(eq=False, repr=False)
class _Polynomial:
    natural: Tensor
    forms: Tensor
    origin: Tensor


@operator("truncated_products", outputs=2)
class TruncatedExpectation(Boxes, _Polynomial):
    """The kernel reads the distribution from the boxes. `natural`, which must describe the same
    one and have 0 in its corner, only receives the derivatives.

    `pathwise` says that a single form is a cotangent, and not a tangent. The noise of draws is
    judged accordingly.

    `rtol` sets the accuracy of the moments, which at 0 is the manual's. `single` says that the
    result will be rounded to float32. With `apart`, independent blocks are integrated apart, and EP
    may serve.
    """

    draws: int
    seed: int
    pathwise: bool
    rtol: float
    single: bool
    apart: bool

    differentiable = ("natural", "forms")

    def allocate(self) -> Outputs:
        if self.forms.shape[1] > _MOST_FORMS:
            raise ValueError(f"truncated moments have derivatives up to order {_MOST_FORMS}")
        return doubles(self.sigma, *self.natural.shape), doubles(self.sigma, self.natural.shape[0])

    def _watched(self) -> Tensor | None:
        return None

    def compute(self, outputs: Outputs) -> None:
        points = self.draws, sobol.directions(self.sigma.shape[-1], self.seed)
        inputs = self.origin, self.forms.contiguous(), self.pathwise, *points
        goal = self.rtol, self.single, self.apart, self._watched()
        self.run_on_boxes("expectation", *inputs, *goal, *outputs)

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs

    def _with_forms(self, forms: Sequence[Tensor], **changes: Any) -> Tensor:
        stacked = torch.stack(list(forms), 1) if forms else self.forms[:, :0]
        return dataclasses.replace(self, forms=stacked, **changes).call()[0]

    def _exchanged(self, place: int, form: Tensor) -> Tensor:
        forms = self.forms.unbind(1)
        return self._with_forms([*forms[:place], form, *forms[place + 1 :]])

    def _plain(self, outputs: Outputs) -> Tensor:
        """E[v v']."""
        return outputs[0] if self.forms.shape[1] == 0 else self._with_forms([])

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        form, by_volume = cotangents
        found = {}
        if "natural" in needed:
            weight = 0 if by_volume is None else by_volume[:, None, None]
            joint: Any = 0
            if form is not None:
                joint = self._with_forms([*self.forms.unbind(1), form], pathwise=True)
                weight = weight - _inner(form, saved[0])
            found["natural"] = joint + weight * self._plain(saved)
        if "forms" in needed and form is not None and self.forms.shape[1] > 0:
            places = range(self.forms.shape[1])
            found["forms"] = torch.stack([self._exchanged(place, form) for place in places], 1)
        return found

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        parts, log_volume = [], None
        if "forms" in tangents:
            parts = [self._exchanged(*each) for each in enumerate(tangents["forms"].unbind(1))]
        if "natural" in tangents:
            expected = _inner(tangents["natural"], self._plain(outputs))
            forms = [*self.forms.unbind(1), tangents["natural"]]
            joint = self._with_forms(forms, pathwise=False)
            parts.append(joint - expected * outputs[0])
            log_volume = expected[:, 0, 0]
        return total(parts) if parts else None, log_volume


@operator("watched_truncated_products", outputs=2)
class WatchedExpectation(TruncatedExpectation):
    """It also holds `log_volume` plus the mean of the form `watched` to `rtol`, or warns. An
    entropy and a divergence are such sums."""

    watched: Tensor

    def _watched(self) -> Tensor | None:
        return self.watched.contiguous()
