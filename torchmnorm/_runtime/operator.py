"""Makes a torch operator, with derivatives of every order and mode, from one class.

The class's fields are the operator's arguments, its methods are the rules, and an instance is one
call. Rules for derivatives are written with differentiable operators, so every order follows.

`torch.library.register_autograd` gives reverse mode alone, and silent zeros in forward mode, while
Dynamo cannot trace a Function that has a `jvp`. So callers see only the operator, which compiles
and exports as one node, and the dispatcher enters a Function for autograd and for `torch.func`.

A plain eager call goes round the dispatcher, which costs more than a small batch's kernel.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.overrides import has_torch_function
from typing_extensions import Self, dataclass_transform

from torchmnorm._runtime import private
from torchmnorm._runtime.autograd import as_result, as_tuple, general_function, plain_function
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.report import Report
from torchmnorm._runtime.rows import Merged

LIBRARY = torch.library.Library("torchmnorm", "DEF")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
# The annotations that a schema spells otherwise.
_SCHEMA_TYPES = {"Tensor | None": "Tensor?", "Sequence[int]": "int[]", "Sequence[bool]": "bool[]"}

SymInt = int  # a size, which a compiler may keep symbolic
Gradients = Mapping[str, Tensor | None]
Direction = dict[str, Tensor]  # a tangent for each of some arguments
Outputs = tuple[Tensor, ...]
Cotangents = Sequence[Any]  # one for each output, and None for an unused one
Rules = TypeVar("Rules", bound="Operator")


def is_eager(tensor: Tensor) -> bool:
    """Whether Python may branch on this tensor's values."""
    return not (
        is_compiling()
        or torch.jit.is_tracing()
        or private.under_transform()
        or private.under_dispatch_mode()
        or tensor.is_meta
        or type(tensor) is not Tensor
    )


def is_plain(*tensors: Tensor) -> bool:
    """Whether a kernel may take these directly: nothing but reverse-mode autograd is watching."""
    if is_compiling() or private.is_watched() or has_torch_function(tensors):
        return False
    for tensor in tensors:
        if type(tensor) not in _PLAIN_TYPES or not tensor.is_cpu or private.is_wrapped(tensor):
            return False
    return True


def needs_backward(tensors: Sequence[Tensor]) -> bool:
    for tensor in tensors:
        if tensor.requires_grad:
            return torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    return False


def doubles(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.float64)


class Operator:
    """A subclass is decorated with `operator`, and gives its fields and the first five methods."""

    differentiable: ClassVar[tuple[str, ...]] = ()
    # `register` sets these.
    fields: ClassVar[tuple[str, ...]]
    tensor_places: ClassVar[list[int]]
    overload: ClassVar[Any]
    apply_plain: ClassVar[Any]

    def allocate(self) -> Outputs:
        """Empty outputs of the right shapes."""
        raise NotImplementedError

    def compute(self, outputs: Outputs) -> None:
        raise NotImplementedError

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        """The gradients for the `needed` arguments."""
        raise NotImplementedError

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        """The outputs' tangents, with None for zero."""
        raise NotImplementedError

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        """One call for a whole `vmap`. The `batched` arguments, and all outputs, lead with it.

        This one is for rows and their `sigma`, as in rows.py, where the first field has every row.
        """
        merged = Merged(self.arguments(), size, batched, separate=self.fields[:1])
        return tuple(merged.split_rows(out) for out in self.changed(merged.changes).call())

    def tightened(self) -> Self | None:
        """The same call with more accuracy, if its own is too little for second derivatives."""
        return None

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        """What `vjp` gets. An output that is not saved may be changed in place."""
        return ()

    @classmethod
    def bind(cls, values: Sequence[Any]) -> Self:
        return cls(*values)

    def values(self) -> list[Any]:
        return [getattr(self, name) for name in self.fields]

    def arguments(self) -> dict[str, Any]:
        return dict(zip(self.fields, self.values(), strict=True))

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """As `dataclasses.replace`, for names that are known only at run time."""
        return self.bind([changes.get(name, value) for name, value in self.arguments().items()])

    def call(self) -> Outputs:
        values = self.values()
        tensors = [values[place] for place in self.tensor_places if values[place] is not None]
        if not is_plain(*tensors):
            return as_tuple(type(self).overload(*values))
        return as_tuple(self.apply_plain(*values)) if needs_backward(tensors) else self.evaluate()

    def evaluate(self) -> Outputs:
        outputs = self.allocate()
        self.compute(outputs)
        return outputs

    def run(self, kernel: str, *arguments: Any) -> None:
        """Runs a kernel, and raises or warns as its report asks."""
        statuses = run_kernel(kernel, *arguments)
        if statuses is not None:
            self.announce(Report(statuses))

    def announce(self, report: Report) -> None:
        report.raise_fault(self.arguments())
        report.warn()

    @classmethod
    def register(cls, name: str, types: Mapping[str, str], outputs: int) -> None:
        """`types` holds each argument's type in the schema."""
        arguments = ", ".join(f"{kind} {field}" for field, kind in types.items())
        schema = f"{name}({arguments}) -> ({', '.join(['Tensor'] * outputs)})"
        LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
        cls.overload = getattr(torch.ops.torchmnorm, name).default
        cls.fields = tuple(types)
        cls.tensor_places = [k for k, kind in enumerate(types.values()) if "Tensor" in kind]
        general = general_function(cls)
        # No transform is active where these run, so Function.apply's slow preamble is skipped.
        apply_general = super(torch.autograd.Function, general).apply  # type: ignore[misc]
        cls.apply_plain = super(torch.autograd.Function, plain_function(cls)).apply  # type: ignore[misc]

        def on_cpu(*values: Any) -> Any:
            return as_result(cls.bind(values).evaluate())

        def with_autograd(keys: Any, *values: Any) -> Any:
            if private.under_forward_mode() or not private.goes_to_cpu(keys):
                return apply_general(*values)
            tensors = [value for value in values if isinstance(value, Tensor)]
            return cls.apply_plain(*values) if needs_backward(tensors) else on_cpu(*values)

        LIBRARY.impl(name, on_cpu, "CPU")
        LIBRARY.impl(name, with_autograd, "Autograd", with_keyset=True)
        LIBRARY.impl(name, general.apply, "FuncTorchDynamicLayerFrontMode")
        torch.library.register_fake(
            cls.overload, lambda *values: as_result(cls.bind(values).allocate()), lib=LIBRARY
        )


@dataclass_transform(eq_default=False)
def operator(name: str, outputs: int = 1) -> Callable[[type[Rules]], type[Rules]]:
    """Makes a class a dataclass, and the operator `torchmnorm::name` with the same arguments.

    Exported programs hold the schema, so a released operator's fields never change.
    """

    def decorate(rules: type[Rules]) -> type[Rules]:
        fields = dataclasses.fields(dataclasses.dataclass(eq=False, repr=False)(rules))  # type: ignore[arg-type]
        types = {
            field.name: _SCHEMA_TYPES.get(str(field.type), str(field.type)) for field in fields
        }
        rules.register(name, types, outputs)
        return rules

    return decorate
