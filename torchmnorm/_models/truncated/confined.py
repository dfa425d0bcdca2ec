"""A model and its box, as one call reads them: what the members have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from torchmnorm._inputs.layout import Layout
from torchmnorm._models.normal import Normal
from torchmnorm._numerics.masks import nan_entries
from torchmnorm._ops.truncated.draws import TruncatedMode
from torchmnorm._runtime.rows import by_row
from torchmnorm._structures.dense import Dense
from torchmnorm._structures.patterns import sweep_by_pattern

BoxFields = tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None, int, bool, str]


class Confined:
    """For the members that need the matrix written out. Results are in float64."""

    def __init__(self, model: Normal, lower: Tensor, upper: Tensor) -> None:
        self.matrix = model.matrix
        self._dense: Dense | None = None
        self.checks = model.checks
        self.mean = model.mean()
        self.lower = lower
        self.upper = upper

    @property
    def dense(self) -> Dense:
        if self._dense is None:
            self._dense = self.matrix.dense()
        return self._dense

    def layout(self, batch: Sequence[int] = ()) -> Layout:
        return Layout(self.dense.matrices, self.lower, self.upper, self.mean, batch=batch)

    def boxes(self, layout: Layout) -> BoxFields:
        """The fields of `Boxes`, which the operators share."""
        options = self.dense.bits, self.checks.validate, self.checks.names("upper")
        lower, upper, mean = layout.vectors
        return lower, upper, mean, layout.matrices, layout.index, *options

    def detached_boxes(self, layout: Layout) -> BoxFields:
        """The same without gradients, and with every row of `lower`."""
        lower, upper, mean, sigma, index, bits, validate, names = self.boxes(layout)
        lower = lower.detach().expand(layout.n, self.dense.size)
        return lower, upper.detach(), mean.detach(), sigma.detach(), index, bits, validate, names

    def bounded(self) -> Tensor:
        return (self.lower > -math.inf) | (self.upper < math.inf)

    def swept(self, given: Tensor) -> tuple[Tensor, Tensor]:
        """The sweep on each row's `given` components, and the log determinant of their block."""
        layout = Layout(self.dense.matrices, given)
        (swept, log_determinant), _, index = sweep_by_pattern(
            self.dense, given, layout, "truncated components"
        )
        swept = by_row(swept, index).expand(layout.n, -1, -1)
        log_determinant = by_row(log_determinant, index).expand(layout.n)
        return layout.restore(swept), layout.restore(log_determinant)

    def detached_mode(self) -> Tensor:
        """NaN in a bad row."""
        layout = self.layout()
        return layout.restore(TruncatedMode(*self.detached_boxes(layout)).call()[0])

    def bad_rows(self, result: Tensor) -> Tensor | None:
        """`(..., 1)`, from a kernel's result; None if there is no such row."""
        bad = nan_entries(result, self.checks)
        return None if bad is None else bad[..., :1]
