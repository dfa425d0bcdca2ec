"""The multivariate normal distribution confined to a box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmnorm import _ops
from torchmnorm._arguments import Reader, TensorLike, broadcast_batches
from torchmnorm._base import ModelDistribution, read_validate_args
from torchmnorm._layout import Layout
from torchmnorm._limits import AUTO_QUADRATURE
from torchmnorm._methods import Method, read_method
from torchmnorm._model import Model
from torchmnorm._plumbing.operator import is_eager
from torchmnorm._plumbing.rows import symmetric
from torchmnorm._plumbing.transforms import grad
from torchmnorm._sources import Parameters, Source
from torchmnorm._structures import Dense, MatrixArgument

_MOMENT_DRAWS = 2**14


class TruncatedMultivariateNormal(ModelDistribution):
    """A normal distribution confined to a box, as `MultivariateNormalBox.truncate` gives it.

    Args:
        loc: The mean before truncation, ``(..., m)``.
        covariance_matrix: The covariance before truncation, ``(..., m, m)``, not singular.
        lower: ``(..., m)``. ``None`` is unbounded, a scalar serves every component.
        upper: The same, above ``lower``.
        validate_args: Raise ``ValueError`` for a bad row. If ``False``, that row is NaN.
        method: How to compute probabilities, as for `pmnorm`.

    Example:
        >>> d = tm.TruncatedMultivariateNormal(torch.zeros(2), torch.eye(2), 10, None)
        >>> d.mean, bool((d.sample([100]) >= 10).all())
        (tensor([10.0981, 10.0981]), True)
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]

    def __init__(
        self,
        loc: TensorLike,
        covariance_matrix: TensorLike,
        lower: TensorLike | None,
        upper: TensorLike | None,
        validate_args: bool | None = None,
        *,
        method: Method = "auto",
    ) -> None:
        source = Parameters(loc, MatrixArgument("covariance_matrix", covariance_matrix))
        self._open(source, lower, upper, validate_args, method)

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
        self._source, self._box, self._method = source, (lower, upper), method
        reader, model = source.read(validate=validate)
        self._start((), model.size, validate)
        low, high = self._limits(reader, lower, upper)
        shapes = {"lower": low.shape[:-1], "upper": high.shape[:-1]}
        self._batch_shape = torch.Size(
            broadcast_batches({"the parent": batch, "loc and the matrix": model.batch, **shapes})
        )
        if validate:
            model.check_mean()
            message = model.checks.matrix + " is singular in row {row}, so cannot be truncated"
            model.require(model.matrix.dense().square_root()[1] == 0, message)
            model.require(
                (low < high).all(-1), "lower must be below upper, and neither NaN; see row {row}"
            )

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
        """The box."""
        return constraints.independent(constraints.interval(self.lower, self.upper), 1)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log density at ``value`` ``(..., m)``, as ``(...)``; ``-inf`` outside the box."""
        reader, model, low, high = self._read()
        x = self._point(reader, value)
        inside = (
            model.density(x, log=True, name="value")
            - model.box(low, high, self._method, log=True)[0]
        )
        # A point on a limit stays inside when both are rounded to the point's dtype.
        outside = ((x < low.to(x.dtype)) | (x > high.to(x.dtype))).any(-1)
        return self._expanded(reader, torch.where(outside & ~inside.isnan(), -math.inf, inside), 0)

    def _log_cdf(self, value: TensorLike) -> tuple[Reader, Tensor]:
        reader, model, low, high = self._read()
        (x,) = self._vectors(reader, limits=True, value=value)
        corner = torch.where(x < low, low.double(), torch.where(x >= high, high.double(), x))
        part = model.box(low, corner, self._method, log=True, name="value")[0]
        return reader, (part - model.box(low, high, self._method, log=True)[0]).clamp(max=0)

    def log_cdf(self, value: TensorLike) -> Tensor:
        """log P(X <= value) for ``value`` ``(..., m)``, as ``(...)``."""
        return self._expanded(*self._log_cdf(value), 0)

    def cdf(self, value: TensorLike) -> Tensor:
        """P(X <= value) for ``value`` ``(..., m)``, as ``(...)``."""
        reader, log_p = self._log_cdf(value)
        return self._expanded(reader, log_p.exp(), 0)

    def _kernel_arguments(
        self, model: Model, low: Tensor, high: Tensor, batch: Sequence[int]
    ) -> tuple[Layout, Any]:
        dense = model.matrix.dense()
        layout = Layout(dense.matrices.detach(), low, high, model.mean, batch=batch)
        rows = (
            layout.rows(low.detach(), every=True),
            layout.rows(high.detach()),
            layout.rows(model.full_mean().detach()),
        )
        return layout, (
            *rows,
            layout.matrices,
            layout.index,
            dense.bits,
            dense.checks.validate,
            dense.checks.names("upper"),
        )

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact independent draws, ``(*sample_shape, ..., m)``, seeded from torch's generator.

        Raises:
            RuntimeError: If fewer than 1 proposal in 100,000 would be accepted.
        """
        reader, model, low, high = self._read()
        layout, arguments = self._kernel_arguments(model, low, high, self.batch_shape)
        seeds = torch.randint(2**62, (layout.n,), device=layout.matrices.device)
        draws = _ops.truncated_sample(*arguments, seeds, math.prod(sample_shape))
        shape = self._extended_shape(torch.Size(sample_shape))
        return reader.result(draws.transpose(0, 1).reshape(shape))

    def _moments(self, second: bool) -> tuple[Reader, Tensor]:
        """With g and H the gradient and Hessian of log P in the mean, the truncated mean is
        mean + sigma g and the covariance sigma + sigma H sigma, where H = 2 dlogP/dsigma - g g'."""
        reader, model, low, high = self._read()
        dense = model.matrix.dense()
        batch, m = Layout(dense.matrices, low, high, model.mean).batch, model.size
        mean, sigma = model.full_mean(), symmetric(dense.matrices.double())
        rule, ghk = read_method(self._method)
        simulated = rule == "ghk" or (rule == "auto" and m > AUTO_QUADRATURE)

        def log_p(*own: Tensor) -> tuple[Tensor, Tensor]:
            moved = Model(own[0], Dense(own[1], dense.bits, dense.checks) if second else dense)
            value, error = moved.box(
                low, high, self._method, log=True, error=not simulated, precise=True
            )
            return value.sum(), torch.full_like(value, math.inf) if simulated else error

        own = [mean.expand(*batch, m), dense.matrices.double().expand(*batch, m, m)][: 1 + second]
        slopes, error = grad(log_p, tuple(range(len(own))), has_aux=True)(*own)
        shift = (sigma @ slopes[0][..., None])[..., 0]
        moment = mean + shift
        # A moment is a difference of large terms. Where under three digits of the truncated spread
        # survive it, and for GHK, weighted draws give the value, and the formula its derivatives.
        terms = (sigma.abs() @ slopes[0].abs()[..., None])[..., 0]
        doubt = 1e3 * error.clamp(min=1e-11)
        poor = doubt * (1 + (terms * slopes[0].abs()).sum(-1)) > 1
        if second:
            moment = (
                symmetric(sigma + 2 * sigma @ slopes[1] @ sigma)
                - shift[..., :, None] * shift[..., None, :]
            )
            size = (sigma + 2 * sigma.abs() @ slopes[1].abs() @ sigma.abs()).diagonal(0, -2, -1)
            poor = (moment.diagonal(0, -2, -1) < doubt[..., None] * (size + terms * terms)).any(-1)
        if is_eager(poor) and not poor.any():
            return reader, moment
        layout, arguments = self._kernel_arguments(model, low, high, batch)
        drawn = layout.restore(
            _ops.truncated_moments(*arguments, max(ghk.n_sim or 0, _MOMENT_DRAWS), ghk.seed)[second]
        )
        poor = poor[..., None, None] if second else poor[..., None]
        return reader, torch.where(poor, drawn + (moment - moment.detach()), moment)

    @property
    def mean(self) -> Tensor:
        """The mean after truncation, ``(..., m)``. It is differentiable."""
        return self._expanded(*self._moments(second=False), 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance after truncation, ``(..., m, m)``. It is differentiable."""
        return self._expanded(*self._moments(second=True), 2)

    @property
    def variance(self) -> Tensor:
        """The diagonal of `covariance_matrix`, ``(..., m)``."""
        return self.covariance_matrix.diagonal(0, -2, -1)
