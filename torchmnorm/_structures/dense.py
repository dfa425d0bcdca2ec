"""Covariance matrices written out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks, with_nan
from torchmnorm._inputs.layout import Layout, apply_matrix, block
from torchmnorm._methods import Method, read_method
from torchmnorm._ops.box import probability  # noqa: F401
from torchmnorm._ops.box.kernel import BoxRequest, integrate
from torchmnorm._ops.box.observed import partly_observed, split_observed
from torchmnorm._ops.checks import require_covariance
from torchmnorm._ops.density.dense import density
from torchmnorm._ops.linalg.matrices import square_root, sweep
from torchmnorm._runtime.rows import TRUSTED, by_row, symmetric
from torchmnorm._structures.base import Observed, SquareForm
from torchmnorm._structures.censored import sweep_by_pattern


class Dense(SquareForm):
    """The kernels check each matrix as they use it, unless its `bits` are TRUSTED."""

    def dense(self) -> Dense:
        return self

    def result(self, reader: Reader) -> Tensor:
        return reader.result(symmetric(self.matrices))

    def check(self) -> None:
        require_covariance(self.matrices.detach(), self.bits, self.checks.names())

    def variances(self) -> Tensor:
        return self.matrices.diagonal(0, -2, -1).double()

    def divided_by(self, sd: Tensor) -> Dense:
        sigma, bad = self.checks.finite_part(self.matrices.double())
        scaled = sigma / (sd[..., :, None] * sd[..., None, :])
        return Dense(with_nan(scaled, bad, axes=2, result_axes=2), self.bits, self.checks)

    def marginalize(self, keep: Sequence[int]) -> Dense:
        return Dense(block(self.matrices, keep, keep), self.bits, self.checks)

    def _sweep(self, given: Sequence[int], checks: Checks) -> tuple[Tensor, Tensor]:
        """See `sweep`."""
        layout, chosen = Layout(self.matrices), set(given)
        mask = torch.tensor([i in chosen for i in range(self.size)], device=layout.matrices.device)
        mask = mask.expand(layout.n, self.size)
        found = sweep(layout.matrices, mask, self.bits, checks.validate, checks.names())
        return layout.restore(found[0]), layout.restore(found[1])

    def condition(
        self, given: Sequence[int], rest: Sequence[int], deviation: Tensor
    ) -> tuple[Tensor, Dense]:
        """Equations 7 and 8 of Dolgikh and Potanin."""
        swept = self._sweep(given, self.checks)[0]
        slopes, bad = self.checks.finite_part(block(swept, rest, given))
        shift = with_nan(apply_matrix(slopes, deviation), bad, axes=2, result_axes=1)
        return shift, Dense(block(swept, rest, rest), TRUSTED, self.checks)

    def precision(self) -> Tensor:
        swept, log_determinant = self._sweep(range(self.size), Checks(validate=False))
        problem = " is singular or not positive definite in row {row}"
        self.checks.require(~log_determinant.isnan(), self.checks.matrix + problem)
        return -swept

    def density(self, x: Tensor, mean: Tensor | None, *, log: bool, name: str) -> Tensor:
        return square_density(self, x, mean, is_factor=False, log=log, name=name)

    def box(
        self,
        lower: Tensor | None,
        upper: Tensor | None,
        mean: Tensor | None,
        method: Method,
        request: BoxRequest,
    ) -> tuple[Tensor, Tensor | None]:
        layout = Layout(self.matrices, lower, upper, mean)
        rows = layout.optional(lower), layout.optional(upper), layout.optional(mean)
        value, error = integrate(
            read_method(method),
            *rows,
            layout.matrices,
            layout.index,
            request._replace(bits=self.bits),
        )
        return layout.restore(value), layout.restore(error).detach() if request.error else None

    def observe(self, observed: Tensor, deviation: Tensor) -> Observed:
        layout = Layout(self.matrices, observed, deviation)
        (swept, log_determinant), patterns, index = sweep_by_pattern(self, observed, layout)
        distance, shift, rest = split_observed(layout.rows(deviation), swept, patterns, index)
        rest = by_row(rest, index)
        return Observed(
            layout.restore(distance),
            layout.restore(by_row(log_determinant, index).expand(layout.n)),
            layout.restore(shift),
            Dense(rest[0] if rest.shape[0] == 1 else layout.restore(rest), TRUSTED, self.checks),
        )

    def censored(
        self,
        observed: Tensor,
        deviation: Tensor,
        lower: Tensor,
        upper: Tensor,
        mean: Tensor,
        method: Method,
    ) -> Tensor:
        """As `observe` and `box`, with one matrix for all the rows that share a pattern."""
        layout, checks = Layout(self.matrices, observed, deviation, lower, upper, mean), self.checks
        request = BoxRequest(
            TRUSTED, log=True, validate=checks.validate, names=checks.names("upper")
        )

        def log_box(low: Tensor, high: Tensor, centre: Tensor, rest: Tensor, index: Any) -> Tensor:
            return integrate(read_method(method), low, high, centre, rest, index, request)[0]

        lower, upper, deviation, mean = (layout.rows(v) for v in (lower, upper, deviation, mean))
        swept, patterns, index = sweep_by_pattern(self, observed, layout)
        value = partly_observed(log_box, lower, upper, deviation, mean, swept, patterns, index)
        return layout.restore(value)

    def square_root(self) -> tuple[Tensor, Tensor]:
        """R with R R' = sigma; and 1 where sigma is singular, 0 where not, NaN if invalid."""
        layout, checks = Layout(self.matrices), self.checks
        found = square_root(layout.matrices, self.bits, checks.validate, checks.names())
        return layout.restore(found[0]), layout.restore(found[1])

    def correlate(self, noise: Tensor) -> Tensor:
        return apply_matrix(self.square_root()[0], noise)

    def cholesky(self, purpose: str) -> Tensor:
        root, singular = self.square_root()
        message = f"{self.checks.matrix} is singular in row {{row}}, so has no {purpose}"
        self.checks.require(singular != 1, message)
        return torch.where(singular[..., None, None] == 0, root, math.nan)


def square_density(
    form: SquareForm, x: Tensor, mean: Tensor | None, *, is_factor: bool, log: bool, name: str
) -> Tensor:
    """The density operator, which takes covariances or their Cholesky factors."""
    layout, checks = Layout(form.matrices, x, mean), form.checks
    rows = layout.rows(x), layout.optional(mean), layout.matrices, layout.index
    options = is_factor, form.bits, log, checks.validate, checks.names(name)
    return layout.restore(density(*rows, *options))
