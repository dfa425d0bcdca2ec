"""The probability of a box, for the normal and for Student's t, under any structure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.box.arguments import DOUBTFUL, ERROR, RULE, BoxOperator, Plan
from torchmnorm._ops.box.closed_form import check_size, closed_form
from torchmnorm._ops.box.differences import curvature, moves_sigma
from torchmnorm._ops.box.doubts import DEEPEST, warn_of_propagation
from torchmnorm._ops.box.scale import log_mixture
from torchmnorm._runtime.derivatives import along
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.limits import AUTO_QUADRATURE, MAX_CLOSED_FORM
from torchmnorm._runtime.operator import Direction, Gradients, Outputs, doubles, operator
from torchmnorm._runtime.report import Report
from torchmnorm._runtime.rows import by_row, contiguous

# A formula for Student's t holds about this many nodes of each row.
_NODES = 64


@operator("box_probability", outputs=2)
class BoxProbability(BoxOperator):
    """Gives each row's value, and if `error` asks for them, the columns ERROR, RULE and DOUBTFUL.

    With a `df`, X = mean + (Z + delta) / S, where df S^2 is chi-squared.
    """

    lower: Tensor | None
    upper: Tensor | None
    mean: Tensor | None
    delta: Tensor | None = None
    df: Tensor | None = None
    error: bool = False
    warn: bool = True
    precise: bool = False

    differentiable = ("lower", "upper", "mean", "delta", "df", "sigma")

    def allocate(self) -> Outputs:
        value = self.new_values()
        if value.ndim == 0 and not self.error:
            return (value,)
        return value, doubles(value, *value.shape, 3 * self.error)

    def quiet_kernel(self, plan: Plan, n: int, value: Tensor | None, *rest: Any) -> Report | None:
        """`rest` are the kernel's arguments after `value`, which is None for gradients alone."""
        vectors = self.lower, self.upper, self.mean, self.delta, self.df
        matrices, wishes = (self.sigma, contiguous(self.index)), (self.log, self.complement)
        statuses = run_kernel(
            "box", n, *vectors, *matrices, *plan.arguments, *wishes, self.precise, value, *rest
        )
        return None if statuses is None else Report(statuses)

    def kernel(self, plan: Plan, n: int, value: Tensor | None, *rest: Any) -> Report | None:
        report = self.quiet_kernel(plan, n, value, *rest)
        if report is not None:
            # No result tells of a doubtful gradient, so that always warns.
            self.announce(report, warn=self.warn or value is None)
        return report

    def compute(self, outputs: Outputs) -> None:
        value = outputs[0]
        error = torch.empty_like(value) if self.error else None
        report = self.kernel(self.plan(self.precise), value.numel(), value, error)
        if error is not None:
            columns = outputs[1].view(-1, 3)
            columns[:, ERROR] = error
            columns[:, RULE] = 0 if report is None else report.rules
            columns[:, DOUBTFUL] = 0 if report is None else report.doubts != 0

    def gradients(self, weight: Tensor, known: Any, outputs: Sequence[Tensor | None]) -> None:
        plan = self.plan(self.precise, gradient=True)
        # Quadrature's gradient must not be divided by a simulated estimate of P.
        known = contiguous(known) if plan.as_values else None
        self.kernel(plan, weight.numel(), None, None, weight, known, False, *outputs)

    def _is_dependent(self) -> bool:
        dependent = self.unpacked().dependent()
        return dependent is not None and bool(dependent.any())

    def _takes_differences(self, known: Any, directions: list[Direction]) -> Tensor:
        """Which rows' derivatives are differences of gradients, and not the closed form."""
        m, n = self.sigma.shape[1], self.count_rows()
        if len(directions) != 1 or self.df is not None:
            return self.sigma.new_zeros(n, dtype=torch.bool)
        most = MAX_CLOSED_FORM if self.is_written_out else AUTO_QUADRATURE
        exact = m <= most and self.decoded_method()._is_exact(m) and not self._is_dependent()
        if not exact or known is None:
            return self.sigma.new_full((n,), not exact, dtype=torch.bool)
        # The closed form cancels in a deep tail, where a shift can take a long step instead.
        return (known < DEEPEST) & known.isfinite() & ~moves_sigma(self, directions[0])

    def kinds_of_rows(self, rows: Tensor, known: Any, directions: list[Direction]) -> list[Tensor]:
        differenced = self._takes_differences(known, directions)[rows]
        return [part for part in (rows[differenced], rows[~differenced]) if len(part)]

    def differentiate(
        self, weight: Tensor, known: Any, directions: list[Direction], wanted: list[str]
    ) -> Gradients:
        if len(directions) == 1:
            warn_of_propagation(self, weight, moves_sigma(self, directions[0]))
        if self._takes_differences(known, directions).any():
            return curvature(self, weight, known, directions[0], wanted)
        return super().differentiate(weight, known, directions, wanted)

    def formula(self, known: Any, order: int) -> Tensor:
        log_p = log_mixture(self)
        return log_p if self.log else log_p.exp()

    def slope(self, weight: Tensor, known: Any, direction: Direction, order: int) -> Tensor:
        if self.df is not None:
            return super().slope(weight, known, direction, order)
        if self._is_dependent():
            raise NotImplementedError(
                "linear has dependent rows, so only first and second derivatives are computed"
            )
        check_size(self.sigma.shape[1])
        sigma = self.unpacked().written_out()
        gradients = closed_form(self, sigma, with_sigma="sigma" in direction)
        others = {name: tangent for name, tangent in direction.items() if name != "sigma"}
        slope = (weight * along(gradients, others, None)).sum() if others else sigma.new_zeros(())
        if "sigma" in direction:
            # The chain rule to the packed form is linear, so its own gradient takes a tangent on.
            unit = torch.zeros_like(sigma, requires_grad=True)
            (packed,) = torch.autograd.grad(sigma, self.sigma, unit, create_graph=True)
            (change,) = torch.autograd.grad(packed, unit, direction["sigma"], create_graph=True)
            terms = gradients["sigma"] * by_row(change, self.index)
            slope = slope + (weight * terms.sum((1, 2))).sum()
        return slope

    def entries_per_row(self) -> int:
        return super().entries_per_row() + (0 if self.df is None else _NODES * self.sigma.shape[1])
