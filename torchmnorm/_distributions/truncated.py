"""The public class of the truncated distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor
from torch.distributions import constraints

from torchmnorm._distributions.box import BoxDistribution
from torchmnorm._distributions.source import Source, with_one_matrix
from torchmnorm._distributions.truncated_support import AnyInterval
from torchmnorm._inputs.arguments import Reader, TensorLike, snapshot
from torchmnorm._methods import Method, read_method
from torchmnorm._models.truncated.model import Truncated
from torchmnorm._structures import MatrixLike


class TruncatedMultivariateNormal(BoxDistribution):
    """A normal distribution confined to a box, as `MultivariateNormalBox.truncate` gives it.

    Its moments, mode and entropy are those after truncation, and are differentiable. The gradients
    of `rsample` are unbiased. A ``complement`` takes 2 m times the work.

    Args:
        loc: The mean before truncation, ``(..., m)``.
        covariance_matrix: The covariance before truncation, ``(..., m, m)`` or a structured one.
            It must not be singular.
        lower: ``(..., m)``. ``None`` is unbounded, a scalar serves every component.
        upper: The same, above ``lower``.
        validate_args: Raise ``ValueError`` for a bad row. If ``False``, that row is NaN.
        scale_tril: The covariance's lower Cholesky factor, in its place.
        precision_matrix: Its inverse, in its place.
        method: How to compute probabilities, as for `pmnorm`. Moments that need draws take the
            ``seed`` of a `GHK`, and its ``n_sim`` if that is above 16,384.

    Example:
        >>> d = tm.TruncatedMultivariateNormal(torch.zeros(2), torch.eye(2), 10, None)
        >>> d.mean, bool((d.sample([100]) >= 10).all())
        (tensor([10.0981, 10.0981]), True)
    """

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
        method: Method = "auto",
    ) -> None:
        arguments = with_one_matrix(
            {"loc": loc},
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        self._support = snapshot(lower), snapshot(upper)
        self._open(Source("normal", arguments), method, validate_args)

    def _read(self, reader: Reader) -> Truncated:
        normal, limits = super()._read(reader).without_margins("truncate"), []
        for name, limit, side in zip(("lower", "upper"), self._support, (-1, 1), strict=True):
            limit = side * math.inf if limit is None else limit
            limits.append(reader.vector(name, limit, normal.size, "one entry for each component"))
        lower, upper = (reader.settle(limit) for limit in limits)
        return Truncated(normal, lower, upper, read_method(self._method))

    @property
    def lower(self) -> Tensor:
        """The lower limits, ``(..., m)``."""
        return self._member(lambda model: model.lower, 1)

    @property
    def upper(self) -> Tensor:
        """The upper limits, ``(..., m)``."""
        return self._member(lambda model: model.upper, 1)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        """The box. `biject_to` and `transform_to` take it, whichever limits are infinite."""
        # Not expanded, since Pyro's guides apply a subsample's support to the whole plate.
        reader, model = self._model()
        limits = reader.result(model.lower), reader.result(model.upper)
        return constraints.independent(AnyInterval(*limits), 1)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log density at ``value`` ``(..., m)``, as ``(...)``; ``-inf`` outside the box."""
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
            RuntimeError: If fewer than 1 proposal in 100,000 would be accepted.
        """
        reader, model = self._model()
        return reader.result(model.detached_draw(tuple(sample_shape), self.batch_shape))
