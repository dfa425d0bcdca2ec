"""The methods that compute a box probability, one to a file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchmnorm._inputs.arguments import read_choice
from torchmnorm._methods.auto import Auto, is_loose
from torchmnorm._methods.base import BoxMethod
from torchmnorm._methods.ep import EP
from torchmnorm._methods.gassmann import Gassmann
from torchmnorm._methods.ghk import GHK, GHKAboveQuadrature

__all__ = [
    "AUTO",
    "EP",
    "GHK",
    "SINGLE",
    "Auto",
    "BoxMethod",
    "Gassmann",
    "Method",
    "as_auto",
    "decode",
    "is_loose",
    "read_method",
]

Method = str | BoxMethod
_KINDS: tuple[type[BoxMethod], ...] = (Auto, Gassmann, GHK, EP)
_DEFAULTS = {kind._name: kind() for kind in _KINDS}
_CLASSES = {kind._name: kind for kind in _KINDS} | {GHKAboveQuadrature._name: GHKAboveQuadrature}
AUTO = _DEFAULTS["auto"]
#: An operator's `method` ends in this if its value will be rounded to float32, or further.
SINGLE = ", single"


def read_method(method: Any) -> BoxMethod:
    if isinstance(method, BoxMethod):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"method must be one of {tuple(_DEFAULTS)}, an Auto(), a Gassmann(), a GHK() or an "
            f"EP(), and is {method!r}"
        )
    return _DEFAULTS[method if method in _DEFAULTS else read_choice("method", method, [*_DEFAULTS])]


def as_auto(method: BoxMethod) -> Auto:
    """For a kernel that serves every method, and takes only `Auto`'s tolerance."""
    return method if isinstance(method, Auto) else Auto()


def decode(name: str, options: Sequence[int], rtol: float, points: Tensor | None) -> BoxMethod:
    """The method that an operator's arguments stand for."""
    return _CLASSES[name.removesuffix(SINGLE)]._decode(options, rtol, points)
