"""The way from rows to the operator for box probabilities."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm._methods import GHK, box_options


class BoxRequest(NamedTuple):
    bits: int
    log: bool
    validate: bool
    error: bool = False
    precise: bool = False
    complement: bool = False
    names: str = "upper mean sigma"


def integrate(method: tuple[str, GHK], *arguments: Any) -> tuple[Tensor, Tensor]:
    (rule, ghk), (*rows, request) = method, arguments
    if request.complement:
        raise NotImplementedError("complement")
    options = box_options(ghk if rule == "ghk" else rule, rows[3].shape[-1], *request[:5])
    return torch.ops.torchmnorm.box(*rows, *options, request.names)
