"""The one path from arguments to kernels, shared by the functions, distributions and layers.

Data goes one way: marginals to normal scores, then conditioning, then the matrix's structure.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches, other_components
from torchmnorm._inputs.checks import Checks, detached_where, with_nan
from torchmnorm._inputs.layout import columns, copied_to_rows
from torchmnorm._margins.standardised import Margin, Marginals
from torchmnorm._methods import Method
from torchmnorm._ops.box.kernel import BoxRequest
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures import Structure

Margins = tuple[Margin | None, ...]  # None for a normal component; empty if all are normal
_FORMAT_1_FIELDS = 6


def _stack(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*tensors), -1)


def split_censored(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which entries are observed, their values (0 elsewhere), and which are observed or NaN."""
    observed = (lower == upper) & lower.isfinite()
    x = 0.5 * torch.where(observed, lower.double(), 0) + 0.5 * torch.where(observed, upper, 0)
    return observed, x, observed | (lower.isnan() & upper.isnan())


class Model:
    """A normal vector, some of whose components are the normal scores of other marginals.

    A mean of None is zero. Vectors come from a `Reader`, and results are in float64.
    """

    def __new__(cls, *fields: Any, **named: Any) -> Any:
        # Format 1 pickled a tuple under this name, which `_migration` reads.
        return fields if len(fields) == _FORMAT_1_FIELDS else object.__new__(cls)

    def __init__(self, mean: Tensor | None, matrix: Structure, margins: Margins = ()) -> None:
        self.mean = mean
        self.matrix = matrix
        self.margins = margins

    @property
    def size(self) -> int:
        return self.matrix.size

    @property
    def checks(self) -> Checks:
        return self.matrix.checks

    @property
    def batch(self) -> tuple[int, ...]:
        mean = () if self.mean is None else self.mean.shape[:-1]
        return broadcast_batches({self.checks.mean: mean, self.checks.matrix: self.matrix.batch})

    def require(self, holds: Tensor, message: str) -> None:
        self.checks.require(holds, message)

    def full_mean(self) -> Tensor:
        return self.matrix.new_zeros(self.size) if self.mean is None else self.mean.double()

    def check_mean(self) -> None:
        if self.mean is not None and self.checks.validate:
            message = self.checks.mean + " is NaN or infinite in row {row}"
            self.require(self.mean.isfinite().all(-1), message)

    def check(self) -> None:
        """Raises now for what a kernel would find wrong with the mean or the matrix."""
        if self.checks.validate:
            self.check_mean()
            self.matrix.check()

    def with_marginals(self, marginals: Marginals) -> Model:
        """Component i keeps its mean and variance, and its score has mean 0 and variance 1."""
        if not marginals:
            return self
        self.check_mean()
        variances, mean = self.matrix.variances(), self.full_mean()
        margins: list[Margin | None] = []
        for i, entry in enumerate(marginals):
            if entry is None:
                margins.append(None)
                continue
            marginal, params = entry
            valid = marginal.is_valid(params)
            self.require(valid, f"marginal[{i}] is invalid in row {{row}}: {marginal.requirement}")
            # A bad row turns NaN through its location, and so does a bad mean.
            loc = torch.where(valid & mean[..., i].isfinite(), mean[..., i], math.nan)
            variance = variances[..., i]
            sd = torch.where((variance > 0) & (variance < math.inf), variance, 1).sqrt()
            margins.append(Margin(marginal, params, loc, sd, variance == 0))
        scales = _stack([variances.new_ones(()) if g is None else g.sd for g in margins])
        centres = [mean[..., i] if g is None else 0 * g.loc.detach() for i, g in enumerate(margins)]
        return Model(_stack(centres), self.matrix.divided_by(scales), tuple(margins))

    def _margins_of(self, indices: Sequence[int]) -> Margins:
        margins = tuple(self.margins[i] for i in indices) if self.margins else ()
        return margins if any(g is not None for g in margins) else ()

    def _sparing(self, margin: Margin, *values: Tensor) -> tuple[Any, ...]:
        """A margin and its arguments, which pass no gradient on in the rows that will be NaN."""
        if self.checks.validate:
            return margin, *values
        bad = self.checks.nan_entries(_stack([margin.loc, *values]).abs().sum(-1))
        if bad is None:
            return margin, *values
        margin = margin._replace(
            params=detached_where(bad[..., None], margin.params),
            loc=detached_where(bad, margin.loc),
            sd=detached_where(bad, margin.sd),
        )
        return margin, *(detached_where(bad, value) for value in values)

    def _scores(self, margins: Margins, x: Tensor) -> Tensor:
        if not margins:
            return x
        pairs = zip(margins, x.double().unbind(-1), strict=True)
        return _stack([v if g is None else Margin.score(*self._sparing(g, v)) for g, v in pairs])

    def _log_jacobians(self, x: Tensor, z: Tensor) -> Tensor:
        triples = zip(self.margins, x.double().unbind(-1), z.unbind(-1), strict=True)
        return _stack(
            [
                z.new_zeros(()) if g is None else Margin.log_jacobian(*self._sparing(g, v, score))
                for g, v, score in triples
            ]
        )

    def _box_of_scores(self, lower: Any, upper: Any) -> tuple[Any, Any, Tensor | None]:
        """The limits and the mean on the scale of the normal scores."""
        if not self.margins:
            return lower, upper, self.mean
        if lower is None or upper is None:
            low, high = (v if v is None else self._scores(self.margins, v) for v in (lower, upper))
            return low, high, self.mean
        message = "lower is above upper in row {row}; are the two swapped?"
        self.require(~(lower > upper).any(-1), message)
        lower = torch.where(lower > upper, math.nan, lower.double())
        parts = []
        for i, g in enumerate(self.margins):
            low, high, centre = lower[..., i], upper[..., i].double(), self.full_mean()[..., i]
            if g is not None:
                low, high, origin = Margin.interval(*self._sparing(g, low, high))
                centre = centre if origin is None else centre - origin
            parts.append((low, high, centre))
        low, high, mean = (_stack([part[k] for part in parts]) for k in range(3))
        return low, high, mean

    def others(self, given: Sequence[int]) -> list[int]:
        """The components that are not given."""
        return other_components(given, self.size)

    def marginalize(self, keep: Sequence[int]) -> Model:
        mean = None if self.mean is None else columns(self.mean, keep)
        return Model(mean, self.matrix.marginalize(keep), self._margins_of(keep))

    def condition(self, given: Sequence[int], values: Tensor) -> Model:
        rest = self.others(given)
        self.check_mean()
        self.require(values.isfinite().all(-1), "given_x is NaN or infinite in row {row}")
        deviation = self._scores(self._margins_of(given), values).double()
        batch = broadcast_batches({"the model": self.batch, "given_x": deviation.shape[:-1]})
        deviation = copied_to_rows(deviation, batch)
        if self.mean is not None:
            deviation = deviation - copied_to_rows(columns(self.mean, given), batch)
        deviation, bad = self.checks.finite_part(deviation)
        mean, matrix = self.matrix.condition(given, rest, deviation)
        if self.mean is not None:
            mean = mean + copied_to_rows(columns(self.mean, rest), batch)
        return Model(with_nan(mean, bad, axes=1, result_axes=1), matrix, self._margins_of(rest))

    def density(self, x: Tensor, *, log: bool, name: str = "x") -> Tensor:
        """`name` is what the caller knows x as."""
        if not self.margins:
            return self.matrix.density(x, self.mean, log=log, name=name)
        z = self._scores(self.margins, x)
        value = self.matrix.density(z, self.mean, log=True, name=name)
        value = value + self._log_jacobians(x, z).sum(-1)
        return value if log else detached_where(self.checks.nan_entries(value), value).exp()

    def box(
        self,
        lower: Tensor | None,
        upper: Tensor | None,
        method: Method,
        *,
        log: bool,
        complement: bool = False,
        error: bool = False,
        precise: bool = False,
        name: str = "upper",
    ) -> tuple[Tensor, Any]:
        """The probability, and its error bound if that is asked for. `name` is that of `upper`."""
        checks = self.checks
        request = BoxRequest(
            bits=TRUSTED,  # the structure knows its own
            log=log,
            validate=checks.validate,
            error=error,
            precise=precise,
            complement=complement,
            names=checks.names(name),
        )
        return self.matrix.box(*self._box_of_scores(lower, upper), method, request)

    def censored(self, lower: Tensor, upper: Tensor, method: Method) -> Tensor:
        """The log-likelihood of rows with observed, censored and missing entries."""
        observed, x, unbounded = split_censored(lower, upper)
        z = self._scores(self.margins, x)
        lower, upper, mean = self._box_of_scores(
            torch.where(unbounded, -math.inf, lower), torch.where(unbounded, math.inf, upper)
        )
        mean = self.full_mean() if mean is None else mean.double()
        self.check_mean()
        deviation, bad = self.checks.finite_part(torch.where(observed, z - mean, 0))
        value = self.matrix.censored(observed, deviation, lower, upper, mean, method)
        if self.margins:
            value = value + torch.where(observed, self._log_jacobians(x, z), 0).sum(-1)
        return with_nan(value, bad, axes=1, result_axes=0)

    @property
    def noise_size(self) -> int:
        return self.matrix.noise_size

    def sample(self, noise: Tensor) -> Tensor:
        """Draws, from standard normal `noise` of shape `(..., noise_size)`."""
        self.check_mean()
        z = self.matrix.correlate(noise) + self.full_mean()
        if not self.margins:
            return z
        pairs = zip(self.margins, z.unbind(-1), strict=True)
        return _stack([v if g is None else Margin.value(*self._sparing(g, v)) for g, v in pairs])
