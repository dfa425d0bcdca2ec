"""Operators that give a value for each row, and the one form that all their derivatives take.

A row operator's `Derivative` gives the gradient of

    the sum over rows of weight * D^k value [v_1, ..., v_k]

for k directions. Its own derivatives have that form too, so every order follows, and `vmap` and
the compiler see one node whatever the order. With no direction it is the kernel's gradient. Above
that, autograd differentiates a formula, so nothing is paid for an order that nobody asks for.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Operator,
    Outputs,
    doubles,
    is_plain,
)
from torchmnorm._runtime.report import Report
from torchmnorm._runtime.rows import Merged, by_row, count_rows, matrix_index, take, total
from torchmnorm._runtime.transforms import recording

# Of the rows that a formula gets at once: 16 MB, of which it holds some dozens of copies.
_GROUP_ENTRIES = 2**21
_NO_DERIVATIVE = (
    "the derivative of order {order} does not exist, or overflows, for some row. If {sigma} is "
    "singular or nearly so, torchmnorm.add_jitter mends it"
)


def along(gradients: Mapping[str, Any], direction: Direction, index: Tensor | None) -> Tensor:
    """Each row's derivative in a direction, from each row's own gradients."""
    slopes = []
    for name, tangent in direction.items():
        tangent = by_row(tangent, index) if name == "sigma" else tangent
        # The tangent of an infinite limit may be NaN, and has no effect.
        harmless = (gradients[name] == 0) & ~tangent.isfinite()
        terms = gradients[name] * torch.where(harmless, 0, tangent)
        slopes.append(terms.sum(tuple(range(1, terms.ndim))))
    return total(slopes)


def _copies(tensors: Mapping[str, Any], places: Direction) -> Direction:
    present = [x for x in places if tensors.get(x) is not None]
    taken = {x: take(tensors[x].detach(), places[x]) for x in present}
    return {
        x: t.to(torch.float64, copy=True) if t.is_floating_point() else t for x, t in taken.items()
    }


class RowOperator(Operator):
    """Its first output has a value for each row, and any other takes no gradient.

    `differentiable` ends with "sigma". A subclass gives `gradients`, and `formula` or `slope`.

    Views cost a small call more than its kernel does. So where `gradients` is a kernel, a plain
    call of one row may leave out the leading axis of every input and output: see `call_on_batch`.
    """

    derivative: ClassVar[type[Derivative]]
    takes_one_row: ClassVar[bool] = True
    uses_value: ClassVar[bool] = False  # whether the methods below get it, as `known`
    sigma: Tensor
    index: Tensor | None
    validate: bool
    names: str

    def gradients(self, weight: Tensor, known: Any, outputs: Sequence[Tensor | None]) -> None:
        """Writes those of `sum(weight * value)`, for the inputs that have an output."""
        self.by_formula(weight, known, [], outputs)

    def formula(self, known: Any, order: int) -> Tensor:
        """Anything with the value's derivatives up to this order. It may branch on values."""
        raise NotImplementedError

    def slope(self, weight: Tensor, known: Any, direction: Direction, order: int) -> Tensor:
        """The derivative of `sum(weight * value)` in a direction, differentiable in turn."""
        return self._moved((weight * self.formula(known, order)).sum(), direction)

    def differentiate(
        self, weight: Tensor, known: Any, directions: list[Direction], wanted: list[str]
    ) -> Gradients:
        """What `Derivative` gives. The inputs are float64 copies, and there is an index."""
        for name in {*wanted, *(name for direction in directions for name in direction)}:
            getattr(self, name).requires_grad_()
        if not directions:
            return self._gradients((weight * self.formula(known, 1)).sum(), wanted, again=False)
        scalar = self.slope(weight, known, directions[0], len(directions) + 1)
        for direction in directions[1:]:
            scalar = self._moved(scalar, direction)
        return self._gradients(scalar, wanted, again=False)

    def kinds_of_rows(self, rows: Tensor, known: Any, directions: list[Direction]) -> list[Tensor]:
        """Parts of these rows, which `differentiate` is to get apart."""
        return [rows]

    def entries_per_row(self) -> int:
        """About how many numbers `differentiate` holds for one row."""
        return self.sigma.shape[1] + self.sigma.numel() // self.count_rows()

    def _gradients(self, scalar: Tensor, names: Sequence[str], *, again: bool) -> Direction:
        leaves = [getattr(self, name) for name in names]
        if not scalar.requires_grad:
            return {name: torch.zeros_like(x) for name, x in zip(names, leaves, strict=True)}
        found = torch.autograd.grad(scalar, leaves, create_graph=again, materialize_grads=True)
        return dict(zip(names, found, strict=True))

    def _moved(self, scalar: Tensor, direction: Direction) -> Tensor:
        slopes = self._gradients(scalar, list(direction), again=True)
        steps = {x: torch.where(getattr(self, x).isinf(), 0, t) for x, t in direction.items()}
        return total((slopes[x] * step).sum() for x, step in steps.items())

    def by_formula(
        self,
        weight: Tensor,
        known: Any,
        directions: list[Direction],
        outputs: Sequence[Tensor | None],
    ) -> None:
        """Writes what `Derivative` gives, from `differentiate` on groups of the rows in use."""
        inputs, n = self.differentiable, weight.shape[0]
        totals = {x: out.zero_() for x, out in zip(inputs, outputs, strict=True) if out is not None}
        used = (weight != 0 if weight.ndim == 1 else weight.any(1)).nonzero()[:, 0]
        # torch's `hvp` asks for one order more than it uses, along a direction of zeros.
        still = any(not any(t.any() for t in direction.values()) for direction in directions)
        if len(used) == 0 or not totals or still:
            return
        size = max(1, _GROUP_ENTRIES // self.entries_per_row())
        kinds = self.kinds_of_rows(used, known, directions)
        for rows in (group for kind in kinds for group in kind.split(size)):
            with recording():
                own = matrix_index(self.sigma, self.index, n)[rows]
                matrices, index = own.unique(return_inverse=True)
                places = {x: matrices if x == "sigma" else rows for x in inputs}
                group = self.changed({**_copies(self.arguments(), places), "index": index})
                parts = [_copies(direction, places) for direction in directions]
                values = known if known is None else known.detach()[rows]
                found: Any = group.differentiate(weight.detach()[rows], values, parts, [*totals])
            for x, out in totals.items():
                out.index_add_(0, places[x] if len(out) > 1 else rows.new_zeros(1), found[x])

    def as_rows(self) -> Self:
        """The same call, with the leading axes."""
        if self.sigma.ndim == 3:
            return self
        inputs = {x: getattr(self, x) for x in self.differentiable}
        return self.changed({x: tensor[None] for x, tensor in inputs.items() if tensor is not None})

    def new_values(self) -> Tensor:
        return (
            doubles(self.sigma) if self.sigma.ndim == 2 else doubles(self.sigma, self.count_rows())
        )

    def announce(self, report: Report) -> None:
        report.raise_fault(self.as_rows().arguments())
        report.warn()

    def count_rows(self) -> int:
        return count_rows(self.index, *[getattr(self, name) for name in self.differentiable])

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs[:1] if cls.uses_value else ()

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        weight, known = cotangents[0], saved[0] if saved else None
        if weight is None:
            return {}
        if self.sigma.ndim == 3:
            known = known if known is None else known.detach()
            return self.derivative.of(self, weight, known, [], needed).by_name()
        if torch.is_grad_enabled() or not is_plain(weight):
            found: Any = self.as_rows().vjp(tuple(x[None] for x in saved), [weight[None]], needed)
            return {x: gradient[0] for x, gradient in found.items()}
        found = {x: doubles(weight, *getattr(self, x).shape) for x in needed}
        self.gradients(weight, known, [found.get(x) for x in self.differentiable])
        return found

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        value = outputs[0].detach()
        gradient = self.derivative.of(self, value, value if self.uses_value else None, [], [])
        return [gradient.per_row(tangents)] + [None] * (len(outputs) - 1)

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        merged = Merged(self.arguments(), size, batched)
        return tuple(merged.split_rows(out) for out in self.changed(merged.changes).call())

    @classmethod
    def register(cls, name: str, types: Mapping[str, str], outputs: int) -> None:
        super().register(name, types, outputs)
        alongs = {f"along_{x}": "Tensor?" for x in cls.differentiable}
        members = {"rules": cls, "differentiable": ("weight", *alongs, *cls.differentiable)}
        cls.derivative = type(f"{cls.__name__}Derivative", (Derivative,), members)
        head = {"weight": "Tensor", "known": "Tensor?", "wanted": "bool[]", "order": "int"}
        # Releases have taken the names that end in _gradient and _derivative.
        cls.derivative.register(f"{name}_backward", head | alongs | {**types}, len(alongs))


class Derivative(Operator):
    """Its arguments are `weight`, `known`, `wanted`, `order`, one `along_x` for each input x, and
    then the row operator's own. `along_x` holds the `order` tangents of x, joined along axis 1."""

    rules: ClassVar[type[RowOperator]]

    def __init__(self, head: Sequence[Any], primal: RowOperator) -> None:
        self.weight, self.known, self.wanted, self.order, *self.joined = self.head = head
        self.primal = primal

    @classmethod
    def bind(cls, values: Sequence[Any]) -> Self:
        split = len(values) - len(cls.rules.fields)
        return cls(values[:split], cls.rules.bind(values[split:]))

    def values(self) -> list[Any]:
        return [*self.head, *self.primal.values()]

    @classmethod
    def of(
        cls,
        primal: RowOperator,
        weight: Tensor,
        known: Tensor | None,
        directions: list[Direction],
        wanted: Sequence[str],
    ) -> Self:
        inputs = primal.differentiable
        joined: dict[str, Tensor | None] = dict.fromkeys(inputs)
        for x in [x for x in inputs if any(x in each for each in directions)] if directions else ():
            zeros = torch.zeros_like(getattr(primal, x), dtype=torch.float64)
            joined[x] = torch.cat([each.get(x, zeros).expand_as(zeros) for each in directions], 1)
        head = weight, known, [x in wanted for x in inputs], len(directions), *joined.values()
        return cls(head, primal)

    def _wanted(self) -> list[str]:
        return [x for x, wish in zip(self.rules.differentiable, self.wanted, strict=True) if wish]

    def _directions(self, joined: Sequence[Tensor | None]) -> list[Direction]:
        pairs = zip(self.rules.differentiable, joined, strict=True)
        parts = {x: tangents.chunk(self.order, 1) for x, tangents in pairs if tangents is not None}
        return [{x: part[k] for x, part in parts.items()} for k in range(self.order)]

    def _with(self, directions: list[Direction], wanted: Sequence[str]) -> Direction:
        return self.of(self.primal, self.weight, self.known, directions, wanted).by_name()

    def by_name(self) -> Direction:
        """Calls the operator, and gives the wanted gradients."""
        triples = zip(self.rules.differentiable, self.call(), self.wanted, strict=True)
        return {x: gradient for x, gradient, wish in triples if wish}

    def per_row(self, direction: Direction) -> Tensor:
        """The derivative in `weight` of this one's product with a direction."""
        arguments, n = self.arguments(), self.weight.shape[0]
        # Each row gets its own copy of an input that moves, and so of that input's tangents.
        own: dict[str, Any] = {"wanted": [x in direction for x in self.rules.differentiable]}
        for x in direction:
            for name in (x, f"along_{x}"):
                if (tensor := arguments[name]) is not None:
                    tensor = by_row(tensor, self.primal.index) if x == "sigma" else tensor
                    own[name] = tensor.expand(n, *tensor.shape[1:])
        if "sigma" in direction:
            own["index"] = None

        def slopes(weight: Tensor) -> Tensor:
            gradients = self.changed({**own, "weight": weight.expand(self.weight.shape)}).by_name()
            return along(gradients, direction, self.primal.index)

        like: Any = {"dtype": torch.float64, "device": self.weight.device}
        if self.weight.ndim == 1:
            return slopes(torch.ones(n, **like))
        return torch.stack([slopes(unit) for unit in torch.eye(self.weight.shape[1], **like)], -1)

    def allocate(self) -> Outputs:
        primal = self.primal
        pairs = zip(primal.differentiable, self.wanted, strict=True)
        shapes = [getattr(primal, x).shape if wish else (0,) for x, wish in pairs]
        return tuple([doubles(primal.sigma, *shape) for shape in shapes])

    def compute(self, outputs: Outputs) -> None:
        primal, weight = self.primal, self.weight
        wanted = [out if wish else None for out, wish in zip(outputs, self.wanted, strict=True)]
        if self.order == 0:
            return primal.gradients(weight, self.known, wanted)
        primal = primal.tightened() or primal
        primal.by_formula(weight, self.known, self._directions(self.joined), wanted)
        if primal.validate and any(out.isnan().any() for out in outputs):
            given = [weight, *(t for t in self.joined if t is not None)]
            if all(tensor.isfinite().all() for tensor in given):
                sigma = primal.names.split()[-1]
                raise ValueError(_NO_DERIVATIVE.format(order=self.order + 1, sigma=sigma))

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        inputs, earlier = self.rules.differentiable, self._directions(self.joined)
        triples = zip(inputs, cotangents, self.wanted, strict=True)
        direction = {x: c for x, c, wish in triples if wish and c is not None}
        found: Direction = {}
        if direction and (moved := [x for x in inputs if x in needed]):
            found |= self._with([*earlier, direction], moved)
        # The result is linear and symmetric in the directions.
        if direction and (turned := [x for x in inputs if f"along_{x}" in needed]):
            swaps = [[*earlier[:k], direction, *earlier[k + 1 :]] for k in range(self.order)]
            parts = [self._with(swap, turned) for swap in swaps]
            found |= {f"along_{x}": torch.cat([part[x] for part in parts], 1) for x in turned}
        if direction and "weight" in needed:
            found["weight"] = self.per_row(direction)
        return found

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        inputs, earlier = self.rules.differentiable, self._directions(self.joined)
        moved, wanted = {x: tangents[x] for x in inputs if x in tangents}, self._wanted()
        sets = [[*earlier, moved]] if moved else []
        for k, turn in enumerate(self._directions([tangents.get(f"along_{x}") for x in inputs])):
            sets += [[*earlier[:k], turn, *earlier[k + 1 :]]] if turn else []
        parts = [self._with(directions, wanted) for directions in sets]
        if "weight" in tangents:
            parts.append(self.changed({"weight": tangents["weight"]}).by_name())
        return [total(part[x] for part in parts) if x in wanted else None for x in inputs]

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        wanted = self._wanted()
        merged = Merged(self.arguments(), size, batched, ("sigma", "along_sigma"), wanted)
        pairs = zip(self.rules.differentiable, self.changed(merged.changes).call(), strict=True)
        return tuple(
            merged.split_gradient(x, g) if x in wanted else g.expand(size, 0) for x, g in pairs
        )
