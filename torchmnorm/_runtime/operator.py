"""Makes a torch operator, with derivatives of every order and mode, from one class of rules.

`torch.library.register_autograd` gives reverse mode alone, and silent zeros in forward mode, while
Dynamo cannot trace a Function that has a `jvp`. So callers see only the operator, which compiles
and exports as one node, and the dispatcher enters a Function for autograd and for `torch.func`.

A plain eager call goes round the dispatcher, which costs more than a small batch's kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.overrides import has_torch_function

from torchmnorm._runtime import private
from torchmnorm._runtime.autograd import as_result, as_tuple, general_function, plain_function

LIBRARY = torch.library.Library("torchmnorm", "DEF")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
_TENSOR_TYPES = ("Tensor", "Optional[Tensor]")

Gradients = Mapping[str, Tensor | None]
Outputs = tuple[Tensor, ...]
#: Each operator's function by its name, for the modules that the operator's own file imports.
OPERATORS: dict[str, Callable[..., Any]] = {}


class Arguments:
    """An operator's arguments by name. The compiler cannot trace a SimpleNamespace."""

    def __init__(self, /, **values: Any) -> None:
        self.__dict__.update(values)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...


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
    changed.__dict__.update(a.__dict__)
    changed.__dict__.update(changes)
    return changed


def doubles(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.float64)


def _needs_backward(tensors: Sequence[Tensor]) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return not torch.is_inference_mode_enabled()
    return False


class Operator:
    """A subclass gives a schema and five rules, which take the arguments by name.

    Rules for derivatives are written with differentiable operators, so every order follows.
    """

    schema: ClassVar[str]
    differentiable: ClassVar[tuple[str, ...]] = ()
    names: ClassVar[list[str]]
    tensor_places: ClassVar[list[int]]
    overload: ClassVar[Callable[..., Any]]
    _invoke: ClassVar[Callable[..., Any]]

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
        return as_tuple(cls._invoke(*[getattr(a, name) for name in cls.names]))

    @classmethod
    def bind(cls, values: Sequence[Any]) -> Arguments:
        a = Arguments()
        a.__dict__.update(dict(zip(cls.names, values, strict=True)))
        return a

    @classmethod
    def places(cls, values: Sequence[Any]) -> list[int]:
        """Where a call's tensors stand among its values."""
        return [place for place in cls.tensor_places if values[place] is not None]

    @classmethod
    def on_cpu(cls, *values: Any) -> Any:
        a = cls.bind(values)
        outputs = cls.allocate(a)
        cls.compute(a, *outputs)
        return as_result(outputs)

    @classmethod
    def register(cls) -> Callable[..., Any]:
        """Defines the operator, and gives the function to call it by."""
        name = LIBRARY.define(cls.schema, tags=(torch.Tag.pt2_compliant_tag,))
        overload = getattr(torch.ops.torchmnorm, name).default
        general = general_function(cls)
        # No transform is active where these run, so Function.apply's slow preamble is skipped.
        apply_general = super(torch.autograd.Function, general).apply  # type: ignore[misc]
        apply_plain = super(torch.autograd.Function, plain_function(cls)).apply  # type: ignore[misc]

        def with_autograd(keys: Any, *values: Any) -> Any:
            if private.under_forward_mode() or not private.goes_to_cpu(keys):
                return apply_general(*values)
            tensors = [values[place] for place in cls.places(values)]
            return apply_plain(*values) if _needs_backward(tensors) else cls.on_cpu(*values)

        def invoke(*values: Any, **named: Any) -> Any:
            if named or torch.compiler.is_compiling():
                return overload(*values, **named)
            tensors = [values[place] for place in cls.places(values)]
            if not is_plain(*tensors):
                return overload(*values)
            return apply_plain(*values) if _needs_backward(tensors) else cls.on_cpu(*values)

        types = private.argument_types(overload)
        cls.overload = overload
        cls.names = list(types)
        cls.tensor_places = [k for k, kind in enumerate(types.values()) if kind in _TENSOR_TYPES]
        cls._invoke = OPERATORS[name] = invoke
        LIBRARY.impl(name, cls.on_cpu, "CPU")
        LIBRARY.impl(name, with_autograd, "Autograd", with_keyset=True)
        LIBRARY.impl(name, general.apply, "FuncTorchDynamicLayerFrontMode")
        torch.library.register_fake(
            overload, lambda *values: as_result(cls.allocate(cls.bind(values))), lib=LIBRARY
        )
        return invoke
