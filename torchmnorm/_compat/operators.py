"""The operators `box` and `box_gradient`, which programs exported with version 0.1 call.

They hold a method and a request as eleven integers, and are written with today's operators.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchmnorm._methods import GHK, Auto, BoxRequest, Gassmann
from torchmnorm._methods.ghk import GHKAboveQuadrature
from torchmnorm._runtime.operator import LIBRARY

_ARGUMENTS = (
    "Tensor? lower, Tensor? upper, Tensor? mean, Tensor sigma, Tensor? index, int[] settings, "
    "float rtol, Tensor? points, str names"
)


def _translated(*arguments: Any) -> tuple[Any, ...]:
    *rows, settings, rtol, points, names = arguments
    rule, *options, bits, log, validate, error, precise = settings
    request = BoxRequest(bits, bool(log), bool(validate), bool(error), bool(precise), names=names)
    default_options = (options, rtol) == GHK()._encode(1)[:2] and points is None
    method = (Auto if default_options else GHKAboveQuadrature, Gassmann, GHK)[rule]
    return *rows, method._name, options, rtol, points, *request


def _box(*arguments: Any) -> Any:
    return torch.ops.torchmnorm.probability(*_translated(*arguments))


def _box_gradient(weight: Tensor, known: Tensor, wanted: list[bool], *arguments: Any) -> Any:
    translated = _translated(*arguments)
    return torch.ops.torchmnorm.probability_gradient(weight, known, wanted, *translated)


for _schema, _function in (
    (f"box({_ARGUMENTS}) -> (Tensor, Tensor)", _box),
    (
        f"box_gradient(Tensor weight, Tensor known, bool[] wanted, {_ARGUMENTS}) "
        "-> (Tensor, Tensor, Tensor, Tensor)",
        _box_gradient,
    ),
):
    _name = LIBRARY.define(_schema, tags=(torch.Tag.pt2_compliant_tag,))
    LIBRARY.impl(_name, _function, "CompositeImplicitAutograd")
    LIBRARY.impl(_name, _function, "FuncTorchDynamicLayerFrontMode")
