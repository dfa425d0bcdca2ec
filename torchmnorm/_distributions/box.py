"""The members that every distribution with box probabilities has, whatever its family."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from torch import Tensor
from torch.distributions import constraints

from torchmnorm._distributions.base import ModelDistribution, read_validate_args
from torchmnorm._distributions.pyro_mixin import class_for_child
from torchmnorm._distributions.source import Source
from torchmnorm._inputs.arguments import (
    Indices,
    Reader,
    TensorLike,
    broadcast_batches,
    other_components,
    read_flag,
    read_indices,
)
from torchmnorm._methods import Method, read_method

Self = TypeVar("Self", bound="BoxDistribution")


class BoxDistribution(ModelDistribution):
    """The distribution of a source's model, which has `Model`'s `size`, `batch`, `density`, `box`,
    `censored`, `condition` and `marginalize`."""

    support = constraints.real_vector
    has_rsample = True

    def _open(
        self, source: Source, method: Method, validate_args: bool | None, batch: Sequence[int] = ()
    ) -> Any:
        """Initialises the distribution, and gives its model as it is now."""
        read_method(method)
        validate = read_validate_args(validate_args)
        self._source, self._method = source, method
        model = source.read(validate=validate)[1]
        shapes = {"the distribution": batch, "given_x": model.batch}
        self._start(broadcast_batches(shapes), model.size, validate)
        return model

    def _model(self) -> tuple[Reader, Any]:
        return self._source.read(validate=self._validate_args)

    def _derived_class(self) -> type[Any]:
        """The class of what `condition` and `marginalize` give."""
        return type(self)

    def _derive(self: Self, source: Source) -> Self:
        derived = object.__new__(class_for_child(self, self._derived_class()))
        derived._open(source, self._method, self._validate_args, self.batch_shape)
        return derived

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log density at ``value`` ``(..., m)``, as ``(...)``."""
        reader, model = self._model()
        point = self._point(reader, value)
        return self._expanded(reader, model.density(point, log=True, name="value"), 0)

    def _box(
        self, lower: Any, upper: Any, *, log: bool, complement: Any = False, name: str = "upper"
    ) -> Tensor:
        reader, model = self._model()
        limits = self._vectors(reader, limits=True, **{"lower": lower, name: upper})
        complement = read_flag("complement", complement)
        value, _ = model.box(*limits, self._method, log=log, complement=complement, name=name)
        return self._expanded(reader, value, 0)

    def cdf(self, value: TensorLike) -> Tensor:
        """P(X <= value) for ``value`` ``(..., m)``, as ``(...)``."""
        return self._box(None, value, log=False, name="value")

    def log_cdf(self, value: TensorLike) -> Tensor:
        """The log of `cdf`, right far into the tails.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).log_cdf([-40, 0])
            tensor(-805.3016)
        """
        return self._box(None, value, log=True, name="value")

    def box_prob(
        self, lower: TensorLike | None, upper: TensorLike | None, complement: bool = False
    ) -> Tensor:
        """P(lower <= X <= upper), as ``(...)``, for limits ``(..., m)`` as in `pmnorm`.

        With ``complement`` it is 1 - P, to relative accuracy.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).box_prob(-1, 1)
            tensor(0.4661)
        """
        return self._box(lower, upper, log=False, complement=complement)

    def log_box_prob(
        self, lower: TensorLike | None, upper: TensorLike | None, complement: bool = False
    ) -> Tensor:
        """The log of `box_prob`, right far into the tails.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).log_box_prob(40, None)
            tensor(-1609.2169)
        """
        return self._box(lower, upper, log=True, complement=complement)

    def censored_log_prob(self, lower: TensorLike | None, upper: TensorLike | None) -> Tensor:
        """The log-likelihood of partly observed rows ``(..., m)``, as ``(...)``.

        An entry with ``lower == upper`` is observed and counts by its density, one with both limits
        infinite or both NaN is missing, and any other is censored to its interval. Each row has its
        own pattern. The gradient for an observed value is shared equally by its two limits.

        Example:
            >>> d = tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2))
            >>> d.censored_log_prob([[0, 0], [1, -math.inf]], [[0, math.inf], [1, math.inf]])
            tensor([-1.6121, -1.4189])
        """
        reader, model = self._model()
        lower, upper = self._limits(reader, lower, upper)
        return self._expanded(reader, model.censored(lower, upper, self._method), 0)

    def condition(self: Self, given_ind: Indices, given_x: TensorLike) -> Self:
        """The distribution of the other components, given ``g`` at ``given_x`` ``(..., g)``.

        Example:
            >>> d = tm.MultivariateNormalBox(torch.zeros(3), 0.5 + 0.5 * torch.eye(3))
            >>> d.condition([2], [[0.0], [1.0]]).cdf([0, 0])
            tensor([0.3041, 0.1200])
        """
        given = read_indices("given_ind", given_ind, self.event_shape[0])
        if not given:
            return self
        rest = other_components(given, self.event_shape[0])
        return self._derive(self._source.condition(given, rest, given_x))

    def marginalize(self: Self, keep_ind: Indices) -> Self:
        """The distribution of the components ``keep_ind``, in that order.

        Example:
            >>> tm.MultivariateNormalBox(torch.arange(3.0), torch.eye(3)).marginalize([2, 0]).mean
            tensor([2., 0.])
        """
        keep = read_indices("keep_ind", keep_ind, self.event_shape[0])
        if not keep:
            raise ValueError("keep_ind must hold at least one component, and is empty")
        return self._derive(self._source.marginalize(keep))
