"""What the layers share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import read_flag
from torchmnorm._methods import Method, read_method
from torchmnorm._models.normal import Model


class ProbitLayer(torch.nn.Module):
    validate = True  # for layers pickled in format 1, which have none of their own

    def __init__(self, method: Method, validate: bool) -> None:
        super().__init__()
        read_method(method)
        self.method = method
        self.validate = read_flag("validate", validate)


def nan_where_invalid(model: Model) -> Tensor:
    """0 in each row whose mean and matrix are valid. Another raises, or has NaN."""
    return model.box(None, None, "auto", log=True)[0].detach()


def gradients_again(
    ctx: Any, function: Callable[..., Tensor], inputs: Sequence[Any], cotangent: Tensor
) -> tuple[Tensor | None, ...]:
    """A Function's backward pass, through a `function` of its first `inputs` that equals it.

    A kernel's own gradient cannot be differentiated again or batched, and this can.
    """
    recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep each input's gradient apart, even if one is made from another.
        inputs = [x if x is None else x.view_as(x) for x in inputs]
        value = function(*inputs)
    needed = [x for x, wish in zip(inputs, ctx.needs_input_grad, strict=False) if wish]
    found = iter(torch.autograd.grad(value, needed, cotangent, create_graph=recorded))
    return tuple(next(found) if wish else None for wish in ctx.needs_input_grad)
