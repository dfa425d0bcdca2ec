"""The public class of the truncated distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmnorm._distributions.base import ModelDistribution, read_validate_args
from torchmnorm._distributions.source import Parameters, Source
from torchmnorm._distributions.truncated_support import AnyInterval
from torchmnorm._inputs.arguments import Reader, TensorLike, broadcast_batches, read_flag, snapshot
from torchmnorm._methods import Method, read_method
from torchmnorm._models.normal import Model
from torchmnorm._models.truncated import draws, moments
from torchmnorm._models.truncated.confined import Confined
from torchmnorm._models.truncated.model import log_share
from torchmnorm._structures import Cholesky, Dense, MatrixArgument, MatrixLike, one_matrix


def _check(model: Model, lower: Tensor, upper: Tensor) -> None:
    model.check_mean()
    if isinstance(model.matrix, Cholesky):
        model.matrix.check()
    else:
        dense = model.matrix.dense()
        singular = Dense(dense.matrices.detach(), dense.bits, dense.checks).square_root()[1]
        problem = " is singular in row {row}, so cannot be truncated"
        model.require(singular == 0, model.checks.matrix + problem)
    message = "lower must be below upper, and neither NaN; see row {row}"
    model.require((lower < upper).all(-1), message)


class TruncatedMultivariateNormal(ModelDistribution):
    """A normal distribution confined to a box, as `MultivariateNormalBox.truncate` gives it.

    Args:
        loc: The mean before truncation, ``(..., m)``.
        covariance_matrix: The covariance before truncation, ``(..., m, m)`` or a `LowRank`. It
            must not be singular.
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

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    has_rsample = True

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
        matrix = one_matrix(
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        self._open(Parameters(loc, matrix), lower, upper, validate_args, method)

    @classmethod
    def _from_source(cls, *arguments: Any) -> TruncatedMultivariateNormal:
        """Takes the arguments of `_open`."""
        truncated = object.__new__(cls)
        truncated._open(*arguments)
        return truncated

    def _open(
        self,
        source: Source,
        lower: Any,
        upper: Any,
        validate_args: bool | None,
        method: Method,
        batch: Sequence[int] = (),
    ) -> None:
        read_method(method)
        validate = read_validate_args(validate_args)
        self._source, self._method = source, method
        self._box = snapshot(lower), snapshot(upper)
        reader, model = source.read(validate=validate)
        self._start((), model.size, validate)
        low, high = self._limits(reader, lower, upper)
        shapes = {"lower": low.shape[:-1], "upper": high.shape[:-1]}
        self._batch_shape = torch.Size(
            broadcast_batches({"the parent": batch, "loc and the matrix": model.batch, **shapes})
        )
        if validate:
            _check(model, low, high)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_arguments" in state:  # format 1
            loc, covariance, *state["_box"] = state.pop("_arguments")
            state["_source"] = Parameters(loc, MatrixArgument("covariance_matrix", covariance))
        self.__dict__.update(state)

    def _read(self) -> tuple[Reader, Model, Tensor, Tensor]:
        reader, model = self._source.read(validate=self._validate_args)
        low, high = self._limits(reader, *self._box)
        return reader, model, low, high

    def _confined(self) -> tuple[Reader, Confined]:
        reader, model, low, high = self._read()
        return reader, Confined(model, low, high)

    def _expansion(self) -> tuple[Reader, moments.Expansion]:
        reader, confined = self._confined()
        return reader, moments.Expansion(confined, self._method)

    @property
    def lower(self) -> Tensor:
        """The lower limits, ``(..., m)``."""
        reader, _, low, _ = self._read()
        return self._expanded(reader, low, 1)

    @property
    def upper(self) -> Tensor:
        """The upper limits, ``(..., m)``."""
        reader, _, _, high = self._read()
        return self._expanded(reader, high, 1)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        """The box. `biject_to` and `transform_to` take it, whichever limits are infinite."""
        return constraints.independent(AnyInterval(self.lower, self.upper), 1)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log density at ``value`` ``(..., m)``, as ``(...)``; ``-inf`` outside the box."""
        reader, model, low, high = self._read()
        x = self._point(reader, value)
        log_p = model.box(low, high, self._method, log=True)[0]
        inside = model.density(x, log=True, name="value") - log_p
        # A point on a limit stays inside when both are rounded to the dtype that it came in.
        dtype = value.dtype if isinstance(value, Tensor) and value.is_floating_point() else x.dtype
        outside = ((x < low.to(dtype)) | (x > high.to(dtype))).any(-1)
        return self._expanded(reader, torch.where(outside & ~inside.isnan(), -math.inf, inside), 0)

    def _share(
        self, lower: Any, upper: Any, *, log: bool, complement: Any = False, name: str = "upper"
    ) -> Tensor:
        reader, model, low, high = self._read()
        limits = {"lower": lower, name: upper}
        part = self._vectors(reader, limits=True, **limits)
        log_p = log_share(
            model,
            (low, high),
            part,
            self._method,
            complement=read_flag("complement", complement),
            name=name,
        )
        return self._expanded(reader, log_p if log else log_p.exp(), 0)

    def cdf(self, value: TensorLike) -> Tensor:
        """P(X <= value) for ``value`` ``(..., m)``, as ``(...)``."""
        return self._share(None, value, log=False, name="value")

    def log_cdf(self, value: TensorLike) -> Tensor:
        """The log of `cdf`, right far into the tails."""
        return self._share(None, value, log=True, name="value")

    def box_prob(
        self, lower: TensorLike | None, upper: TensorLike | None, complement: bool = False
    ) -> Tensor:
        """P(lower <= X <= upper), as ``(...)``, for limits ``(..., m)`` as in `pmnorm`.

        With ``complement`` it is 1 - P, to relative accuracy, for 2 m times the work.

        Example:
            >>> tm.TruncatedMultivariateNormal(torch.zeros(2), torch.eye(2), 0).box_prob(-1, 1)
            tensor(0.4661)
        """
        return self._share(lower, upper, log=False, complement=complement)

    def log_box_prob(
        self, lower: TensorLike | None, upper: TensorLike | None, complement: bool = False
    ) -> Tensor:
        """The log of `box_prob`, right far into the tails."""
        return self._share(lower, upper, log=True, complement=complement)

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
        reader, confined = self._confined()
        return reader.result(draws.sample(confined, tuple(sample_shape), self.batch_shape))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """The draws of `sample`, with unbiased gradients for ``loc``, the matrix and the limits.

        Example:
            >>> lower = torch.tensor([40.0], requires_grad=True)
            >>> tm.TruncatedMultivariateNormal([0], [[1]], lower).rsample([100]).mean().backward()
            >>> lower.grad.round(decimals=2)
            tensor([1.])
        """
        reader, confined = self._confined()
        return reader.result(draws.rsample(confined, tuple(sample_shape), self.batch_shape))

    @property
    def mode(self) -> Tensor:
        """The likeliest point of the box, ``(..., m)``. It is differentiable."""
        reader, confined = self._confined()
        return self._expanded(reader, moments.mode(confined), 1)

    @property
    def mean(self) -> Tensor:
        """The mean after truncation, ``(..., m)``. It is differentiable."""
        reader, expansion = self._expansion()
        return self._expanded(reader, expansion.mean(), 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance after truncation, ``(..., m, m)``. It is differentiable."""
        reader, expansion = self._expansion()
        return self._expanded(reader, expansion.covariance(), 2)

    @property
    def variance(self) -> Tensor:
        """The diagonal of `covariance_matrix`, ``(..., m)``."""
        return self.covariance_matrix.diagonal(0, -2, -1)

    def entropy(self) -> Tensor:
        """``(...)``. It is differentiable.

        Example:
            >>> tm.TruncatedMultivariateNormal(torch.zeros(1), torch.eye(1), 0).entropy()
            tensor(0.7258)
        """
        reader, expansion = self._expansion()
        return self._expanded(reader, expansion.cross_entropy(expansion), 0)
