"""Large calls a piece at a time, so that memory stays near the size of their arguments."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.operator import needs_backward
from torchmnorm._runtime.transforms import gradients_again

#: Of the largest tensor in one piece: 4 MB, of which a piece holds about a dozen copies.
PIECE_ENTRIES = 2**19


class _Recomputed(torch.autograd.Function):
    """As torch's `checkpoint`, whose first call takes seconds to import the compiler."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        *tensors, ctx.piece = arguments
        ctx.save_for_backward(*tensors)
        return ctx.piece(*tensors).clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return gradients_again(ctx, ctx.piece, ctx.saved_tensors, cotangent)


def unrecorded(piece: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Calls a function. The backward pass calls it again, and so keeps nothing of it meanwhile."""
    return _Recomputed.apply(*tensors, piece) if needs_backward(tensors) else piece(*tensors)


def renumbered(error: ValueError, number: Callable[[int], int]) -> ValueError:
    """The same error, with the `number` by which the caller knows its row."""
    return ValueError(re.sub(r"(?<=row )\d+", lambda row: str(number(int(row[0]))), str(error)))
