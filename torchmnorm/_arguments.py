"""Reads the caller's arguments: types, dtypes, devices, shapes and indices."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmnorm._limits import MAX_DIMENSION

TensorLike = Tensor | np.ndarray | Sequence[Any] | float
Indices = Tensor | np.ndarray | Sequence[int] | int

_MANTISSA_BITS = {torch.float32: 23, torch.float16: 10, torch.bfloat16: 7}


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_tensor(item) for item in value)
    return isinstance(value, Tensor)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return all(_is_numeric(item) for item in value)
    return isinstance(value, (int, float))


def _from_other(name: str, value: Any) -> Tensor:
    try:
        if _is_numeric(value):
            return torch.tensor(value, dtype=torch.float64, device="cpu")
        if torch.compiler.is_compiling():
            return torch.as_tensor(value).double()
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not rectangular: {error}") from None
    if array.dtype.kind not in "biuf":
        seen = f"{type(value).__name__} of {array.dtype}" if array.ndim else repr(value)
        raise TypeError(f"{name} must hold real numbers, and is {seen}")
    return torch.from_numpy(np.require(array, np.float64, ["C", "W", "A"]))


class Reader:
    """Brings arguments to the CPU in float32 or float64, and notes where the result belongs."""

    def __init__(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> None:
        self.floating = dtype
        self.away = device

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.floating is None else self.floating

    @property
    def device(self) -> torch.device:
        return torch.device("cpu") if self.away is None else self.away

    def fork(self) -> Reader:
        return Reader(self.floating, self.away)

    def tensor(self, name: str, value: Any) -> Tensor:
        if not isinstance(value, Tensor):
            if not _holds_tensor(value):
                return _from_other(name, value)
            # Stacking keeps the gradients of tensors inside a list.
            items = [self.tensor(name, item).double() for item in value]
            if any(item.shape != items[0].shape for item in items):
                raise ValueError(f"{name} is not rectangular: its items differ in shape")
            return torch.stack(items)
        if value.is_complex() or value.layout != torch.strided:
            raise TypeError(f"{name} must be real and dense, and is {value.dtype}, {value.layout}")
        dtype = value.dtype
        if dtype.is_floating_point:
            self.floating = torch.promote_types(self.floating or dtype, dtype)
        if value.device.type != "cpu":
            if self.away is not None and self.away != value.device:
                raise ValueError(
                    f"{name} is on {value.device}, and another argument on {self.away}"
                )
            self.away = value.device
            value = value if value.is_meta else value.cpu()
        if dtype not in (torch.float32, torch.float64):
            value = value.float() if dtype.is_floating_point else value.double()
        return value

    def vector(self, name: str, value: Any, size: int, why: str, scalar: bool = True) -> Tensor:
        """A tensor of shape (..., size). With `scalar`, one number serves every entry."""
        tensor = self.tensor(name, value)
        if tensor.ndim == 0 and (scalar or size == 1):
            return tensor.expand(size)
        if tensor.ndim == 0 or tensor.shape[-1] != size:
            raise ValueError(
                f"{name} must have shape (..., {size}), {why}, and has shape {tuple(tensor.shape)}"
            )
        return tensor

    def matrix(self, name: str, value: Any) -> tuple[Tensor, int]:
        """A tensor of shape (..., m, m), and the bits of mantissa that it came with."""
        _check_square(name, getattr(value, "shape", None))
        tensor = self.tensor(name, value)
        _check_square(name, tensor.shape)
        if isinstance(value, Tensor):
            return tensor, _MANTISSA_BITS.get(value.dtype, 52)
        single = isinstance(value, np.ndarray) and not torch.compiler.is_compiling()
        return tensor, 23 if single and value.dtype == np.float32 else 52

    def result(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device, self.dtype)

    def settle(self, tensor: Tensor) -> Tensor:
        """Moves a tensor to the meta device if any argument is there."""
        return tensor.to("meta") if self.away is not None and self.away.type == "meta" else tensor


def _check_square(name: str, shape: Sequence[int] | None) -> None:
    if shape is None:
        return
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape (..., m, m) with m >= 1, and has shape {tuple(shape)}"
        )
    if shape[-1] > MAX_DIMENSION:
        raise ValueError(f"{name} has dimension {shape[-1]}, and the limit is {MAX_DIMENSION}")


def broadcast_batches(shapes: dict[str, Sequence[int]]) -> tuple[int, ...]:
    result: list[int] = []
    for shape in shapes.values():
        result = [1] * (len(shape) - len(result)) + result
        for axis in range(-len(shape), 0):
            if result[axis] == 1:
                result[axis] = shape[axis]
            elif shape[axis] != 1 and shape[axis] != result[axis]:
                seen = ", ".join(f"{name} {tuple(s)}" for name, s in shapes.items() if len(s))
                raise ValueError(f"the batch shapes do not broadcast: {seen}")
    return tuple(result)


def read_flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)) and not (isinstance(value, int) and value in (0, 1)):
        raise TypeError(f"{name} must be True or False, and is {value!r}")
    return bool(value)


def read_integer(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer, torch.SymInt)):
        raise TypeError(f"{name} must be an integer, and is {value!r}")
    if not least <= value <= most:
        raise ValueError(f"{name} must be from {least} to {most}, and is {value}")
    return operator.index(value) if isinstance(value, np.integer) else value  # type: ignore[return-value]


def read_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be one of {tuple(choices)}, and is {value!r}")
    if value.lower() not in choices:
        raise ValueError(f"{name} must be one of {tuple(choices)}, and is {value!r}")
    return value.lower()


def read_indices(name: str, value: Any, m: int) -> list[int]:
    """Distinct indices from 0 to m - 1, in the order given."""
    if value is None:
        return []
    if isinstance(value, (Tensor, np.ndarray, np.generic)):
        value = value.tolist()
    items = list(value) if isinstance(value, (list, tuple, range)) else [value]
    items = [v.tolist() if isinstance(v, (Tensor, np.ndarray, np.generic)) else v for v in items]
    if any(isinstance(item, (list, tuple)) for item in items):
        raise ValueError(f"{name} must be one-dimensional, the same for every row, and is {value}")
    if items and all(isinstance(item, bool) for item in items):
        if len(items) != m:
            raise ValueError(f"{name} as a mask must have {m} entries, and has {len(items)}")
        return [i for i, chosen in enumerate(items) if chosen]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, int):
            raise TypeError(f"{name} must hold integers or be a boolean mask, and holds {item!r}")
        if not -m <= item < m:
            hint = ": indices start at 0" if item == m else ""
            raise ValueError(f"{name} holds {item}, which is out of range for {m} components{hint}")
    indices = [operator.index(item % m) for item in items]
    if len(set(indices)) != len(indices):
        raise ValueError(f"{name} must hold distinct indices, and is {items}")
    return indices
