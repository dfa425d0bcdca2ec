"""Makes a `torch.autograd.Function` and a torch operator from one class.

`torch.library.register_autograd` gives reverse mode alone, and silent zeros in forward mode, while
Dynamo cannot trace a Function that has a `jvp`. So callers see only the operator, which compiles
and exports as one node, and the dispatcher enters the Function for autograd and for `torch.func`.

A plain eager call goes round the dispatcher, which costs more than a small batch's kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from types import SimpleNamespace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import has_torch_function

from torchmnorm._plumbing import private

LIBRARY = torch.library.Library("torchmnorm", "DEF")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)

Arguments = SimpleNamespace
Gradients = Mapping[str, Tensor | None]
Outputs = tuple[Tensor, ...]
#: Each operator's function by its name, for the modules that the operator's own file imports.
OPERATORS: dict[str, Callable[..., Any]] = {}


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
    if private.under_transform() or private.under_dispatch_mode() or has_torch_function(values):
        return False
    for value in values:
        if isinstance(value, Tensor) and (
            type(value) not in _PLAIN_TYPES or not value.is_cpu or private.is_wrapped(value)
        ):
            return False
    return True


def replace(a: Arguments, **changes: Any) -> Arguments:
    changed = Arguments()
    vars(changed).update(vars(a), **changes)
    return changed


def doubles(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.float64)


def _needs_backward(values: Sequence[Any]) -> bool:
    if torch.is_grad_enabled():
        for value in values:
            if isinstance(value, Tensor) and value.requires_grad:
                return not torch.is_inference_mode_enabled()
    return False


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
    _invoke: ClassVar[Callable[..., Any]]
    _values_of: ClassVar[Callable[[Arguments], Any]]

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
        return _as_tuple(cls._invoke(*_as_tuple(cls._values_of(a))))

    @classmethod
    def _bind(cls, values: Sequence[Any]) -> Arguments:
        a = Arguments()
        vars(a).update(zip(cls.names, values, strict=True))
        return a

    @classmethod
    def _result(cls, outputs: Sequence[Tensor]) -> Any:
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    @classmethod
    def _on_cpu(cls, *values: Any) -> Any:
        a = cls._bind(values)
        outputs = cls.allocate(a)
        cls.compute(a, *outputs)
        return cls._result(outputs)

    @classmethod
    def forward(cls, *values: Any) -> Any:
        with private.below_autograd():
            return cls.overload(*values)

    @classmethod
    def _save(cls, ctx: Any, inputs: Sequence[Any], outputs: Outputs) -> list[Tensor]:
        """Keeps what `_restore` needs for a backward pass, and gives the tensors among `inputs`."""
        ctx.places = [place for place, value in enumerate(inputs) if isinstance(value, Tensor)]
        ctx.constants = list(inputs)
        tensors = [inputs[place] for place in ctx.places]
        for place in ctx.places:
            ctx.constants[place] = None
        if any(ctx.needs_input_grad):
            ctx.save_for_backward(*tensors, *cls.kept(outputs))
        ctx.set_materialize_grads(False)
        return tensors

    @classmethod
    def setup_context(cls, ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        outputs = _as_tuple(output)
        ctx.save_for_forward(*cls._save(ctx, inputs, outputs), *outputs)

    @classmethod
    def _restore(cls, ctx: Any, saved: Sequence[Any]) -> tuple[Arguments, Outputs]:
        values = list(ctx.constants)
        for place, tensor in zip(ctx.places, saved, strict=False):
            values[place] = tensor
        return cls._bind(values), tuple(saved[len(ctx.places) :])

    @classmethod
    def _backward(cls, ctx: Any, *cotangents: Any) -> Any:
        wishes = zip(cls.names, ctx.needs_input_grad, strict=True)
        needed = [name for name, wish in wishes if wish and name in cls.differentiable]
        gradients: Gradients = {}
        if needed and any(c is not None for c in cotangents):
            gradients = cls.pull(*cls._restore(ctx, ctx.saved_tensors), cotangents, needed)
        return tuple([gradients.get(name) if name in needed else None for name in cls.names])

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
    def _plain_function(cls) -> Any:
        """A Function with reverse mode alone, whose forward pass is the kernel itself."""

        def forward(ctx: Any, *values: Any) -> Any:
            result = cls._on_cpu(*values)
            cls._save(ctx, values, _as_tuple(result))
            return result

        rules = {"forward": staticmethod(forward), "backward": staticmethod(cls.backward)}
        return type(cls.__name__, (torch.autograd.Function,), rules)

    @classmethod
    def register(cls) -> Callable[..., Any]:
        """Defines the operator, and gives the function to call it by."""
        name = LIBRARY.define(cls.schema, tags=(torch.Tag.pt2_compliant_tag,))
        overload = getattr(torch.ops.torchmnorm, name).default

        def backward(ctx: Any, *cotangents: Any) -> Any:
            return cls._backward(ctx, *cotangents)

        # Compiled autograd takes no class method.
        cls.backward = staticmethod(backward)  # type: ignore[method-assign]
        # No transform is active where these run, so Function.apply's slow preamble is skipped.
        general: Any = super(torch.autograd.Function, cls)
        plain: Any = super(torch.autograd.Function, cls._plain_function())

        def with_autograd(keys: Any, *values: Any) -> Any:
            if private.under_forward_mode() or not private.goes_to_cpu(keys):
                return general.apply(*values)
            return plain.apply(*values) if _needs_backward(values) else cls._on_cpu(*values)

        def invoke(*values: Any, **named: Any) -> Any:
            if named or not is_plain(*values):
                return overload(*values, **named)
            return plain.apply(*values) if _needs_backward(values) else cls._on_cpu(*values)

        cls.overload = overload
        cls.names = private.argument_names(overload)
        cls._values_of = attrgetter(*cls.names)
        cls._invoke = OPERATORS[name] = invoke
        LIBRARY.impl(name, cls._on_cpu, "CPU")
        LIBRARY.impl(name, with_autograd, "Autograd", with_keyset=True)
        LIBRARY.impl(name, cls.apply, "FuncTorchDynamicLayerFrontMode")
        torch.library.register_fake(
            overload, lambda *values: cls._result(cls.allocate(cls._bind(values))), lib=LIBRARY
        )
        return invoke
