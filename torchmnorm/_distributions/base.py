"""What the distributions share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmnorm._inputs.arguments import Reader, broadcast_batches, read_flag
from torchmnorm._runtime.private import default_validation

Self = TypeVar("Self", bound="ModelDistribution")


def read_validate_args(validate_args: bool | None) -> bool:
    if validate_args is None:
        return default_validation.is_on()
    return read_flag("validate_args", validate_args)


class ModelDistribution(Distribution):
    """A distribution that keeps its arguments unexpanded, and reads them afresh in each call.

    So a shared matrix is factorised once, an optimiser's step is seen, and no graph is kept
    between two backward passes. Validation is the kernels', which a compiler can trace.
    """

    def _start(self, batch: Sequence[int], m: int, validate_args: bool | None) -> None:
        super().__init__(torch.Size(batch), torch.Size([m]), validate_args=False)
        self._validate_args = read_validate_args(validate_args)

    def expand(self: Self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same distribution with a larger batch shape. Nothing is copied."""
        shapes = {"the distribution": self.batch_shape, "batch_shape": batch_shape}
        if any(n < 0 for n in batch_shape) or broadcast_batches(shapes) != tuple(batch_shape):
            raise ValueError(
                f"cannot expand {tuple(self.batch_shape)} to batch_shape {tuple(batch_shape)}"
            )
        new = type(self).__new__(type(self)) if _instance is None else _instance
        for name, value in self.__dict__.items():
            setattr(new, name, value)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def _vectors(self, reader: Reader, *, limits: bool, **values: Any) -> list[Any]:
        """Reads arguments of the event's size. `limits` may be None or scalars."""
        found, shapes = [], {"the distribution": tuple(self.batch_shape)}
        for name, value in values.items():
            if value is not None or not limits:
                why = "one entry for each component"
                value = reader.vector(name, value, self.event_shape[0], why, scalar=limits)
                value = reader.settle(value)
                shapes[name] = value.shape[:-1]
            found.append(value)
        broadcast_batches(shapes)
        return found

    def _point(self, reader: Reader, value: Any) -> Tensor:
        return self._vectors(reader, limits=False, value=value)[0]

    def _limits(self, reader: Reader, lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        lower, upper = self._vectors(reader, limits=True, lower=lower, upper=upper)
        return lower, upper

    def _expanded(self, reader: Reader, tensor: Tensor, event_axes: int) -> Tensor:
        """A result in the caller's dtype, with the distribution's batch axes."""
        split = tensor.ndim - event_axes
        batch = broadcast_batches({"": self.batch_shape, "result": tensor.shape[:split]})
        result = reader.result(tensor)
        return (
            result
            if batch == tuple(tensor.shape[:split])
            else result.expand(*batch, *tensor.shape[split:])
        )

    def __repr__(self) -> str:
        shapes = f"batch_shape: {tuple(self.batch_shape)}, event_shape: {tuple(self.event_shape)}"
        return f"{type(self).__name__}({shapes})"
