"""What the density and the box probability share: a value per row, and a kernel for its gradients.

First derivatives come from that kernel. Only when they are differentiated in turn does torch
differentiate the paper's formulas, so nothing is paid for an order that nobody asks for.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles, replace
from torchmnorm._runtime.rows import Merged, by_row, count_rows
from torchmnorm._runtime.transforms import vjp


def along_directions(
    gradients: Gradients, directions: dict[str, Tensor], index: Tensor | None
) -> Any:
    """Each row's derivative in the given directions."""
    total: Any = 0
    for name, direction in directions.items():
        gradient = gradients[name]
        assert gradient is not None
        if name == "sigma":
            direction = by_row(direction, index)
        # The tangent of an infinite limit may be NaN, and has no effect.
        harmless = (gradient == 0) & ~direction.isfinite()
        terms = gradient * torch.where(harmless, 0, direction)
        total = total + terms.sum(tuple(range(1, terms.ndim)))
    return total


class GradientOperator(Operator):
    """The gradients of `sum(weight * value)` for the `wanted` ones of `inputs`, in their shapes."""

    inputs: ClassVar[tuple[str, ...]]  # the row arguments, then "sigma"
    extra_rows: ClassVar[tuple[str, ...]] = ("weight",)

    @classmethod
    def formulas(cls, a: Arguments, with_sigma: bool) -> Gradients:
        """Each row's gradients, written with differentiable operators."""
        raise NotImplementedError

    @classmethod
    def gradients(cls, a: Arguments, weight: Tensor, needed: Sequence[str]) -> Gradients:
        wanted = [name in needed for name in cls.inputs]
        found = cls.call(replace(a, weight=weight, wanted=wanted))
        return {name: g for name, g in zip(cls.inputs, found, strict=True) if name in needed}

    @classmethod
    def derivative(cls, a: Arguments, n: int, directions: dict[str, Tensor]) -> Tensor:
        """Each row's derivative in the given directions, from the kernel."""
        own: dict[str, Any] = {}
        for name in directions:
            tensor = getattr(a, name)
            if name == "sigma":
                tensor, own["index"] = by_row(tensor, a.index), None
            own[name] = tensor.expand(n, *tensor.shape[1:])
        ones = torch.ones(n, dtype=torch.float64, device=a.sigma.device)
        return along_directions(
            cls.gradients(replace(a, **own), ones, list(directions)), directions, a.index
        )

    @classmethod
    def _hessian_times(cls, a: Arguments, directions: dict[str, Tensor], names: list[str]) -> Any:
        def derivative(*values: Tensor) -> Tensor:
            moved = replace(a, **dict(zip(names, values, strict=True)))
            gradients = cls.formulas(moved, "sigma" in directions)
            return along_directions(gradients, directions, a.index).expand(a.weight.shape)

        pullback = vjp(derivative, *(getattr(a, name).double() for name in names))[1]
        return dict(zip(names, pullback(a.weight), strict=True))

    @classmethod
    def _wanted(cls, a: Arguments) -> list[str]:
        return [name for name, wanted in zip(cls.inputs, a.wanted, strict=True) if wanted]

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        pairs = zip(cls.inputs, a.wanted, strict=True)
        shapes = [getattr(a, name).shape if wanted else (0,) for name, wanted in pairs]
        return tuple([doubles(a.sigma, *shape) for shape in shapes])

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return ()

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        pairs = zip(cls.inputs, cotangents, strict=True)
        directions = {name: c for name, c in pairs if c is not None and name in cls._wanted(a)}
        names = [name for name in needed if name != "weight"]
        found = cls._hessian_times(a, directions, names) if directions and names else {}
        if directions and "weight" in needed:
            found["weight"] = cls.derivative(a, a.weight.shape[0], directions)
        return found

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        # The Hessian is symmetric, so its product with a tangent is a pullback too.
        directions = {name: t for name, t in tangents.items() if name != "weight"}
        parts = [cls._hessian_times(a, directions, cls._wanted(a))] if directions else []
        if "weight" in tangents:
            parts.append(cls.gradients(a, tangents["weight"], cls._wanted(a)))
        return [sum(p[n] for p in parts) if n in cls._wanted(a) else None for n in cls.inputs]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        wanted = cls._wanted(a)
        merged = Merged(a, size, batched, cls.inputs[:-1] + cls.extra_rows, "sigma", wanted)
        return tuple(
            merged.split_gradient(name, g) if name in wanted else g.expand(size, 0)
            for name, g in zip(cls.inputs, cls.call(merged.arguments), strict=True)
        )


class ValueOperator(Operator):
    """Gives one value per row first; any further output takes no gradient."""

    gradient: ClassVar[type[GradientOperator]]

    @classmethod
    def rows(cls, a: Arguments) -> int:
        if a.index is not None:
            return a.index.shape[0]
        return count_rows(*[getattr(a, name) for name in cls.differentiable])

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        # A result that the gradient does not need may be changed in place.
        return outputs[:1] if "known" in cls.gradient.names else [None]

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        if cotangents[0] is None:
            return {}
        known = None if outputs[0] is None else outputs[0].detach()
        return cls.gradient.gradients(replace(a, known=known), cotangents[0], needed)

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        a = replace(a, known=outputs[0].detach())
        return [cls.gradient.derivative(a, cls.rows(a), tangents)] + [None] * (len(outputs) - 1)

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        merged = Merged(a, size, batched, cls.differentiable[:-1], "sigma")
        outputs = cls.call(merged.arguments)
        return tuple(
            merged.split_rows(out) if out.shape == outputs[0].shape else out.expand(size, 0)
            for out in outputs
        )
