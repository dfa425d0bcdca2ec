"""Reads the caller's arguments: types, dtypes, devices, shapes and indices."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmnorm._inputs.foreign import (
    from_foreign,
    holds_tensor,
    is_sequence,
    mantissa_bits,
    refuse_lazy,
)
from torchmnorm._runtime.limits import MAX_DIMENSION

TensorLike = Tensor | np.ndarray | Sequence[Any] | float
Indices = Tensor | np.ndarray | Sequence[int] | int
PER_COMPONENT = "one entry for each component of sigma"
_KERNEL_DTYPES, _HALVES = (torch.float32, torch.float64), (torch.float16, torch.bfloat16)


class Reader:
    """Brings arguments to the CPU in float32 or float64, and notes where the result belongs."""

    def __init__(
        self, dtype: torch.dtype | None = None, device: torch.device | None = None
    ) -> None:
        self.floating = dtype
        self.away = device

    @property
    def is_single(self) -> bool:
        """Whether results have float32's digits, or fewer."""
        return self.dtype is not torch.float64

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.floating is None else self.floating

    @property
    def device(self) -> torch.device:
        return torch.device("cpu") if self.away is None else self.away

    @property
    def on_meta(self) -> bool:
        return self.away is not None and self.away.type == "meta"

    def fork(self) -> Reader:
        """A reader whose arguments do not bear on this one's result."""
        return Reader(self.floating, self.away)

    def tensor(self, name: str, value: Any) -> Tensor:
        if not isinstance(value, Tensor):
            return self._stacked(name, value) if holds_tensor(value) else from_foreign(name, value)
        dtype = value.dtype
        if dtype is not self.floating or value.layout is not torch.strided:
            if dtype.is_complex or value.layout != torch.strided:
                advice = "" if dtype.is_complex else ": call its to_dense()"
                seen = f"{dtype}, {value.layout}{advice}"
                raise TypeError(f"{name} must be real and dense, and is {seen}")
            if dtype.is_floating_point:
                self.floating = (
                    torch.promote_types(self.floating, dtype) if self.floating else dtype
                )
        if not value.is_cpu:
            if self.away is not None and self.away != value.device:
                raise ValueError(
                    f"{name} is on {value.device}, and another argument on {self.away}"
                )
            self.away = value.device
            value = value if value.is_meta else value.cpu()
        if dtype not in _KERNEL_DTYPES:
            value = value.float() if dtype.is_floating_point else value.double()
        return value

    def _stacked(self, name: str, value: Sequence[Any]) -> Tensor:
        """Stacking keeps the gradients of tensors inside a list."""
        items = [self.tensor(name, item).double() for item in value]
        if any(item.shape != items[0].shape for item in items):
            raise ValueError(f"{name} is not rectangular: its items differ in shape")
        return torch.stack([self.settle(item) for item in items])

    def vector(self, name: str, value: Any, size: int, why: str, *, scalar: bool = True) -> Tensor:
        """A tensor of shape (..., size). With `scalar`, one number serves every entry."""
        tensor = self.tensor(name, value)
        shape = tensor.shape
        if not shape and (scalar or size == 1):
            return tensor.expand(size)
        if not shape or shape[-1] != size:
            raise ValueError(
                f"{name} must have shape (..., {size}), {why}, and has shape {tuple(shape)}"
            )
        return tensor

    def matrix(self, name: str, value: Any) -> tuple[Tensor, int]:
        """A tensor of shape (..., m, m), and the bits of mantissa that it came with. A scalar is
        the matrix of one component."""
        refuse_lazy(name, value)
        _check_square(name, getattr(value, "shape", ()))  # before a huge one is copied
        tensor = self.tensor(name, value)
        if tensor is not value:
            _check_square(name, tensor.shape)
        return tensor.reshape(1, 1) if tensor.ndim == 0 else tensor, mantissa_bits(value)

    def result(self, tensor: Tensor) -> Tensor:
        """Rounds first and moves then, since the caller's device may have no float64."""
        dtype = self.floating or torch.float64
        if tensor.dtype != dtype:
            tensor = tensor.to(dtype=dtype)
        return tensor if self.away is None else tensor.to(self.away)

    def loss(self, tensor: Tensor) -> Tensor:
        """As `result`, but in at least float32 under autocast, as torch's losses are."""
        is_half = self.floating in _HALVES and torch.amp.is_autocast_available(self.device.type)
        if is_half and torch.is_autocast_enabled(self.device.type):
            return Reader(torch.float32, self.away).result(tensor)
        return self.result(tensor)

    def settle(self, tensor: Tensor) -> Tensor:
        """Moves a tensor to the meta device if any argument is there."""
        return tensor.to("meta") if self.away is not None and self.on_meta else tensor

    def note(self, other: Reader) -> None:
        """Lets what another reader has seen bear on this one's result."""
        if other.floating is not None or other.away is not None:
            self.tensor("the distribution", torch.empty(0, dtype=other.dtype, device=other.device))

    def noise(self, shape: Sequence[int], generator: torch.Generator | None = None) -> Tensor:
        """Standard normal, drawn as torch's own distributions draw it, where the kernels run."""
        dtype = torch.promote_types(self.dtype, torch.float32)
        if generator is None:
            noise = torch.randn(shape, dtype=dtype, device=self.device)
        else:
            noise = torch.randn(shape, dtype=dtype, device=generator.device, generator=generator)
        return self.settle(noise if noise.is_meta else noise.cpu())


def _check_square(name: str, shape: Sequence[int]) -> None:
    if len(shape) == 0:
        return
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape (..., m, m) with m >= 1, and has shape {tuple(shape)}"
        )
    if shape[-1] > MAX_DIMENSION:
        raise ValueError(f"{name} has dimension {shape[-1]}, and the limit is {MAX_DIMENSION}")


def snapshot(value: Any) -> Any:
    """An argument to keep: its tensors are followed, and its lists and arrays are copied."""
    if is_sequence(value):
        return [snapshot(item) for item in value]
    if hasattr(value, "_snapshot"):
        return value._snapshot()
    return value.copy() if hasattr(value, "copy") and not isinstance(value, Tensor) else value


def broadcast_batches(shapes: Mapping[Any, Sequence[int]]) -> tuple[int, ...]:
    result: list[int] = []
    for shape in shapes.values():
        if len(shape) == 0 or not result:
            result = result or list(shape)
            continue
        result = [1] * (len(shape) - len(result)) + result
        for axis in range(-len(shape), 0):
            if result[axis] == 1:
                result[axis] = shape[axis]
            elif shape[axis] != 1 and shape[axis] != result[axis]:
                seen = ", ".join(f"{name} {tuple(s)}" for name, s in shapes.items() if len(s))
                raise ValueError(f"the batch shapes do not broadcast: {seen}")
    return tuple(result)


def read_flag(name: str, value: Any) -> bool:
    if value is True or value is False:
        return value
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


def _listed(value: Any) -> Any:
    """Python's own numbers for those of torch, NumPy or pandas."""
    return value.tolist() if hasattr(value, "tolist") else value


def read_indices(name: str, value: Any, m: int) -> list[int]:
    """Distinct indices from 0 to m - 1, in the order given."""
    if value is None:
        return []
    value = _listed(value)
    items = list(value) if isinstance(value, (list, tuple, range)) else [value]
    items = [_listed(item) for item in items]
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


def other_components(given: Sequence[int], m: int) -> list[int]:
    """Those that are not given, in increasing order."""
    chosen = set(given)
    rest = [i for i in range(m) if i not in chosen]
    if not rest:
        raise ValueError(f"given_ind holds all {m} components, and must leave one")
    return rest
