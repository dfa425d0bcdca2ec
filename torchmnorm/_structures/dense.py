"""Covariance matrices written out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.layout import Layout, block, pick_rows
from torchmnorm._methods import BoxMethod
from torchmnorm._numerics.masks import finite_part, guarded, may_hold, with_nan
from torchmnorm._ops.box.arguments import KINDS
from torchmnorm._ops.box.moments import Slopes
from torchmnorm._ops.box.probability import BoxProbability
from torchmnorm._ops.labels.levels import DenseLevels
from torchmnorm._ops.labels.step import fused_loss
from torchmnorm._ops.linalg.low_rank import product
from torchmnorm._ops.linalg.matrices import SquareRoot, Sweep
from torchmnorm._ops.linalg.observed import covariance_left, distance_and_shift, partly_observed
from torchmnorm._ops.linalg.products import apply_matrix
from torchmnorm._runtime.checks import require_covariance
from torchmnorm._runtime.operator import is_plain
from torchmnorm._runtime.report import rounding_advice
from torchmnorm._runtime.rows import DOUBLE_BITS, TRUSTED, by_row, symmetric
from torchmnorm._structures.base import Observed, Structure
from torchmnorm._structures.packed import BoxRequest
from torchmnorm._structures.patterns import count_patterns, sweep_by_pattern
from torchmnorm._structures.square import SquareForm

# Keeps the step of a difference finite for a singular matrix.
_RIDGE = 1e-8
# Entry by entry, a move of a nearly singular matrix can look far larger than it is, and its step
# would drown in round-off. So it counts as at most this many times its norm beside the matrix.
_MOST_CAUTION = 100


def _is_same(variance: Tensor, other: Tensor, covariance: Tensor) -> Tensor:
    """Whether the variance of the difference of two components is no more than its round-off."""
    both = variance + other
    return both - 2 * covariance <= 4e-16 * both


class Dense(SquareForm):
    """The kernels check each matrix as they use it, unless its `bits` are TRUSTED."""

    kind = KINDS["DENSE"]
    is_written_out = True
    solves_in_one_pass = True
    is_pathwise = True

    def dense(self) -> Dense:
        return self

    def for_boxes(self, method: BoxMethod) -> Dense:
        return self

    def packed(self) -> Tensor:
        return self.matrices

    @classmethod
    def unpack(cls, packed: Tensor) -> Dense:
        return cls(packed, TRUSTED, Checks(validate=False))

    def sensitivity(self, tangent: Tensor) -> tuple[Tensor, Tensor]:
        variances = self.variances()
        ridge = torch.diag_embed(torch.where(variances > 0, _RIDGE * variances, 1))
        inverse = torch.linalg.inv_ex(self.matrices + ridge)[0]
        inverse_sd, relative = inverse.diagonal(0, 1, 2).abs().sqrt(), inverse @ tangent
        by_entry = (tangent.abs() * inverse_sd[:, None, :]).sum(2) * inverse_sd
        whole = (relative * relative.mT).sum((1, 2)).abs().sqrt()
        return inverse_sd, by_entry.minimum(_MOST_CAUTION * whole[:, None])

    @classmethod
    def points_size(cls, m: int, columns: int) -> int:
        return m

    def result(self, reader: Reader) -> Tensor:
        return reader.result(symmetric(self.matrices))

    def check(self) -> None:
        require_covariance(self.matrices.detach(), self.bits, self.checks.names())

    def check_regular(self, problem: str) -> None:
        self.mapped(lambda matrices, _: matrices.detach())._regular_root(problem)

    def is_singular(self) -> Tensor:
        """By the density's test, which allows for the dtype's rounding. An invalid one is too."""
        quiet = Dense(self.matrices.detach(), self.bits, Checks(validate=False))
        return quiet.density(self.new_zeros(self.size), None, log=True, name="x").isnan()

    def variances(self) -> Tensor:
        return self.matrices.diagonal(0, -2, -1).double()

    def divided_by(self, sd: Tensor) -> Dense:
        sigma, bad = finite_part(self.matrices.double(), self.checks)
        scaled = sigma / (sd[..., :, None] * sd[..., None, :])
        return Dense(with_nan(scaled, bad, axes=2, result_axes=2), self.bits, self.checks)

    def marginalize(self, keep: Sequence[int]) -> Dense:
        return Dense(block(self.matrices, keep, keep), self.bits, self.checks)

    def _sweep(self, given: Sequence[int], checks: Checks) -> tuple[Tensor, Tensor]:
        """See `Sweep`."""
        layout, chosen = Layout(self.matrices), set(given)
        mask = torch.tensor([i in chosen for i in range(self.size)], device=layout.matrices.device)
        mask = mask.expand(layout.n, self.size)
        found = Sweep(layout.matrices, mask, self.bits, checks.validate, checks.names()).call()
        return layout.restore(found[0]), layout.restore(found[1])

    def condition(
        self, given: Sequence[int], rest: Sequence[int], deviation: Tensor
    ) -> tuple[Tensor, Dense]:
        """Equations 7 and 8 of Dolgikh and Potanin."""
        swept = self._sweep(given, self.checks)[0]
        slopes, bad = finite_part(block(swept, rest, given), self.checks)
        shift = with_nan(apply_matrix(slopes, deviation), bad, axes=2, result_axes=1)
        return shift, Conditional(block(swept, rest, rest), self, rest)

    def precision(self) -> Tensor:
        swept, log_determinant = self._sweep(range(self.size), Checks(validate=False))
        problem = " is singular or not positive definite in row {row}" + rounding_advice(self.bits)
        self.checks.require(~log_determinant.isnan(), self.checks.matrix + problem)
        return -swept

    def density(self, x: Tensor, mean: Tensor | None, *, log: bool, name: str) -> Tensor:
        return self._density(x, mean, log, name, root=False)

    def observe(self, observed: Tensor, deviation: Tensor) -> Observed:
        layout = Layout(self.matrices, observed, deviation)
        (swept, log_determinant), patterns, index = sweep_by_pattern(self, observed, layout)
        distance, shift = distance_and_shift(layout.vectors[1], swept, patterns, index)
        rest = by_row(covariance_left(swept, patterns), index)
        return Observed(
            layout.restore(distance),
            layout.restore(by_row(log_determinant, index).expand(layout.n)),
            layout.restore(shift),
            Dense(rest[0] if rest.shape[0] == 1 else layout.restore(rest), TRUSTED, self.checks),
        )

    def censored(self, vectors: Sequence[Tensor], request: BoxRequest) -> Tensor:
        """With one matrix for all the rows that share a pattern."""

        def of_rows(form: Dense, *vectors: Tensor) -> Tensor:
            layout, shared = Layout(form.matrices, *vectors), form._box_fields(request)[4:]

            def log_box(
                low: Tensor, high: Tensor, mean: Tensor, rest: Tensor, index: Any
            ) -> Tensor:
                return BoxProbability(
                    rest, index, self.kind, TRUSTED, *shared, low, high, mean
                ).call()[0]

            _, deviation, lower, upper, mean = layout.vectors
            swept = sweep_by_pattern(form, vectors[0], layout)
            return layout.restore(partly_observed(log_box, lower, upper, deviation, mean, *swept))

        entries = 0
        if is_plain(self.matrices, *vectors):
            entries = count_patterns(Layout(self.matrices, vectors[0])) * self.size**2
        rows = max(1, *(vector.numel() // self.size for vector in vectors))
        return self.by_pieces(of_rows, vectors, min(entries // rows, self.size**2))

    def times(self, vector: Tensor) -> Tensor:
        return apply_matrix(symmetric(self.matrices.double()), vector)

    def explained(self, slopes: Slopes) -> Tensor:
        sigma = symmetric(self.matrices.double())
        return 2 * (product(sigma, slopes["matrices"]) * sigma).sum(-1)

    def level_probabilities(
        self, lower: Tensor, upper: Tensor, mean: Tensor, edges: Tensor, method: BoxMethod
    ) -> Tensor:
        return self._levels_by(DenseLevels, (lower, upper, mean), edges, method)

    def fused_loss(
        self,
        mean: Tensor,
        labels: Tensor,
        general: Callable[..., Tensor],
        rtol: float,
        *,
        average: bool,
    ) -> Tensor | None:
        bits, checks = self.bits, self.checks

        def again(mean: Tensor, sigma: Tensor, labels: Tensor) -> Tensor:
            return general(Dense(sigma, bits, checks), mean, labels)

        return fused_loss(mean, self.matrices, labels, bits, rtol, average, again)

    def contrasts(self, ranking: Tensor, above: Tensor) -> Structure:
        sigma = symmetric(self.matrices.double())
        cross = pick_rows(sigma, above)
        shared = pick_rows(cross.mT, above)
        found = sigma - (cross.mT + cross - shared)
        # Between components with the same noise, a contrast is all round-off.
        flat = _is_same(*(x.expand_as(found).diagonal(0, -2, -1) for x in (sigma, shared, cross)))
        identity = torch.eye(self.size, dtype=sigma.dtype, device=sigma.device)
        found = torch.where(flat[..., :, None] | flat[..., None, :], identity, found)
        return Dense(found, TRUSTED, self.checks)

    def same_components(self) -> Tensor:
        sigma = symmetric(self.matrices.detach().double())
        variances = sigma.diagonal(0, -2, -1)
        return _is_same(variances[..., :, None], variances[..., None, :], sigma)

    def square_root(self) -> tuple[Tensor, Tensor]:
        """R with R R' = sigma; and 1 where sigma is singular, 0 where not, NaN if invalid."""
        layout, checks = Layout(self.matrices), self.checks
        found = SquareRoot(layout.matrices, self.bits, checks.validate, checks.names()).call()
        return layout.restore(found[0]), layout.restore(found[1])

    def correlate(self, noise: Tensor) -> Tensor:
        return apply_matrix(self.square_root()[0], noise)

    def times_root(self, linear: Tensor) -> Tensor:
        return self._times(linear, self.square_root()[0])

    def _regular_root(self, problem: str) -> Tensor:
        root, verdict = self.square_root()
        return self._refused(verdict != 0, root, problem)

    def _refused(self, singular: Tensor, matrices: Tensor, problem: str) -> Tensor:
        """Raises for the singular rows, or makes their `matrices` NaN."""
        message = f"{self.checks.matrix} is singular in row {{row}}, so {problem}"
        self.checks.require(~singular, message + rounding_advice(self.bits))
        return guarded(singular[..., None, None], matrices, math.nan)

    def cholesky(self, purpose: str) -> Tensor:
        return self._regular_root(f"has no {purpose}")

    def _density_root(self, purpose: str) -> Tensor:
        root = self.cholesky(purpose)
        if self.bits in (TRUSTED, DOUBLE_BITS):  # the root's own test is the same
            return root
        return self._refused(self.is_singular(), root, f"has no {purpose}")


