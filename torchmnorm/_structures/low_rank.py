"""Covariances of low rank plus diagonal, F F' + D. Only `dense` forms an m x m matrix."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, LowRankMultivariateNormal

from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._inputs.checks import Checks, with_nan
from torchmnorm._inputs.layout import Layout, apply_matrix, columns
from torchmnorm._low_rank.box import MAX_FACTOR_DRAWS, drawn_size, low_rank_probability
from torchmnorm._low_rank.query import low_rank_query
from torchmnorm._methods import EP, GHK, BoxMethod, BoxRequest, Method, read_method
from torchmnorm._ops.density.low_rank import NOT_POSITIVE, low_rank_density
from torchmnorm._ops.linalg.low_rank import Regression, noise_sd, pack, product, written_out
from torchmnorm._runtime.limits import AUTO_QUADRATURE, MAX_CLOSED_FORM, MAX_DIMENSION
from torchmnorm._runtime.operator import is_eager
from torchmnorm._runtime.private import register_fields_as_pytree
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures.base import Observed, Structure, StructuredMatrix
from torchmnorm._structures.dense import Dense

if TYPE_CHECKING:
    from torchmnorm._models.normal import Model

MAX_LOW_RANK_DIMENSION = 2**20
# Up to this size, EP's exact pairs cost no more than a few times their series.
_DENSE_EP = 16


@dataclasses.dataclass(frozen=True, eq=False)
class LowRank(StructuredMatrix):
    """The covariance ``cov_factor @ cov_factor.mT + diag(cov_diag)``, kept in that form.

    It serves wherever ``sigma`` or ``covariance_matrix`` does. Densities, probabilities, samples
    and conditioning then cost time and memory in proportion to ``m``. It holds its arguments as
    given, so it follows an optimiser's updates, and it is a pytree of the two.

    Args:
        cov_factor: ``(..., m, k)``, for any ``k`` from 0.
        cov_diag: ``(..., m)``, and positive. A scalar serves every component.

    Example:
        >>> sigma = tm.LowRank(torch.ones(999, 1), 1.0)  # correlations of 1 / 2
        >>> tm.pmnorm(None, 0.0, None, sigma)  # 1 / 1000
        tensor(0.0010)
    """

    cov_factor: Any
    cov_diag: Any

    def dense(self) -> Tensor:
        """The matrices written out, ``(..., m, m)``.

        Example:
            >>> tm.LowRank(torch.tensor([[1.0], [2.0]]), 0.5).dense()
            tensor([[1.5000, 2.0000],
                    [2.0000, 4.5000]])
        """
        reader = Reader()
        form = self._read(reader, Checks(validate=False, matrix="the LowRank"))
        return reader.result(written_out(form.factor.double(), form.diag.double()))

    def _read(self, reader: Reader, checks: Checks) -> Factored:
        factor = reader.tensor("cov_factor", self.cov_factor)
        if factor.ndim < 2 or factor.shape[-2] == 0:
            raise ValueError(
                "cov_factor must have shape (..., m, k) with m >= 1, and has shape "
                f"{tuple(factor.shape)}"
            )
        m, rank = factor.shape[-2:]
        if m > MAX_LOW_RANK_DIMENSION or rank > MAX_DIMENSION:
            raise ValueError(
                f"cov_factor has {m} rows and {rank} columns, and the limits are "
                f"{MAX_LOW_RANK_DIMENSION} and {MAX_DIMENSION}"
            )
        diag = reader.vector("cov_diag", self.cov_diag, m, "one entry for each row of cov_factor")
        broadcast_batches({"cov_factor": factor.shape[:-2], "cov_diag": diag.shape[:-1]})
        return Factored(reader.settle(factor), reader.settle(diag), checks)


register_fields_as_pytree(LowRank, "torchmnorm.LowRank")


class Factored(Structure):
    """A `LowRank` that has been read. The kernels check each matrix as they use it."""

    AXES: ClassVar[dict[str, int]] = {"factor": 2, "diag": 1}

    def __init__(self, factor: Tensor, diag: Tensor, checks: Checks) -> None:
        self.factor = factor
        self.diag = diag
        self.checks = checks

    @property
    def size(self) -> int:
        return self.factor.shape[-2]

    @property
    def rank(self) -> int:
        return self.factor.shape[-1]

    def with_tensors(self, tensors: dict[str, Tensor]) -> Factored:
        return Factored(tensors["factor"], tensors["diag"], self.checks)

    def result(self, reader: Reader) -> LowRank:
        return LowRank(reader.result(self.factor.clone()), reader.result(self.diag.clone()))

    def gradient_result(self, reader: Reader, gradients: dict[str, Tensor]) -> LowRank:
        return LowRank(reader.result(gradients["factor"]), reader.result(gradients["diag"]))

    def _sound(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """F and D in float64, and the bad components as for `with_nan`, whose entries are made
        harmless. When validating, raises for those."""
        factor, diag, name = self.factor.double(), self.diag.double(), self.checks.matrix
        finite, positive = (factor.detach().square().sum(-1) + diag.detach()).isfinite(), diag > 0
        good = finite & positive
        if is_eager(good) and good.all():
            return factor, diag, None
        if self.checks.validate:
            message = f"{name} has a NaN or infinite entry in row {{row}}"
            self.checks.require(finite.all(-1), message)
            self.checks.require(good.all(-1), NOT_POSITIVE.replace("{sigma}", name))
            return factor, diag, None
        return torch.where(good[..., None], factor, 0), torch.where(good, diag, 1), ~good

    def _derived(self, factor: Tensor, diag: Tensor, bad: Tensor | None) -> Factored:
        return Factored(factor, with_nan(diag, bad, axes=1, result_axes=1), self.checks)

    def check(self) -> None:
        self._sound()

    def dense(self) -> Dense:
        if self.size > MAX_DIMENSION:
            raise ValueError(
                f"this needs {self.checks.matrix} written out, which takes at most {MAX_DIMENSION} "
                f"components, and the LowRank has {self.size}"
            )
        factor, diag, bad = self._sound()
        matrices = with_nan(written_out(factor, diag), bad, axes=1, result_axes=2)
        return Dense(matrices, TRUSTED, self.checks)

    def variances(self) -> Tensor:
        factor, diag, bad = self._sound()
        return with_nan(factor.square().sum(-1) + diag, bad, axes=1, result_axes=1)

    def divided_by(self, sd: Tensor) -> Factored:
        factor, diag, bad = self._sound()
        return self._derived(factor / sd[..., None], diag / sd.square(), bad)

    def marginalize(self, keep: Sequence[int]) -> Factored:
        return Factored(columns(self.factor, keep, -2), columns(self.diag, keep), self.checks)

    def condition(
        self, given: Sequence[int], rest: Sequence[int], deviation: Tensor
    ) -> tuple[Tensor, Factored]:
        """The given components inform the factors, and the others' noise stays as it is."""
        factor, diag, bad = self._sound()
        seen, kept = columns(factor, given, -2), columns(factor, rest, -2)
        sd = noise_sd(seen, columns(diag, given))
        regression = Regression.on(seen / sd[..., None])
        shift = apply_matrix(kept, regression.solve(deviation / sd)[0])
        matrix = self._derived(product(kept, regression.root), columns(diag, rest), bad)
        return with_nan(shift, bad, axes=1, result_axes=1), matrix

    def observe(self, observed: Tensor, deviation: Tensor) -> Observed:
        factor, diag, bad = self._sound()
        sd = noise_sd(factor, diag)
        regression = Regression.on(factor * (observed / sd)[..., None])
        z, noise = regression.solve(deviation / sd)
        log_determinant = regression.log_determinant + 2 * (observed * sd.log()).sum(-1)
        return Observed(
            z.square().sum(-1) + noise.square().sum(-1),
            with_nan(log_determinant, bad, axes=1, result_axes=0),
            apply_matrix(factor, z),
            self._derived(product(factor, regression.root), diag, bad),
        )

    def log_determinant(self, purpose: str) -> Tensor:
        factor, diag, bad = self._sound()
        sd = noise_sd(factor, diag)
        value = Regression.on(factor / sd[..., None]).log_determinant + 2 * sd.log().sum(-1)
        return with_nan(value, bad, axes=1, result_axes=0)

    @property
    def noise_size(self) -> int:
        return self.rank + self.size

    def correlate(self, noise: Tensor) -> Tensor:
        factor, diag, bad = self._sound()
        draws = (
            apply_matrix(factor, noise[..., : self.rank]) + diag.sqrt() * noise[..., self.rank :]
        )
        return with_nan(draws, bad, axes=1, result_axes=1)

    def as_torch(self, mean: Tensor, purpose: str) -> Distribution:
        factor, diag, bad = self._sound()
        mean = with_nan(mean, bad, axes=1, result_axes=1)
        return LowRankMultivariateNormal(mean, factor, diag, validate_args=False)

    def density(self, x: Tensor, mean: Tensor | None, *, log: bool, name: str) -> Tensor:
        layout, checks = Layout(pack(self.factor, self.diag), x, mean), self.checks
        rows = layout.rows(x), layout.optional(mean), layout.matrices, layout.index
        return layout.restore(low_rank_density(*rows, log, checks.validate, checks.names(name)))

    def _dense_size(self, method: BoxMethod) -> int:
        """Up to this many components, `method` does better on the matrix written out."""
        if isinstance(method, GHK):
            return max(MAX_CLOSED_FORM, min(drawn_size(self.rank), MAX_DIMENSION))
        return _DENSE_EP if isinstance(method, EP) else AUTO_QUADRATURE

    def _check_draws(self, method: GHK) -> None:
        if method.gradient == "closed_form":
            method._encode(self.size)
        points, axes = method._own_points(), drawn_size(self.rank) - 1
        if points is not None and points.shape[1] < axes:
            raise ValueError(
                f"points needs at least {axes} columns for a LowRank of rank {self.rank}, and has "
                f"{points.shape[1]}"
            )
        draws = (method.n_sim or 0) if points is None else points.shape[0]
        if draws > MAX_FACTOR_DRAWS:
            raise ValueError(
                f"GHK takes at most {MAX_FACTOR_DRAWS} draws of the factors of a LowRank, and "
                f"{draws} are asked for"
            )

    def box(
        self,
        lower: Tensor | None,
        upper: Tensor | None,
        mean: Tensor | None,
        method: Method,
        request: BoxRequest,
    ) -> tuple[Tensor, Tensor | None]:
        method = read_method(method)
        if self.size <= self._dense_size(method):
            return self.dense().box(lower, upper, mean, method, request)
        if isinstance(method, GHK):
            self._check_draws(method)
        layout = Layout(pack(self.factor, self.diag), lower, upper, mean)
        rows = layout.optional(lower), layout.optional(upper), layout.optional(mean)
        options = method._name, *method._encode(drawn_size(self.rank))
        value, error = low_rank_probability(
            *rows, layout.matrices, layout.index, *options, *request
        )
        return layout.restore(value), layout.restore(error).detach() if request.error else None


def conditional_probabilities(
    model: Model,
    lower: Tensor | None,
    upper: Tensor | None,
    query_lower: Tensor | None,
    query_upper: Tensor | None,
) -> Tensor:
    """P(query_lower[j] <= X[j] <= query_upper[j] | lower <= X <= upper) for each j that the box
    leaves unbounded, and 0 for the others. The model is normal, with a low-rank matrix."""
    form = model.matrix
    assert isinstance(form, Factored) and not model.margins
    limits = zip((query_lower, query_upper, lower, upper), (-math.inf, math.inf) * 2, strict=True)
    vectors = [form.new_zeros(form.size) + fill if v is None else v for v, fill in limits]
    vectors.append(model.full_mean())
    layout = Layout(pack(form.factor, form.diag), *vectors)
    rows = *(layout.rows(vector) for vector in vectors), layout.matrices, layout.index
    return layout.restore(low_rank_query(*rows, form.checks.validate, form.checks.names("upper")))
