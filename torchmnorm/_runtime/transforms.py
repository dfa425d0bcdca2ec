"""Differentiation inside the library.

torch's own `vjp` and `grad` refuse to run under the saved-tensor hooks of checkpointing and
`save_on_cpu`. These set the hooks aside meanwhile, so what a function saves is kept in memory.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.private import saved_tensor_hooks_suspended


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Autograd works in here, even inside an operator, where it is off."""
    with torch.inference_mode(False), torch.enable_grad(), saved_tensor_hooks_suspended():
        yield


def _without_hooks(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    if torch.compiler.is_dynamo_compiling():
        return function(*arguments, **options)
    with saved_tensor_hooks_suspended():
        return function(*arguments, **options)


def vjp(function: Callable[..., Any], *primals: Any, has_aux: bool = False) -> Any:
    """As `torch.func.vjp`."""
    value, pullback, *aux = _without_hooks(torch.func.vjp, function, *primals, has_aux=has_aux)
    return value, lambda cotangents: _without_hooks(pullback, cotangents), *aux


def grad(
    function: Callable[..., Any], argnums: Any = 0, *, has_aux: bool = False
) -> Callable[..., Any]:
    """As `torch.func.grad`."""
    gradient = torch.func.grad(function, argnums, has_aux)
    return lambda *arguments: _without_hooks(gradient, *arguments)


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
    found = iter(
        torch.autograd.grad(value, needed, cotangent, create_graph=recorded, allow_unused=True)
    )
    return tuple(next(found) if wish else None for wish in ctx.needs_input_grad)
