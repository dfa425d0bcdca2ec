"""Operators whose kernel is Python code that branches on its values.

`vmap` and `torch.compile` cannot trace such code, so they see one operator for the value and one
for its derivatives. The second runs the code again under autograd, and gives the gradient of

    sum over rows of weight * D^k value [v_1, ..., v_k]

for k directions. Its own derivatives have that form too, so every order follows. A direction has
the shapes of the inputs, and `along_x` holds the k directions of input x, joined along axis 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmnorm._runtime.derivatives import GradientOperator, ValueOperator
from torchmnorm._runtime.operator import Arguments, Gradients, Outputs, doubles, replace
from torchmnorm._runtime.private import saved_tensor_hooks_suspended
from torchmnorm._runtime.rows import Merged, by_row, matrix_index
from torchmnorm._student.rows import take
from torchmnorm._student.tuning import GROUP_ENTRIES

Direction = dict[str, Tensor]


class RowFunction:
    """A function of each row. It gets groups of rows, with its `inputs` in float64."""

    inputs: ClassVar[tuple[str, ...]]  # the row arguments, then "sigma"

    @staticmethod
    def value(a: Arguments, n: int) -> tuple[Tensor, Tensor]:
        """Each row's value, and its error bound."""
        raise NotImplementedError

    @staticmethod
    def differentiable(a: Arguments, n: int, order: int) -> Tensor:
        """Anything with the value's derivatives up to this order."""
        raise NotImplementedError

    @staticmethod
    def rehearse(a: Arguments) -> Tensor:
        """One plain normal probability for each of the caller's rows. It raises for bad input with
        the caller's own row number, which the kernels do not know for a node."""
        raise NotImplementedError

    @classmethod
    def groups(
        cls, a: Arguments, rows: Tensor, n: int
    ) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        """Each group's rows, and where these lie in each input."""
        entries = a.sigma.shape[1] if len(a.sigma) == 1 else math.prod(a.sigma.shape[1:])
        index = matrix_index(a.sigma, a.index, n)
        names = [name for name in cls.inputs if getattr(a, name) is not None]
        for group in rows.split(max(1, GROUP_ENTRIES // entries)) if len(rows) else ():
            yield group, {name: index[group] if name == "sigma" else group for name in names}


def _parts(a: Arguments, places: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: take(getattr(a, name).detach(), at).double() for name, at in places.items()}


class AdaptiveDerivative(GradientOperator):
    function: ClassVar[type[RowFunction]]

    @classmethod
    def register_for(cls, name: str, arguments: str) -> None:
        """`arguments` are those of the value's operator."""
        directions = ", ".join(f"Tensor? along_{x}" for x in cls.inputs)
        known = "Tensor known, " * ("known" in cls.extra_rows)
        outputs = ", ".join(["Tensor"] * len(cls.inputs))
        head = f"Tensor weight, {known}bool[] wanted, int order, {directions}"
        cls.schema = f"{name}({head}, {arguments}) -> ({outputs})"
        cls.differentiable = ("weight", *cls.inputs, *(f"along_{x}" for x in cls.inputs))
        cls.register()

    @classmethod
    def _directions(cls, a: Arguments) -> list[Direction]:
        joined = {x: getattr(a, f"along_{x}", None) for x in cls.inputs}
        parts = {x: v.chunk(a.order, 1) for x, v in joined.items() if v is not None}
        return [{x: part[k] for x, part in parts.items()} for k in range(getattr(a, "order", 0))]

    @classmethod
    def _along(cls, a: Arguments, directions: list[Direction]) -> Arguments:
        joined: dict[str, Tensor | None] = {f"along_{x}": None for x in cls.inputs}
        for x in cls.inputs:
            if any(x in direction for direction in directions):
                zeros = torch.zeros_like(getattr(a, x), dtype=torch.float64)
                parts = [direction.get(x, zeros).expand_as(zeros) for direction in directions]
                joined[f"along_{x}"] = torch.cat(parts, 1)
        return replace(a, order=len(directions), **joined)

    @classmethod
    def gradients(cls, a: Arguments, weight: Tensor, needed: Sequence[str]) -> Gradients:
        return super().gradients(a if hasattr(a, "order") else cls._along(a, []), weight, needed)

    @classmethod
    def derivative(cls, a: Arguments, n: int, directions: Direction) -> Tensor:
        # Each row gets its own copy of an input that moves, and so of that input's directions.
        own = {}
        for x in directions:
            if (joined := getattr(a, f"along_{x}", None)) is not None:
                joined = by_row(joined, a.index) if x == "sigma" else joined
                own[f"along_{x}"] = joined.expand(n, *joined.shape[1:])
        return super().derivative(replace(a, **own), n, directions)

    @classmethod
    def _hessian_times(cls, a: Arguments, directions: Direction, names: list[str]) -> Any:
        """Also the gradients for the directions, in which the result is linear and symmetric."""
        earlier = cls._directions(a)
        found: dict[str, Tensor | None] = {}
        if moved := [name for name in names if name in cls.inputs]:
            found.update(cls.gradients(cls._along(a, [*earlier, directions]), a.weight, moved))
        if turned := [x for x in cls.inputs if f"along_{x}" in names]:
            swaps = [[*earlier[:k], directions, *earlier[k + 1 :]] for k in range(a.order)]
            parts: Any = [cls.gradients(cls._along(a, swap), a.weight, turned) for swap in swaps]
            found.update({f"along_{x}": torch.cat([p[x] for p in parts], 1) for x in turned})
        return found

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: Direction) -> Sequence[Any]:
        earlier, wanted = cls._directions(a), cls._wanted(a)
        moved = {x: tangents[x] for x in cls.inputs if x in tangents}
        sets = [[*earlier, moved]] if moved else []
        for k, turn in enumerate(cls._directions(Arguments(order=a.order, **tangents))):
            if turn:
                sets.append([*earlier[:k], turn, *earlier[k + 1 :]])
        parts: Any = [cls.gradients(cls._along(a, each), a.weight, wanted) for each in sets]
        if "weight" in tangents:
            parts.append(cls.gradients(a, tangents["weight"], wanted))
        return [sum(part[x] for part in parts) if x in wanted else None for x in cls.inputs]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        wanted, separate = cls._wanted(a), set(cls._wanted(a))
        if a.along_sigma is not None:
            # It is found by the matrices' index, so the two are merged alike.
            joined = a.along_sigma
            joined = joined if "along_sigma" in batched else joined.expand(size, *joined.shape)
            a, batched = replace(a, along_sigma=joined.flatten(0, 1)), batched - {"along_sigma"}
            separate.add("sigma")
        rows = [prefix + x for prefix in ("", "along_") for x in cls.inputs[:-1]]
        merged = Merged(a, size, batched, [*rows, *cls.extra_rows], "sigma", separate)
        return tuple(
            merged.split_gradient(x, g) if x in wanted else g.expand(size, 0)
            for x, g in zip(cls.inputs, cls.call(merged.arguments), strict=True)
        )

    @classmethod
    def _for_group(cls, a: Arguments, rows: Tensor, places: dict[str, Tensor]) -> Direction:
        directions, wanted = cls._directions(a), cls._wanted(a)
        parts = _parts(a, places)
        for x in {*wanted, *(x for direction in directions for x in direction)}:
            parts[x] = parts[x].clone().requires_grad_()
        extra = {name: getattr(a, name).detach()[rows] for name in cls.extra_rows}
        values = cls.function.differentiable(replace(a, **parts, **extra), len(rows), a.order + 1)
        total = (extra["weight"] * values).sum()
        for direction in directions:
            slopes = _gradients(total, {x: parts[x] for x in direction}, again=True)
            # The tangent of an infinite limit may be NaN, and has no effect.
            steps = {x: take(v.detach(), places[x]) for x, v in direction.items()}
            steps = {x: torch.where(parts[x].isinf(), 0, v) for x, v in steps.items()}
            total = torch.stack([(slopes[x] * v).sum() for x, v in steps.items()]).sum()
        return _gradients(total, {x: parts[x] for x in wanted}, again=False)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        totals = {x: out.zero_() for x, out in zip(cls.inputs, outputs, strict=True)}
        used = (a.weight != 0).nonzero()[:, 0]
        for rows, places in cls.function.groups(a, used, len(a.weight)):
            # Leaving inference mode turns autograd on again, which is off inside an operator.
            with torch.inference_mode(False), torch.enable_grad(), saved_tensor_hooks_suspended():
                places = {x: at.clone() for x, at in places.items()}
                found = cls._for_group(a, rows.clone(), places)
            for x, gradient in found.items():
                at = places[x] if len(totals[x]) > 1 else places[x].new_zeros(1)
                totals[x].index_add_(0, at, gradient)
        if a.validate and any(out.isnan().any() for out in outputs) and a.weight.isfinite().all():
            with torch.inference_mode(False), torch.enable_grad(), saved_tensor_hooks_suspended():
                cls._explain(a)

    @classmethod
    def _explain(cls, a: Arguments) -> None:
        """Raises the kernels' own error, if a gradient is NaN since it does not exist."""
        names = [x for x in (*cls.inputs, "index") if getattr(a, x) is not None]
        copies = {x: getattr(a, x).detach().clone() for x in names}
        leaves = {x: copies[x].requires_grad_() for x in cls._wanted(a)}
        _gradients(cls.function.rehearse(replace(a, **copies)).sum(), leaves, again=False)


def _gradients(total: Tensor, leaves: Direction, *, again: bool) -> Direction:
    if not total.requires_grad:
        return {name: torch.zeros_like(leaf) for name, leaf in leaves.items()}
    tensors = list(leaves.values())
    found = torch.autograd.grad(total, tensors, create_graph=again, materialize_grads=True)
    return dict(zip(leaves, found, strict=True))


class AdaptiveValue(ValueOperator):
    """Gives each row's value and its error bound."""

    function: ClassVar[type[RowFunction]]

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return doubles(a.sigma, cls.rows(a)), doubles(a.sigma, cls.rows(a))

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        value, error = outputs
        every = torch.arange(len(value), device=value.device)
        try:
            for rows, places in cls.function.groups(a, every, len(value)):
                found = cls.function.value(replace(a, **_parts(a, places)), len(rows))
                value[rows], error[rows] = found
        except ValueError as for_a_node:
            try:
                cls.function.rehearse(a)
            except ValueError as for_a_row:
                raise for_a_row from None
            raise for_a_node
        if a.validate and value.isnan().any():
            cls.function.rehearse(a)
