"""Makes a `torch.autograd.Function` and a torch operator from one class.

`torch.library.register_autograd` gives reverse mode alone, and silent zeros in forward mode, while
Dynamo cannot trace a Function that has a `jvp`. So callers see only the operator, which compiles
and exports as one node, and the dispatcher enters the Function for autograd and for `torch.func`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmnorm._plumbing import private

LIBRARY = torch.library.Library("torchmnorm", "DEF")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)

Arguments = SimpleNamespace
Gradients = Mapping[str, Tensor | None]
Outputs = tuple[Tensor, ...]


def is_eager(tensor: Tensor) -> bool:
    """Whether Python may branch on this tensor's values."""
    return not (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or private.under_transform()
        or private.under_dispatch_mode()
        or tensor.is_meta
        or type(tensor) is not Tensor
    )


def is_plain(*values: Any) -> bool:
    """Whether a kernel may take these directly: nothing but reverse-mode autograd is watching."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or private.under_forward_mode():
        return False
    if private.under_transform() or private.under_dispatch_mode():
        return False
    for value in values:
        if isinstance(value, Tensor) and not (
            type(value) in _PLAIN_TYPES and value.is_cpu and not private.is_legacy_batched(value)
        ):
            return False
    return True


def replace(a: Arguments, **changes: Any) -> Arguments:
    return Arguments(**{**vars(a), **changes})


def doubles(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.float64)


def _is_recorded(values: Sequence[Any]) -> bool:
    return private.under_forward_mode() or (
        torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in values)
    )


def _as_tuple(result: Any) -> Outputs:
    return result if isinstance(result, tuple) else (result,)


class Operator(torch.autograd.Function):
    """A subclass gives a schema and five rules, which take the arguments by name.

    Rules for derivatives are written with differentiable operators, so every order follows.
    """

    schema: ClassVar[str]
    differentiable: ClassVar[tuple[str, ...]] = ()
    names: ClassVar[list[str]]
    overload: ClassVar[Callable[..., Any]]

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        """Empty outputs of the right shapes."""
        raise NotImplementedError

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        raise NotImplementedError

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        """The gradients for the `needed` arguments. An unused output's cotangent is None."""
        raise NotImplementedError

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        """The outputs' tangents, with None for zero."""
        raise NotImplementedError

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        """One call for a whole `vmap`. The `batched` arguments, and all outputs, lead with it."""
        raise NotImplementedError

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        """What `pull` gets as its outputs."""
        return outputs

    @classmethod
    def call(cls, a: Arguments) -> Outputs:
        return _as_tuple(cls.overload(*(getattr(a, name) for name in cls.names)))

    @classmethod
    def _bind(cls, values: Sequence[Any]) -> Arguments:
        return Arguments(**dict(zip(cls.names, values, strict=True)))

    @classmethod
    def _result(cls, outputs: Sequence[Tensor]) -> Any:
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    @classmethod
    def forward(cls, *values: Any) -> Any:
        with private.below_autograd():
            return cls.overload(*values)

    @classmethod
    def setup_context(cls, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        tensors, outputs = [v if isinstance(v, Tensor) else None for v in inputs], _as_tuple(output)
        ctx.constants = [None if isinstance(v, Tensor) else v for v in inputs]
        if any(ctx.needs_input_grad):
            ctx.save_for_backward(*tensors, *cls.kept(outputs))
        ctx.save_for_forward(*tensors, *outputs)
        ctx.set_materialize_grads(False)

    @classmethod
    def _restore(cls, ctx: Any, saved: Sequence[Any]) -> tuple[Arguments, Outputs]:
        values = [c if t is None else t for c, t in zip(ctx.constants, saved, strict=False)]
        return cls._bind(values), tuple(saved[len(values) :])

    @classmethod
    def _backward(cls, ctx: Any, *cotangents: Any) -> Any:
        wishes = zip(cls.names, ctx.needs_input_grad, strict=True)
        needed = [name for name, wish in wishes if wish and name in cls.differentiable]
        gradients: Gradients = {}
        if needed and any(c is not None for c in cotangents):
            gradients = cls.pull(*cls._restore(ctx, ctx.saved_tensors), cotangents, needed)
        return tuple(gradients.get(name) if name in needed else None for name in cls.names)

    @classmethod
    def jvp(cls, ctx: Any, *tangents: Any) -> Any:
        # torch runs this with forward mode off, which would hide it from an outer jacfwd and give
        # silent zeros. Turn it on again, and strip this level's tangents to end the recursion.
        with private.forward_mode_enabled():
            saved = [
                t if t is None else forward_ad.unpack_dual(t, level=0).primal
                for t in ctx.saved_tensors
            ]
            a, outputs = cls._restore(ctx, saved)
            moved = {
                name: tangent.double()
                for name, tangent in zip(cls.names, tangents, strict=True)
                if tangent is not None and name in cls.differentiable
            }
            found = cls.push(a, outputs, moved) if moved else [None] * len(outputs)
            return cls._result(
                [
                    torch.zeros_like(output) if t is None else t.expand_as(output).contiguous()
                    for output, t in zip(outputs, found, strict=True)
                ]
            )

    @classmethod
    def vmap(cls, info: Any, in_dims: Sequence[Any], *values: Any) -> Any:
        dims = {n: d for n, d in zip(cls.names, in_dims, strict=True) if isinstance(d, int)}
        a = cls._bind(values)
        a = replace(a, **{name: getattr(a, name).movedim(d, 0) for name, d in dims.items()})
        outputs = cls.batch(a, info.batch_size, set(dims))
        return cls._result(outputs), (0,) * len(outputs) if len(outputs) > 1 else 0

    @classmethod
    def register(cls) -> Callable[..., Any]:
        name = LIBRARY.define(cls.schema, tags=(torch.Tag.pt2_compliant_tag,))
        overload = getattr(torch.ops.torchmnorm, name).default
        cls.overload = overload
        cls.names = private.argument_names(overload)

        def backward(ctx: Any, *cotangents: Any) -> Any:
            return cls._backward(ctx, *cotangents)

        # Compiled autograd takes no class method.
        cls.backward = staticmethod(backward)  # type: ignore[method-assign]

        def on_cpu(*values: Any) -> Any:
            a = cls._bind(values)
            outputs = cls.allocate(a)
            cls.compute(a, *outputs)
            return cls._result(outputs)

        LIBRARY.impl(name, on_cpu, "CPU")
        # No transform is active at this key, so Function.apply's slow preamble can be skipped.
        base: Any = super(torch.autograd.Function, cls)

        def with_autograd(keys: Any, *values: Any) -> Any:
            # The Function and its second dispatch cost more than a small batch's kernel.
            plain = private.goes_to_cpu(keys)
            return on_cpu(*values) if plain and not _is_recorded(values) else base.apply(*values)

        LIBRARY.impl(name, with_autograd, "Autograd", with_keyset=True)
        LIBRARY.impl(name, cls.apply, "FuncTorchDynamicLayerFrontMode")
        torch.library.register_fake(
            overload, lambda *values: cls._result(cls.allocate(cls._bind(values))), lib=LIBRARY
        )
        return overload
