"""The normal model, some of whose components may have other marginals.

Data goes one way: marginals to normal scores, then conditioning, then the matrix's structure.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, broadcast_batches, other_components
from torchmnorm._inputs.layout import columns, stack_columns
from torchmnorm._margins.standardised import Margin, Marginals
from torchmnorm._models.base import InScores, Model
from torchmnorm._numerics.masks import finite_part, guarded, guarded_exp, nan_entries, with_nan
from torchmnorm._numerics.special import LOG_SQRT_2PI
from torchmnorm._ops.linalg.products import apply_matrix, copied_to_rows
from torchmnorm._runtime.report import SWAPPED
from torchmnorm._structures import BoxRequest, Structure
from torchmnorm._structures.linear import transformed

Margins = tuple[Margin | None, ...]  # None for a normal component; empty if all are normal


def split_censored(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which entries are observed, their values (0 elsewhere), and which are observed or NaN."""
    observed = (lower == upper) & lower.isfinite()
    x = 0.5 * torch.where(observed, lower.double(), 0) + 0.5 * torch.where(observed, upper, 0)
    return observed, x, observed | (lower.isnan() & upper.isnan())


class Normal(Model):
    """A `loc` of None is zero.

    With `margins`, `loc` and `matrix` are those of the normal scores, and `moments` is a normal
    with the components' own means and variances, if those are known.
    """

    def __init__(
        self,
        loc: Tensor | None,
        matrix: Structure,
        margins: Margins = (),
        moments: Normal | None = None,
    ) -> None:
        self.loc = loc
        self.matrix = matrix
        self.margins = margins
        self.moments = moments

    @property
    def batch(self) -> tuple[int, ...]:
        mean = () if self.loc is None else self.loc.shape[:-1]
        return broadcast_batches({self.checks.mean: mean, self.checks.matrix: self.matrix.batch})

    def full_loc(self) -> Tensor:
        return self.matrix.new_zeros(self.size) if self.loc is None else self.loc.double()

    def check_loc(self) -> None:
        if self.loc is not None and self.checks.validate:
            message = self.checks.mean + " is NaN or infinite in row {row}"
            self.checks.require(self.loc.isfinite().all(-1), message)

    def check(self) -> None:
        own = self.moments or self
        own.check_loc()
        own.matrix.check()

    def without_margins(self, member: str) -> Normal:
        """Raises if there are any."""
        if self.margins:
            raise NotImplementedError(f"{member} is available for normal marginals only")
        return self

    def in_own_units(self, member: str) -> Normal:
        """A normal with the components' means and variances, and their scores' correlations."""
        if self.margins and self.moments is None:
            raise NotImplementedError(
                f"{member} has no closed form once non-normal marginals are conditioned; "
                "estimate it from sample()"
            )
        return self.moments if self.margins and self.moments else self

    def mean(self) -> Tensor:
        own = self.in_own_units("the mean")
        return own.full_loc() if own.loc is None else own.loc

    def mode(self) -> Tensor:
        return self.without_margins("mode").mean()

    def variances(self) -> Tensor:
        return self.in_own_units("the variance").matrix.variances()

    def covariance(self) -> Tensor:
        return self.in_own_units("the covariance").matrix.dense().matrices

    def entropy(self) -> Tensor:
        log_determinant = self.without_margins("entropy").matrix.log_determinant("entropy")
        return 0.5 * log_determinant + self.size * (0.5 + LOG_SQRT_2PI)

    def with_marginals(self, marginals: Marginals) -> Normal:
        """Component i keeps its mean and variance, and its score has mean 0 and variance 1."""
        if not marginals:
            return self
        self.check_loc()
        variances, mean = self.matrix.variances(), self.full_loc()
        margins: list[Margin | None] = []
        for i, entry in enumerate(marginals):
            if entry is None:
                margins.append(None)
                continue
            marginal, params = entry
            valid = marginal.is_valid(params)
            self.checks.require(
                valid, f"marginal[{i}] is invalid in row {{row}}: {marginal.requirement}"
            )
            # A bad row turns NaN through its location, and so does a bad mean.
            loc = torch.where(valid & mean[..., i].isfinite(), mean[..., i], math.nan)
            variance = variances[..., i]
            sd = torch.where((variance > 0) & (variance < math.inf), variance, 1).sqrt()
            margins.append(Margin(marginal, params, loc, sd, variance == 0))
        scales = stack_columns([variances.new_ones(()) if g is None else g.sd for g in margins])
        centres = [mean[..., i] if g is None else 0 * g.loc.detach() for i, g in enumerate(margins)]
        return Normal(stack_columns(centres), self.matrix.divided_by(scales), tuple(margins), self)

    def _margins_of(self, indices: Sequence[int]) -> Margins:
        margins = tuple(self.margins[i] for i in indices) if self.margins else ()
        return margins if any(g is not None for g in margins) else ()

    def _masked(self, margin: Margin, *values: Tensor) -> tuple[Any, ...]:
        """A margin and its arguments, which pass no gradient on in the rows that will be NaN."""
        if self.checks.validate:
            return margin, *values
        bad = nan_entries(stack_columns([margin.loc, *values]).abs().sum(-1), self.checks)
        if bad is None:
            return margin, *values
        params = guarded(bad[..., None], margin.params, margin.params.detach())
        loc, sd, *rest = (guarded(bad, x, x.detach()) for x in (margin.loc, margin.sd, *values))
        return margin._replace(params=params, loc=loc, sd=sd), *rest

    def _scores(self, margins: Margins, x: Tensor) -> Tensor:
        if not margins:
            return x
        pairs = zip(margins, x.double().unbind(-1), strict=True)
        return stack_columns(
            [v if g is None else Margin.score(*self._masked(g, v)) for g, v in pairs]
        )

    def _log_jacobians(self, x: Tensor, z: Tensor) -> Tensor:
        triples = zip(self.margins, x.double().unbind(-1), z.unbind(-1), strict=True)
        return stack_columns(
            [
                z.new_zeros(()) if g is None else Margin.log_jacobian(*self._masked(g, v, score))
                for g, v, score in triples
            ]
        )

    def _box_of_scores(self, lower: Any, upper: Any) -> tuple[Any, Any, Tensor | None]:
        """The limits and the mean on the scale of the normal scores."""
        if not self.margins:
            return lower, upper, self.loc
        if lower is None or upper is None:
            low, high = (v if v is None else self._scores(self.margins, v) for v in (lower, upper))
            return low, high, self.loc
        self.checks.require(~(lower > upper).any(-1), SWAPPED)
        lower = torch.where(lower > upper, math.nan, lower.double())
        parts = []
        for i, g in enumerate(self.margins):
            low, high, centre = lower[..., i], upper[..., i].double(), self.full_loc()[..., i]
            if g is not None:
                low, high, origin = Margin.interval(*self._masked(g, low, high))
                centre = centre if origin is None else centre - origin
            parts.append((low, high, centre))
        low, high, mean = (stack_columns([part[k] for part in parts]) for k in range(3))
        return low, high, mean

    def transformed(self, linear: Tensor) -> Normal:
        matrix = transformed(self.without_margins("linear").matrix, linear)
        return Normal(self.image_of(self.loc, linear), matrix)

    def image_of(self, vector: Tensor | None, linear: Tensor) -> Tensor | None:
        """A times a vector, which is NaN where the vector is not finite."""
        if vector is None:
            return None
        vector, bad = finite_part(vector.double(), self.checks)
        image = apply_matrix(finite_part(linear.double(), self.checks)[0], vector)
        return with_nan(image, bad, axes=1, result_axes=1)

    def marginalize(self, keep: Sequence[int]) -> Normal:
        mean = None if self.loc is None else columns(self.loc, keep)
        moments = self.moments and self.moments.marginalize(keep)
        return Normal(mean, self.matrix.marginalize(keep), self._margins_of(keep), moments)

    def condition(self, given: Sequence[int], values: Tensor) -> Normal:
        rest = other_components(given, self.size)
        self.check_loc()
        self.checks.require(values.isfinite().all(-1), "given_x is NaN or infinite in row {row}")
        deviation = self._scores(self._margins_of(given), values).double()
        batch = broadcast_batches({"the model": self.batch, "given_x": deviation.shape[:-1]})
        deviation = copied_to_rows(deviation, batch)
        if self.loc is not None:
            deviation = deviation - copied_to_rows(columns(self.loc, given), batch)
        deviation, bad = finite_part(deviation, self.checks)
        mean, matrix = self.matrix.condition(given, rest, deviation)
        if self.loc is not None:
            mean = mean + copied_to_rows(columns(self.loc, rest), batch)
        return Normal(with_nan(mean, bad, axes=1, result_axes=1), matrix, self._margins_of(rest))

    def density(self, x: Tensor, *, log: bool, name: str = "x") -> Tensor:
        if not self.margins:
            return self.matrix.density(x, self.loc, log=log, name=name)
        z = self._scores(self.margins, x)
        value = self.matrix.density(z, self.loc, log=True, name=name)
        value = value + self._log_jacobians(x, z).sum(-1)
        return value if log else guarded_exp(value, self.checks)

    def box(
        self, lower: Tensor | None, upper: Tensor | None, request: BoxRequest
    ) -> tuple[Tensor, Any]:
        if not self.margins:
            return self.matrix.box(lower, upper, self.loc, request)
        return self.matrix.box(*self._box_of_scores(lower, upper), request)

    def censored(self, lower: Tensor, upper: Tensor, request: BoxRequest) -> Tensor:
        return self._partly_observed(lower, upper, request, by_entry=False)

    def sequential(self, lower: Tensor, upper: Tensor, request: BoxRequest) -> Tensor:
        return self._partly_observed(lower, upper, request, by_entry=True)

    def _partly_observed(
        self, lower: Tensor, upper: Tensor, request: BoxRequest, *, by_entry: bool
    ) -> Tensor:
        observed, x, unbounded = split_censored(lower, upper)
        z = self._scores(self.margins, x)
        lower, upper, mean = self._box_of_scores(
            torch.where(unbounded, -math.inf, lower), torch.where(unbounded, math.inf, upper)
        )
        mean = self.full_loc() if mean is None else mean.double()
        self.check_loc()
        deviation, bad = finite_part(torch.where(observed, z - mean, 0), self.checks)
        likelihood = self.matrix.sequential if by_entry else self.matrix.censored
        value = likelihood((observed, deviation, lower, upper, mean), request)
        if self.margins:
            jacobians = torch.where(observed, self._log_jacobians(x, z), 0)
            value = value + (jacobians if by_entry else jacobians.sum(-1))
        return with_nan(value, bad, axes=1, result_axes=int(by_entry))

    def draw(
        self,
        reader: Reader,
        shape: Sequence[int],
        batch: Sequence[int],
        generator: torch.Generator | None = None,
    ) -> Tensor:
        noise = reader.noise((*shape, *batch, self.matrix.noise_size), generator)
        self.check_loc()
        return self._values(self.matrix.correlate(noise) + self.full_loc())

    def in_scores(self, lower: Tensor, upper: Tensor) -> InScores | None:
        if not self.margins:
            return None
        low, high = (self._scores(self.margins, limit) for limit in (lower, upper))
        return Normal(self.loc, self.matrix), low, high, self._values

    def _values(self, z: Tensor) -> Tensor:
        if not self.margins:
            return z
        pairs = zip(self.margins, z.unbind(-1), strict=True)
        return stack_columns(
            [v if g is None else Margin.value(*self._masked(g, v)) for g, v in pairs]
        )
