"""A Gaussian copula over torch's own distributions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchmnorm._distributions.base import ModelDistribution
from torchmnorm._distributions.copula_support import EachComponent, support_of
from torchmnorm._distributions.source import Source
from torchmnorm._inputs.arguments import Reader, snapshot
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.reading import check_margins
from torchmnorm._methods import Method, read_method
from torchmnorm._models.copula import Copula
from torchmnorm._runtime import private
from torchmnorm._structures import MatrixLike, read_matrix


class GaussianCopula(ModelDistribution):
    """Continuous, count and binary components with their own distributions, joined by a normal.

    Component ``i`` is the quantile of ``margins[i]`` at Phi(Z_i), where Z is normal with mean 0
    and the matrix ``correlation``. `log_prob` is the density of the continuous entries times the
    probability of the others given them, and NaN is a missing entry. `cdf` takes any real value,
    and NaN sets no limit.

    Args:
        correlation: ``(..., m, m)`` with a unit diagonal, or a structured one that has one.
        margins: ``m`` objects from `torch.distributions`, whose batch shapes broadcast. Its
            continuous families on the line, ``Poisson``, ``NegativeBinomial``, ``Geometric``,
            ``Binomial`` and ``Bernoulli`` are right in both far tails. So are their mixtures, and
            monotone transforms of the continuous ones. Any other continuous distribution with a
            ``cdf`` is as accurate as that is, and warns where it saturates.
        validate_args: Raise ``ValueError`` for a bad row, or for a value outside a margin's
            support. If ``False``, the first gives NaN and the second ``-inf``.
        method: How to compute probabilities, as for `pmnorm`.

    Example:
        >>> from torch.distributions import Gamma, Poisson
        >>> d = tm.GaussianCopula(0.5 + 0.5 * torch.eye(2), [Poisson(3.0), Gamma(2.0, 1.0)])
        >>> d.log_prob([[2, 1.5], [90, math.nan]])
        tensor([  -2.4491, -222.2775])
    """

    def __init__(
        self,
        correlation: MatrixLike,
        margins: Sequence[Distribution],
        validate_args: bool | None = None,
        *,
        method: Method = "auto",
    ) -> None:
        matrix = read_matrix(Reader(), correlation, Checks(validate=False, matrix="correlation"))
        arguments = {
            "matrix": snapshot(correlation),
            "margins": check_margins(margins, matrix.size),
        }
        self._open(Source("copula", arguments), method, validate_args)

    def _read(self, reader: Reader) -> Copula:
        checks = Checks(private.validates(self), matrix="correlation")
        matrix = read_matrix(reader, self.correlation, checks)
        return Copula(reader, matrix, self.margins, read_method(self._method))

    @property
    def correlation(self) -> MatrixLike:
        """The correlations of the normal scores, as given."""
        return self._source.arguments["matrix"]

    @property
    def margins(self) -> tuple[Distribution, ...]:
        """The components' distributions, as given."""
        return self._source.arguments["margins"]

    @constraints.dependent_property(event_dim=1)  # type: ignore[misc]
    def support(self) -> Any:
        """Each component in its margin's support."""
        return EachComponent([support_of(d) for d in self.margins])

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, ``(*sample_shape, ..., m)``. They carry no gradient."""
        with torch.no_grad():
            return self._draw(sample_shape)
