"""A Gaussian copula over torch's own distributions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchmnorm._distributions.base import ModelDistribution
from torchmnorm._distributions.copula_support import EachComponent
from torchmnorm._functions.call import standard_noise
from torchmnorm._inputs.arguments import Reader, TensorLike, broadcast_batches
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.families import Family, Scores
from torchmnorm._margins.reading import check_margins, read_margins
from torchmnorm._methods import Method, read_method
from torchmnorm._models.normal import Model
from torchmnorm._numerics.masks import guarded, may_hold
from torchmnorm._ops.special.normal import log_normal_pdf
from torchmnorm._structures import MatrixLike, read_matrix

# A count whose scores are this close, times their size, counts as a point. The midpoint rule then
# errs by about 1e-9, and the difference of the two scores would by not much less.
_NARROW = 1e-4
_DIAGONAL_TOLERANCE = 1e-4  # as for a matrix's asymmetry; half precision gets its own round-off


def _stack(columns: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), -1)


class _Reading(NamedTuple):
    """The copula's arguments as they are in one call."""

    reader: Reader
    model: Model  # of the normal scores
    families: list[Family]
    invalid: Tensor  # the bad rows, which hold harmless stand-ins


class GaussianCopula(ModelDistribution):
    """Continuous, count and binary components with their own distributions, joined by a normal.

    Component ``i`` is the quantile of ``margins[i]`` at Phi(Z_i), where Z is normal with mean 0
    and the matrix ``correlation``.

    Args:
        correlation: ``(..., m, m)`` with a unit diagonal, or a `LowRank` that has one.
        margins: ``m`` objects from `torch.distributions`, whose batch shapes broadcast. ``Normal``,
            ``LogNormal``, ``Exponential``, ``Gamma``, ``Weibull``, ``StudentT``, ``Poisson``,
            ``NegativeBinomial``, ``Binomial`` and ``Bernoulli`` are right in both far tails. Any
            other continuous distribution with a ``cdf`` is as accurate as that is.
        validate_args: Raise ``ValueError`` for a bad row, or for a value outside a margin's
            support. If ``False``, the first gives NaN and the second ``-inf``.
        method: How to compute probabilities, as for `pmnorm`.

    Example:
        >>> from torch.distributions import Gamma, Poisson
        >>> d = tm.GaussianCopula(0.5 + 0.5 * torch.eye(2), [Poisson(3.0), Gamma(2.0, 1.0)])
        >>> d.log_prob([[2, 1.5], [90, math.nan]])
        tensor([  -2.4491, -222.2775])
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]

    def __init__(
        self,
        correlation: MatrixLike,
        margins: Sequence[Distribution],
        validate_args: bool | None = None,
        *,
        method: Method = "auto",
    ) -> None:
        read_method(method)
        matrix = read_matrix(Reader(), correlation, Checks(validate=False, matrix="correlation"))
        self._correlation, self._method = correlation, method
        self._margins = check_margins(margins, matrix.size)
        shapes = {f"margins[{i}]": d.batch_shape for i, d in enumerate(self._margins)}
        batch = broadcast_batches({"correlation": matrix.batch, **shapes})
        self._start(batch, matrix.size, validate_args)
        if self._validate_args:
            self._read().model.check()

    def _read(self, value: Any = None) -> _Reading:
        """`value` is the point to come, which may be on the meta device alone."""
        on_meta = isinstance(value, Tensor) and value.is_meta
        reader = Reader(device=value.device if on_meta else None)
        checks = Checks(self._validate_args, matrix="correlation")
        matrix = read_matrix(reader, self._correlation, checks)
        tolerance = max(_DIAGONAL_TOLERANCE, 4 * torch.finfo(reader.dtype).eps)
        families, invalid = read_margins(reader, self._margins, checks)
        if reader.on_meta:
            # The first reading may have met that device late.
            matrix = matrix.settled(reader)
            families, invalid = read_margins(reader, self._margins, checks)
        variances = matrix.variances()
        unit = (variances - 1).abs() <= tolerance
        sound = unit.all(-1)
        checks.require(sound, "correlation must have 1 on its diagonal, and row {row} has not")
        model = Model(None, matrix.divided_by(guarded(~unit, variances, 1).sqrt()))
        return _Reading(reader, model, families, ~sound if invalid is None else invalid | ~sound)

    @property
    def correlation(self) -> MatrixLike:
        """The correlations of the normal scores, as given."""
        return self._correlation

    @property
    def margins(self) -> tuple[Distribution, ...]:
        """The components' distributions, as given."""
        return self._margins

    @constraints.dependent_property(event_dim=1)  # type: ignore[misc]
    def support(self) -> Any:
        """Each component in its margin's support."""
        return EachComponent([d.support for d in self._margins])

    def _moment(self, name: str) -> Tensor:
        reader = self._read().reader
        moments = [reader.tensor(name, getattr(d, name)).double() for d in self._margins]
        return self._expanded(reader, _stack([reader.settle(moment) for moment in moments]), 1)

    @property
    def mean(self) -> Tensor:
        """The margins' means, ``(..., m)``."""
        return self._moment("mean")

    @property
    def variance(self) -> Tensor:
        """The margins' variances, ``(..., m)``."""
        return self._moment("variance")

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, ``(*sample_shape, ..., m)``. They carry no gradient."""
        with torch.no_grad():
            reader, model, families, invalid = self._read()
            noise = standard_noise(reader, (*sample_shape, *self.batch_shape, model.noise_size))
            z = model.sample(noise)
            pairs = zip(families, z.nan_to_num().unbind(-1), strict=True)
            x = _stack([family.quantile(score, reader.dtype) for family, score in pairs])
            return reader.result(guarded(invalid[..., None] | z.isnan(), x, math.nan)).detach()

    def _entries(self, reading: _Reading, value: Tensor) -> tuple[Scores, Tensor]:
        """Every entry's scores, and which entries are in their margins' supports."""
        columns, inside = [], []
        for i, (family, x) in enumerate(zip(reading.families, value.unbind(-1), strict=True)):
            held = family.contains(x)
            if may_hold(~held):
                problem = f"value[..., {i}] is outside the support of margins[{i}] in row {{row}}"
                reading.model.require(held | x.isnan(), problem)
                x = torch.where(held, x, family.inner_point())
            columns.append(family.scores(x))
            inside.append(held)
        low, high, log_mass = (_stack([column[k] for column in columns]) for k in range(3))
        return Scores(low, high, log_mass), _stack(inside)

    def _result(self, reading: _Reading, result: Tensor, broken: Tensor) -> Tensor:
        """`broken` marks the entries for which a margin's own code gave NaN."""
        bad = reading.invalid
        if may_hold(broken):
            bad = bad | broken.any(-1)
            reading.model.require(~bad, "a margin's cdf or log_prob is NaN in row {row}")
        return self._expanded(reading.reader, guarded(bad, result, math.nan), 0)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log-likelihood of ``value`` ``(..., m)``, as ``(...)``.

        It is the density of the continuous entries times the probability of the others given
        them. NaN is a missing entry.
        """
        reading = self._read(value)
        value = self._point(reading.reader, value).double()
        (low, high, log_mass), inside = self._entries(reading, value)
        present = ~value.isnan()
        broken = present & (high + log_mass.clamp(-1, 1)).isnan()
        impossible = present & (~inside | (log_mass == -math.inf))
        unused = ~present | impossible | broken
        low, high = guarded(unused, low, -math.inf), guarded(unused, high, math.inf)
        point = (high - low).detach() * low.detach().abs().clamp(min=1) < _NARROW
        if may_hold(point):
            z = 0.5 * torch.where(point, low, 0) + 0.5 * torch.where(point, high, 0)
            limits = torch.where(point, z, low), torch.where(point, z, high)
            log_slopes = torch.where(point, log_mass - log_normal_pdf(z), 0)
            result = reading.model.censored(*limits, self._method) + log_slopes.sum(-1)
        else:
            result = reading.model.box(low, high, self._method, log=True, name="value")[0]
        if may_hold(impossible):
            result = torch.where(impossible.any(-1) & ~result.isnan(), -math.inf, result)
        return self._result(reading, result, broken)

    def _cdf(self, value: TensorLike, *, log: bool) -> Tensor:
        reading = self._read(value)
        value = self._point(reading.reader, value).double()
        columns = []
        for family, x in zip(reading.families, value.unbind(-1), strict=True):
            x = x.floor() if family.discrete else x
            held = family.contains(x)
            if may_hold(~held):
                inner = family.inner_point()
                z = family.cdf_score(torch.where(held, x, inner))
                columns.append(torch.where(held, z, torch.where(x < inner, -math.inf, math.inf)))
            else:
                columns.append(family.cdf_score(x))
        upper = _stack(columns)
        broken = upper.isnan()
        result, _ = reading.model.box(
            None, guarded(broken, upper, math.inf), self._method, log=log, name="value"
        )
        return self._result(reading, result, broken)

    def cdf(self, value: TensorLike) -> Tensor:
        """P(X <= value) for any real ``value`` ``(..., m)``, as ``(...)``. NaN sets no limit."""
        return self._cdf(value, log=False)

    def log_cdf(self, value: TensorLike) -> Tensor:
        """The log of `cdf`, right far into the tails.

        Example:
            >>> d = tm.GaussianCopula(torch.eye(1), [torch.distributions.Poisson(1000.0)])
            >>> d.log_cdf([0])
            tensor(-1000.)
        """
        return self._cdf(value, log=True)
