"""Gaussian and Student's t copulas over torch's own distributions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from typing_extensions import Self

from torchmnorm._distributions.base import ModelDistribution
from torchmnorm._distributions.copula_support import support_of_all
from torchmnorm._distributions.posterior import Posterior
from torchmnorm._distributions.source import Source
from torchmnorm._fitting.correlation import estimate_correlation
from torchmnorm._inputs.arguments import (
    Indices,
    Reader,
    TensorLike,
    read_indices,
    read_integer,
    snapshot,
)
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.public import Empirical
from torchmnorm._margins.reading import check_margins
from torchmnorm._methods import Method, read_method
from torchmnorm._models.copula import Copula, HeavyCopula
from torchmnorm._models.given import posterior_of
from torchmnorm._runtime import private
from torchmnorm._runtime.limits import MAX_DRAWS
from torchmnorm._structures import BoxRequest, MatrixLike, read_matrix
from torchmnorm._structures.diagonal import Diagonal


def _source(correlation: MatrixLike, margins: Any, **others: Any) -> Source:
    matrix = read_matrix(Reader(), correlation, Checks(validate=False, matrix="correlation"))
    arguments = {"matrix": snapshot(correlation), "margins": check_margins(margins, matrix.size)}
    return Source("copula", arguments | others)


class CopulaDistribution(ModelDistribution):
    def _read(self, reader: Reader) -> Copula:
        arguments, keep = self._source.arguments, self._source.keep
        df = reader.tensor("df", arguments["df"]) if "df" in arguments else None
        checks = Checks(private.validates(self), matrix="correlation")
        matrix = read_matrix(reader, arguments["matrix"], checks)
        parts = reader, matrix, arguments["margins"], read_method(self._method)
        model = Copula(*parts) if df is None else HeavyCopula(df, *parts)
        return model if keep is None else model.marginalize(keep)

    @property
    def correlation(self) -> MatrixLike:
        """The correlations of the latent values, as given."""
        if self._source.keep is None:
            return self._source.arguments["matrix"]
        reader, model = self._model()
        return model.matrix.result(reader)

    @property
    def margins(self) -> Any:
        """The components' distributions, as given. `marginalize` leaves a batched one whole."""
        margins, keep = self._source.arguments["margins"], self._source.keep
        return tuple(margins[i] for i in keep) if keep and isinstance(margins, tuple) else margins

    @constraints.dependent_property(event_dim=1)  # type: ignore[misc]
    def support(self) -> Any:
        """The values that each margin can take. It reaches across the gaps of a mixture."""
        return support_of_all(self.margins, self._source.keep)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, ``(*sample_shape, ..., m)``. They carry no gradient."""
        with torch.no_grad():
            return self._draw(sample_shape)

    def censored_log_prob(self, lower: TensorLike | None, upper: TensorLike | None) -> Tensor:
        """The log-likelihood of rows ``(..., m)`` whose entries lie from ``lower`` to ``upper``.

        Both ends belong to an interval, so a count of "5 or more" has the limits 5 and ``inf``.
        Equal limits are an observed value, and two NaNs a missing one.
        """
        reader, model = self._model()
        limits = self._limits(reader, lower, upper)
        request = BoxRequest(read_method(self._method), single=reader.is_single)
        return self._expanded(reader, model.censored(*limits, request), 0)

    def posterior(self, lower: TensorLike | None, upper: TensorLike | None) -> Posterior:
        """Given such rows. It has draws of the values, and the effects behind the latent ones."""
        return Posterior(self, lower, upper)

    def impute(self, x: TensorLike, n: int | None = None) -> Tensor:
        """``x`` ``(..., m)`` with its NaNs filled in, and its other entries as they are.

        An entry is its margin's quantile at the posterior mean of its latent value. With ``n``, the
        result is that many draws from the joint posterior, ``(n, ..., m)``. It has no gradient, and
        is in float64 unless ``x`` is a floating tensor.
        """
        shape = None if n is None else (read_integer("n", n, 0, MAX_DRAWS),)
        reader, own = Reader(), Reader()
        own.tensor("x", x)
        reader.floating = own.dtype
        with torch.no_grad():
            model = self._read(reader)
            (rows,) = self._vectors(reader, limits=False, x=x)
            post: Any = posterior_of(model, rows, rows, BoxRequest(model.method))
            if shape is None:
                centre = post.latent.mean()
                lacks = "row {row} has no posterior mean, since df is at most 1: pass n for draws"
                model.checks.require(~centre.isnan().any(-1), lacks)
                filled = model.values(centre)
            else:
                filled = post.draw(
                    reader, shape, torch.broadcast_shapes(self.batch_shape, post.batch)
                )
            return self._expanded(reader, torch.where(rows.isnan(), filled, rows), 1).contiguous()

    def marginalize(self, keep_ind: Indices) -> Self:
        """The distribution of the components ``keep_ind``, in that order."""
        keep = read_indices("keep_ind", keep_ind, self.event_shape[0])
        if not keep:
            raise ValueError("keep_ind must hold at least one component, and is empty")
        kind = StudentCopula if "df" in self._source.arguments else GaussianCopula
        return self._child(kind, self._source.marginalize(keep), check=False)


class GaussianCopula(CopulaDistribution):
    """Continuous, count and binary components with their own distributions, joined by a normal.

    Component ``i`` is the quantile of ``margins[i]`` at Phi(Z_i), where Z is normal with mean 0
    and the matrix ``correlation``. `log_prob` is the density of the continuous entries times the
    probability of the others given them, and NaN is a missing entry. `cdf` takes any real value,
    and NaN sets no limit.

    Args:
        correlation: ``(..., m, m)`` with a unit diagonal, or a structured one that has one.
        margins: ``m`` objects from `torch.distributions`, whose batch shapes broadcast; or one,
            whose last batch axis is the components. Its continuous families on the line, its
            counts, ``Categorical`` for ordered levels, `Empirical` and `ZeroInflated` are right in
            both far tails. So are mixtures, and monotone transforms of the continuous ones. Any
            other count is summed from its ``log_prob``. Any other continuous distribution with a
            ``cdf`` is as accurate as that is, and warns where it saturates.
        validate_args: Raise ``ValueError`` for a bad row, or for a value outside a margin's
            support. If ``False``, the first gives NaN and the second ``-inf``.
        method: How to compute probabilities, as for `pmnorm`.

    Limits:
        - ``VonMises`` and distributions of vectors are no margins, and raise ``TypeError``.
        - A count that is summed from its ``log_prob`` is below 65,536, or 1,024 under a transform
          or the compiler.
        - A value at an end of its support, such as an ``Exponential`` amount of 0, is moved just
          inside, with a warning. `ZeroInflated` allows for such values.
        - Derivatives in the margins' parameters go up to the fourth order.

    Example:
        >>> from torch.distributions import Gamma, Poisson
        >>> d = tm.GaussianCopula(0.5 + 0.5 * torch.eye(2), [Poisson(3.0), Gamma(2.0, 1.0)])
        >>> d.log_prob([[2, 1.5], [90, math.nan]])
        tensor([  -2.4491, -222.2775])
        >>> d.impute(torch.tensor([math.nan, 9.0]))
        tensor([6., 9.])
    """

    def __init__(
        self,
        correlation: MatrixLike,
        margins: Sequence[Distribution] | Distribution,
        validate_args: bool | None = None,
        *,
        method: Method = "auto",
    ) -> None:
        self._open(_source(correlation, margins), method, validate_args)

    @classmethod
    def from_data(cls, data: TensorLike) -> Self:
        """The copula of a table ``(n, m)`` with gaps: `Empirical` margins, and correlations fitted
        by expectation and maximisation. Pass all the rows that it is to serve, since such a margin
        takes only the values that it has seen. The table may be a data frame.

        Example:
            >>> x = torch.tensor([[1, 10], [2, 20], [3, 30], [4, 40], [5, 50], [1, math.nan]])
            >>> tm.GaussianCopula.from_data(x).impute(x)[-1]
            tensor([ 1., 10.])
        """
        reader, margins = Reader(), Empirical(data)
        x = reader.tensor("data", data).detach().double()
        if x.ndim != 2:
            raise ValueError(f"data must have shape (n, m), and has {tuple(x.shape)}")
        limits = cls(Diagonal(x.new_ones(x.shape[1])), margins)._model()[1].in_scores(x, x)[1:3]
        return cls(
            Reader(torch.promote_types(reader.dtype, torch.float32), reader.away).result(
                estimate_correlation(*limits)
            ),
            margins,
        )


class StudentCopula(CopulaDistribution):
    """As `GaussianCopula`, but joined by Student's t, so that extremes come together.

    ``df`` ``(...)`` is any number above 0, or ``inf``, and takes a gradient. A value whose tail
    probability is below about ``1e-150 ** df`` is a bad row.

    Example:
        >>> uniform = torch.distributions.Uniform(0.0, 1.0)
        >>> tm.StudentCopula(2, torch.eye(2), uniform).cdf([0.01, 0.01])  # 1e-4 if independent
        tensor(0.0018)
    """

    def __init__(
        self,
        df: TensorLike,
        correlation: MatrixLike,
        margins: Sequence[Distribution] | Distribution,
        validate_args: bool | None = None,
        *,
        method: Method = "auto",
    ) -> None:
        self._open(_source(correlation, margins, df=snapshot(df)), method, validate_args)

    @property
    def df(self) -> Tensor:
        """The degrees of freedom, ``(...)``."""
        return self._member(lambda model: model.df, 0)
