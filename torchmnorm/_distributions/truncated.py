"""The public class of the truncated distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.distributions import constraints

from torchmnorm._distributions.box import BoxDistribution
from torchmnorm._distributions.source import Source, with_one_matrix
from torchmnorm._distributions.truncated_support import AnyInterval, Polytope
from torchmnorm._inputs.arguments import Reader, TensorLike, read_integer, snapshot
from torchmnorm._inputs.linear import PER_CONSTRAINT, read_linear
from torchmnorm._methods import Method, read_method
from torchmnorm._models.truncated.polytope import InBox, InPolytope
from torchmnorm._models.truncated.whitened import WARMUP
from torchmnorm._structures import MatrixLike


def region_of(lower: Any, upper: Any, linear: Any) -> dict[str, Any]:
    """A truncated distribution's attributes."""
    box = {"_support": (snapshot(lower), snapshot(upper))}
    return box if linear is None else {**box, "_linear": snapshot(linear)}


class TruncatedMultivariateNormal(BoxDistribution):
    """A normal distribution in a box or a polytope, as `MultivariateNormalBox.truncate` gives it.

    Its moments, mode and entropy are those after truncation, and are differentiable. The gradients
    of `rsample` are unbiased. A ``complement`` takes 2 m times the work.

    ``kl_divergence`` takes it with a normal or another truncated normal, and is ``inf`` unless the
    first one's box lies in the second's.

    Args:
        loc: The mean before truncation, ``(..., m)``.
        covariance_matrix: The covariance before truncation, ``(..., m, m)`` or a structured one.
            It must not be singular.
        lower: ``(..., m)``. ``None`` is unbounded, a scalar serves every component.
        upper: The same, above ``lower``.
        validate_args: Raise ``ValueError`` for a bad row. If ``False``, that row is NaN.
        scale_tril: The covariance's lower Cholesky factor, in its place.
        precision_matrix: Its inverse, in its place.
        linear: A matrix A, ``(..., c, m)``. The limits are then ``(..., c)``, and confine ``A X``.
        method: How to compute probabilities, as for `pmnorm`. Under ``Auto(rtol)``, means and
            covariances are right to 0.3 sqrt(rtol) sds, and the entropy and divergences to
            ``rtol`` (no less than 1e-6), or they warn.
            Moments that need draws take the ``seed`` of a `GHK`, and its ``n_sim`` if that is
            above 16,384.

    Limits:
        - `rsample` has first derivatives only. They are noisy where many bounded components are
          strongly correlated. Moments, the entropy and divergences have four orders.
        - In independent blocks of up to five bounded components, moments are right to 1e-6 sds and
          their gradients to 1e-3. Up to 400, means are right to 0.04 sds and covariances to 0.03,
          and the entropy of m components to 0.01 sqrt(m). From about 1,000 they need a larger
          ``n_sim``.
        - Above five, the aim for a first derivative is 2% of its largest entry. It warns from
          about 6% for ``loc``, and 20% for the matrix. A sum that all but cancels keeps the error
          of its terms, and a covariance's gradient in an interval has that of the covariance over
          the width. Higher derivatives are noisier.
        - A moment's gradient for the matrix has an error of 1e-19 over the square of the least
          eigenvalue of the correlations.
        - All but the density and the probabilities write a `LowRank` out.
        - With ``linear`` there is no ``kl_divergence``, ``complement`` or ``biject_to``, and an
          empty polytope raises ``ValueError``. Draws and moments then break a compiled graph, and
          allow no ``vmap`` over A.
        - If the rows of ``linear`` are dependent, there is no `mode`, and `rsample` has no gradient
          for A. Moments come from a Markov chain, to about 0.03 sds, and have first derivatives.
          A covariance's can be off by 6% up to 10 components; above that, ``backward`` warns.

    Example:
        >>> d = tm.TruncatedMultivariateNormal(torch.zeros(2), torch.eye(2), 10, None)
        >>> d.mean, bool((d.sample([100]) >= 10).all())
        (tensor([10.0981, 10.0981]), True)
    """

    _support: tuple[Any, Any]
    _linear: Any = None

    def __init__(
        self,
        loc: TensorLike,
        covariance_matrix: MatrixLike | None = None,
        lower: TensorLike | None = None,
        upper: TensorLike | None = None,
        validate_args: bool | None = None,
        *,
        scale_tril: TensorLike | None = None,
        precision_matrix: TensorLike | None = None,
        linear: TensorLike | None = None,
        method: Method = "auto",
    ) -> None:
        arguments = with_one_matrix(
            {"loc": loc},
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        for name, value in region_of(lower, upper, linear).items():
            setattr(self, name, value)
        self._open(Source("normal", arguments), method, validate_args)

    def _read(self, reader: Reader) -> InBox | InPolytope:
        normal, limits = super()._read(reader).without_margins("truncate"), []
        size, why, linear = normal.size, "one entry for each component", None
        if self._linear is not None:
            linear = read_linear(reader, self._linear, size)
            size, why = linear.shape[-2], PER_CONSTRAINT
        for name, limit, side in zip(("lower", "upper"), self._support, (-1, 1), strict=True):
            limit = side * math.inf if limit is None else limit
            limits.append(reader.vector(name, limit, size, why))
        lower, upper = (reader.settle(limit) for limit in limits)
        if linear is None:
            return InBox(normal, lower, upper, read_method(self._method), reader.is_single)
        return InPolytope(normal, lower, upper, reader.settle(linear), read_method(self._method))

    @property
    def lower(self) -> Tensor:
        """The lower limits, ``(..., m)``, or with ``linear`` ``(..., c)``."""
        return self._member(lambda model: model.lower, 1)

    @property
    def upper(self) -> Tensor:
        """The upper limits, of the same shape."""
        return self._member(lambda model: model.upper, 1)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        """The region. `biject_to` and `transform_to` take a box, whichever limits are infinite."""
        # Not expanded, since Pyro's guides apply a subsample's support to the whole plate.
        reader, model = self._model()
        if self._linear is not None:
            parts = model.lower, model.upper, model.linear
            return Polytope(*(part.detach() for part in parts))
        limits = reader.result(model.lower), reader.result(model.upper)
        return constraints.independent(AnyInterval(*limits), 1)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log density at ``value`` ``(..., m)``, as ``(...)``; ``-inf`` outside the region."""
        reader, model = self._model(value)
        dtype = value.dtype if isinstance(value, Tensor) and value.is_floating_point() else None
        found = model.density(self._point(reader, value), log=True, name="value", dtype=dtype)
        return self._expanded(reader, found, 0)

    def icdf(self, value: Tensor) -> Tensor:
        """Raises ``NotImplementedError``: the CDF of a vector has no inverse."""
        raise NotImplementedError("the CDF of a vector has no inverse; for draws use rsample")

    def enumerate_support(self, expand: bool = True) -> Tensor:
        """Raises ``NotImplementedError``: the distribution is continuous."""
        raise NotImplementedError("the support is a continuous box, and cannot be enumerated")

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact independent draws, ``(*sample_shape, ..., m)``, seeded from torch's generator.

        Raises:
            RuntimeError: If fewer than 1 proposal in 100,000 would be accepted. Then use
                `sample_chain`.
        """
        reader, model = self._model()
        return reader.result(model.detached_draw(reader, tuple(sample_shape), self.batch_shape))

    def sample_chain(
        self,
        sample_shape: Sequence[int] = (),
        *,
        warmup: int | None = None,
        thin: int | None = None,
    ) -> Tensor:
        """Draws from Markov chains, ``(*sample_shape, ..., m)``, for where `sample` gives up.

        Four chains take turns. They are seeded from torch's generator, take no gradient, and give
        an `AccuracyWarning` if they mix slowly.

        Args:
            sample_shape: The draws for each row.
            warmup: The steps of each chain before its first draw; by default 50.
            thin: The steps of a chain from one draw to the next; by default 1.

        Example:
            >>> d = tm.TruncatedMultivariateNormal(torch.zeros(300), 0.5 + 0.5 * torch.eye(300), 0)
            >>> d.sample_chain([100]).shape
            torch.Size([100, 300])
        """
        warmup = WARMUP if warmup is None else read_integer("warmup", warmup, 0, 2**30)
        thin = 1 if thin is None else read_integer("thin", thin, 1, 2**20)
        shape = [read_integer("sample_shape", n, 0, 2**40) for n in sample_shape]
        reader, model = self._model()
        return reader.result(model.chain(reader, shape, self.batch_shape, warmup, thin))