class Conditional(Dense):
    """What conditioning has left of the `whole`, for its components `rest`. Round-off is left of a
    singular matrix, and looks regular. So densities and their like ask the whole."""

    def __init__(self, matrices: Tensor, whole: Dense, rest: Sequence[int]) -> None:
        super().__init__(matrices, TRUSTED, whole.checks)
        self.whole = Dense(whole.matrices.detach(), whole.bits, whole.checks)
        self.rest = rest

    def with_tensors(self, tensors: dict[str, Tensor]) -> Any:
        matrices = tensors["matrices"]
        if matrices.shape == self.matrices.shape or not self.whole.batch:
            return Conditional(matrices, self.whole, self.rest)
        return Dense(matrices, TRUSTED, self.checks)  # some of the rows, which the whole has all of

    def density(self, x: Tensor, mean: Tensor | None, *, log: bool, name: str) -> Tensor:
        at_origin = self.whole.density(self.new_zeros(self.whole.size), None, log=True, name=name)
        return guarded(at_origin.isnan(), super().density(x, mean, log=log, name=name), math.nan)

    def precision(self) -> Tensor:
        return self._refused(self.whole.is_singular(), super().precision(), "has no precision")

    def _density_root(self, purpose: str) -> Tensor:
        return self._refused(self.whole.is_singular(), self.cholesky(purpose), f"has no {purpose}")

    def _singular_where(self, observed: Tensor) -> Tensor | None:
        """Whether the whole is singular in the given and the `observed` components."""
        if not may_hold(self.whole.is_singular()):
            return None
        known = observed.new_ones(*observed.shape[:-1], self.whole.size)
        known = known.index_copy(-1, torch.tensor(self.rest, device=known.device), observed)

        def of_rows(whole: Dense, known: Tensor) -> Tensor:
            return whole.observe(known, torch.zeros_like(known).double()).log_determinant

        return self.whole.by_pieces(of_rows, [known], self.whole.derived_entries()).isnan()

    def observe(self, observed: Tensor, deviation: Tensor) -> Observed:
        seen, singular = super().observe(observed, deviation), self._singular_where(observed)
        return seen._replace(log_determinant=guarded(singular, seen.log_determinant, math.nan))

    def censored(self, vectors: Sequence[Tensor], request: BoxRequest) -> Tensor:
        singular = self._singular_where(vectors[0])
        return guarded(singular, super().censored(vectors, request), math.nan)
