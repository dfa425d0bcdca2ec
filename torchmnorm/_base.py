"""What the two distributions share."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmnorm._arguments import Reader, broadcast_batches, read_flag

Self = TypeVar("Self", bound="ModelDistribution")


def _validates_by_default() -> bool:
    """torch's global default, unless torch.compile has taken it over: its first use turns the
    default off for the whole process, because torch's own checks cannot be traced. Ours can."""
    if Distribution._validate_args or torch.compiler.is_compiling():
        return True
    patcher = getattr(sys.modules.get("torch._dynamo.eval_frame"), "TorchPatcher", None)
    return patcher is not None and patcher.patch.cache_info().currsize > 0


class ModelDistribution(Distribution):
    """A distribution that keeps its arguments unexpanded, and reads them afresh in each call.

    So a shared matrix is factorised once, an optimiser's step is seen, and no graph is kept
    between two backward passes. Validation is the kernels', which a compiler can trace.
    """

    def _start(self, batch: Sequence[int], m: int, validate_args: bool | None) -> None:
        super().__init__(torch.Size(batch), torch.Size([m]), validate_args=False)
        validate = _validates_by_default() if validate_args is None else validate_args
        self._validate_args = read_flag("validate_args", validate)

    def expand(self: Self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        """The same distribution with a larger batch shape. Nothing is copied."""
        shapes = {"the distribution": self.batch_shape, "batch_shape": batch_shape}
        if broadcast_batches(shapes) != tuple(batch_shape):
            raise ValueError(
                f"cannot expand {tuple(self.batch_shape)} to batch_shape {tuple(batch_shape)}"
            )
        new = type(self).__new__(type(self)) if _instance is None else _instance
        for name, value in self.__dict__.items():
            setattr(new, name, value)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def _vectors(self, reader: Reader, limits: bool, **values: Any) -> list[Any]:
        """Reads arguments of the event's size. `limits` may be None or scalars."""
        found, shapes = [], {"the distribution": tuple(self.batch_shape)}
        for name, value in values.items():
            if value is not None or not limits:
                why = "one entry for each component"
                value = reader.settle(reader.vector(name, value, self.event_shape[0], why, limits))
                shapes[name] = value.shape[:-1]
            found.append(value)
        broadcast_batches(shapes)  # type: ignore[arg-type]
        return found

    def _limits(self, reader: Reader, lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        lower, upper = self._vectors(reader, True, lower=lower, upper=upper)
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
