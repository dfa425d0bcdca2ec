"""`torch.func.vjp` and `grad` for use inside the library.

torch's own refuse to run under the saved-tensor hooks of checkpointing and `save_on_cpu`. These
set the hooks aside meanwhile, so what the function saves is simply kept in memory.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from torchmnorm._runtime.private import saved_tensor_hooks_suspended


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
