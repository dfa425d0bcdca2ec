"""A model and its box, as one call reads them: what the members have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.layout import Layout
from torchmnorm._models.normal import Model
from torchmnorm._ops.truncated.draws import truncated_mode
from torchmnorm._runtime.operator import is_eager
from torchmnorm._runtime.rows import by_row
from torchmnorm._structures.censored import sweep_by_pattern


class Confined:
    """For the members that need the matrix written out. Results are in float64."""

    def __init__(self, model: Model, lower: Tensor, upper: Tensor) -> None:
        self.dense = model.matrix.dense()
        self.checks = model.checks
        self.mean = model.full_mean() if model.mean is None else model.mean
        self.lower = lower
        self.upper = upper

    def layout(self, batch: Sequence[int] = ()) -> Layout:
        return Layout(self.dense.matrices, self.lower, self.upper, self.mean, batch=batch)

    def boxes(self, layout: Layout) -> tuple[Any, ...]:
        """The arguments that the operators share."""
        rows = [layout.rows(vector) for vector in (self.lower, self.upper, self.mean)]
        options = self.dense.bits, self.checks.validate, self.checks.names("upper")
        return *rows, layout.matrices, layout.index, *options

    def detached_boxes(self, layout: Layout) -> tuple[Any, ...]:
        """The same without gradients, and with every row of `lower`."""
        lower, upper, mean, sigma, *rest = self.boxes(layout)
        lower = lower.detach().expand(layout.n, self.dense.size)
        return lower, upper.detach(), mean.detach(), sigma.detach(), *rest

    def bounded(self) -> Tensor:
        return (self.lower > -math.inf) | (self.upper < math.inf)

    def swept(self, given: Tensor) -> tuple[Tensor, Tensor]:
        """The sweep on each row's `given` components, and the log determinant of their block."""
        layout = Layout(self.dense.matrices, given)
        (swept, log_determinant), _, index = sweep_by_pattern(self.dense, given, layout)
        swept = by_row(swept, index).expand(layout.n, -1, -1)
        log_determinant = by_row(log_determinant, index).expand(layout.n)
        return layout.restore(swept), layout.restore(log_determinant)

    def detached_mode(self) -> Tensor:
        """NaN in a bad row."""
        layout = self.layout()
        return layout.restore(truncated_mode(*self.detached_boxes(layout)))

    def bad_rows(self, result: Tensor) -> Tensor | None:
        """`(..., 1)`, from a kernel's result; None if there is no such row."""
        bad = self.checks.nan_entries(result)
        return None if bad is None else bad[..., :1]


def is_everywhere(mask: Tensor) -> bool:
    """Whether a mask is known to be all true, so that the work for the rest can be skipped."""
    return is_eager(mask) and bool(mask.all())


def cleaned(tensor: Tensor, bad: Tensor | None) -> Tensor:
    """In float64, with zeros in the bad rows, which then spoil no shared gradient."""
    return tensor.double() if bad is None else torch.where(bad, 0, tensor.double())
