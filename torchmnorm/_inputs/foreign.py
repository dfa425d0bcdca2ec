"""Arguments that are not tensors: numbers, lists, NumPy arrays and pandas' frames and series."""

from __future__ import annotations

import math
import numbers
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

_DOUBLE_BITS, _SINGLE_BITS = 52, 23
_TORCH_BITS = {torch.float32: _SINGLE_BITS, torch.float16: 10, torch.bfloat16: 7}
_REAL_KINDS = ("b", "i", "u", "f")


def is_sequence(value: Any) -> bool:
    return isinstance(value, (list, tuple))


def holds_tensor(value: Any) -> bool:
    if is_sequence(value):
        return any(holds_tensor(item) for item in value)
    return isinstance(value, Tensor)


def _is_numeric(value: Any) -> bool:
    if is_sequence(value):
        return all(_is_numeric(item) for item in value)
    return isinstance(value, (int, float))


def _is_pandas_missing(value: Any) -> bool:
    return "pandas" in sys.modules and value is sys.modules["pandas"].NA


def _pandas_dtypes(value: Any) -> list[Any]:
    """The dtypes of a pandas object's columns, and none for anything else."""
    if not type(value).__module__.startswith("pandas") or not hasattr(value, "to_numpy"):
        return []
    return list(value.dtypes) if value.ndim == 2 else [getattr(value, "dtype", None)]


def _has_named_levels(dtype: Any) -> bool:
    """Whether this is a categorical dtype of names that have an order, as any two have."""
    names = getattr(dtype, "categories", None)
    is_named = names is not None and names.dtype.kind not in _REAL_KINDS
    return is_named and (dtype.ordered or len(dtype.categories) <= 2)


def _level_numbers(column: Any) -> Any:
    codes = np.asarray(getattr(column, "array", column).codes)
    return np.where(codes < 0, math.nan, codes)


def _with_nan_for_missing(value: Any) -> Any:
    """The same numbers, with NaN for masked entries and pandas' NA."""
    if is_sequence(value):
        return [_with_nan_for_missing(item) for item in value]
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in _REAL_KINDS:
        return np.where(np.ma.getmaskarray(value), math.nan, value.data)
    if _is_pandas_missing(value):
        return math.nan
    if any(map(_has_named_levels, _pandas_dtypes(value))):
        columns = [value] if value.ndim == 1 else [column for _, column in value.items()]
        found = [
            _level_numbers(c) if _has_named_levels(c.dtype) else _with_nan_for_missing(c)
            for c in columns
        ]
        return np.stack(found, -1).reshape(value.shape)
    if dtypes := _pandas_dtypes(value):
        if all(getattr(dtype, "kind", "") in _REAL_KINDS for dtype in dtypes):
            return np.asarray(value.astype(np.float64))
        value = np.asarray(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = [_with_nan_for_missing(item) for item in value.flat]
        if all(isinstance(item, (numbers.Real, np.bool_, np.ndarray)) for item in items):
            return np.array(items, np.float64).reshape(value.shape)
    return value


def refuse_lazy(name: str, value: Any) -> None:
    """Raises for a matrix that is not written out, such as GPyTorch's or SciPy's sparse ones."""
    if isinstance(value, (Tensor, np.ndarray)):
        return
    for method in ("to_dense", "toarray"):
        if hasattr(type(value), method):
            advice = f"pass {name}.{method}()" if name.isidentifier() else f"call its {method}()"
            raise TypeError(f"{name} is a {type(value).__name__}, and must be a tensor: {advice}")


def from_foreign(name: str, value: Any) -> Tensor:
    """A float64 copy, since autograd cannot see an array change before the backward pass."""
    try:
        if _is_numeric(value):
            return torch.tensor(value, dtype=torch.float64, device="cpu")
        if torch.compiler.is_dynamo_compiling():
            return _traced(value)
        array = np.asarray(_with_nan_for_missing(value))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not rectangular: {error}") from None
    if array.dtype.kind not in _REAL_KINDS:
        refuse_lazy(name, value)
        seen = f"{type(value).__name__} of {array.dtype}" if array.ndim else repr(value)
        if array.ndim == 2 and (dtypes := _pandas_dtypes(value)):
            numeric = [
                _has_named_levels(t) or getattr(t, "kind", "") in _REAL_KINDS for t in dtypes
            ]
            names = [key for key, fits in zip(value.columns, numeric, strict=True) if not fits]
            seen += f". Make the columns {names} numeric, or ordered and categorical"
        raise TypeError(f"{name} must hold real numbers, and is {seen}")
    return torch.from_numpy(np.array(array, np.float64, order="C"))


def _traced(value: Any) -> Tensor:
    """The compiler holds NumPy's arrays as tensors."""
    if is_sequence(value):
        return torch.stack([from_foreign("", item) for item in value])
    return torch.as_tensor(value).to(torch.float64, copy=True)


def _fits_single(number: float) -> bool:
    """Whether 24 bits hold a float's significand, by Veltkamp's splitting."""
    scaled = number * (2.0**29 + 1)
    return scaled - (scaled - number) == number


def _stated_bits(value: Any) -> int:
    """The fewest bits of mantissa among the dtypes in a value."""
    if is_sequence(value):
        return min([_DOUBLE_BITS, *(_stated_bits(item) for item in value)])
    if isinstance(value, (int, float)):
        return _DOUBLE_BITS
    if isinstance(value, Tensor) or torch.compiler.is_dynamo_compiling():
        return _TORCH_BITS.get(torch.as_tensor(value).dtype, _DOUBLE_BITS)
    dtypes = _pandas_dtypes(value) or [getattr(value, "dtype", None)]
    sizes = [dtype.itemsize for dtype in dtypes if getattr(dtype, "kind", "") == "f"]
    return {2: _TORCH_BITS[torch.float16], 4: _SINGLE_BITS}.get(min(sizes, default=8), _DOUBLE_BITS)


def _all_fit_single(value: Any) -> bool:
    if is_sequence(value):
        return all(_all_fit_single(item) for item in value)
    return isinstance(value, int) or (isinstance(value, float) and _fits_single(value))


def mantissa_bits(value: Any) -> int:
    """The precision that a matrix was rounded to. `tolist()` leaves only the digits to tell."""
    if isinstance(value, Tensor):
        return _TORCH_BITS.get(value.dtype, _DOUBLE_BITS)
    return _SINGLE_BITS if _all_fit_single(value) else _stated_bits(value)
