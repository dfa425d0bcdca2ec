"""The Hessian of a box probability times a direction, by central differences of its gradient.

H t = (g(x + h t) - g(x - h t)) / 2h + O(h^2). The kernel integrates the two rows of each pair in
the same way, with the same method, order and draws, so that their difference is smooth. That costs
two gradients, where the closed form needs about m^4 integrals.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.box.closed_form import closed_form
from torchmnorm._ops.box.kernel import ARGUMENTS, INPUTS, method_of, request_of, run_box_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles, replace
from torchmnorm._runtime.rows import by_row, merge_leading, split_leading, sum_like, symmetric
from torchmnorm._runtime.transforms import grad

# The step, in conditional sds. It balances the truncation error, h^2, against the 1e-11 to which
# gradients are smooth.
_STEP = 2e-4
# Keeps the step finite for a singular matrix.
_RIDGE = 1e-8
_DIRECTIONS = tuple(f"along_{name}" for name in INPUTS)
_ABSENT = {"lower": -torch.inf, "upper": torch.inf, "mean": 0.0}


def _step_sizes(x: dict[str, Tensor], t: dict[str, Tensor]) -> Tensor:
    """For each row, the power of two that moves it by about _STEP."""
    variance = x["sigma"].diagonal(0, 1, 2)
    ridge = torch.diag_embed(torch.where(variance > 0, _RIDGE * variance, 1))
    inverse_sd = torch.linalg.inv_ex(x["sigma"] + ridge)[0].diagonal(0, 1, 2).abs().sqrt()
    width = x["upper"] - x["lower"]
    moves = [
        (t["lower"].abs() + t["upper"].abs() + t["mean"].abs()) * inverse_sd,
        torch.where(width > 0, (t["upper"] - t["lower"]).abs() / width, 0),
        (t["sigma"].abs() * inverse_sd[:, None, :]).sum(2) * inverse_sd,
    ]
    reach = torch.cat(moves, 1).amax(1)
    return torch.where(reach > 0, (_STEP / reach).log2().round().exp2(), 1)


def _pairs(a: Arguments) -> tuple[dict[str, Tensor], Tensor]:
    """Each row moved forwards and backwards, one after the other, and its step."""
    x = {name: getattr(a, name) for name in INPUTS}
    x["sigma"] = symmetric(x["sigma"])
    t = {name: getattr(a, f"along_{name}") for name in INPUTS}
    t = {name: torch.zeros_like(x[name]) if v is None else v for name, v in t.items()}
    t["sigma"] = symmetric(t["sigma"])
    flat = x["lower"] == x["upper"]
    for name in ("lower", "upper"):
        # The tangent of an infinite limit may be NaN, and log P has no slope at a flat box.
        t[name] = torch.where(x[name].isinf() | (flat & a.log), 0, t[name])
    step = _step_sizes(x, t)
    # P's derivatives at a flat box are those of a thin one, whose limits must not cross.
    opening = 2 * step[:, None] * (t["lower"].abs() + t["upper"].abs())
    x["upper"] = torch.where(flat, x["upper"] + opening, x["upper"])
    moved = {}
    for name in INPUTS:
        change = t[name] * _per_row(step, t[name])
        moved[name] = torch.stack([x[name] + change, x[name] - change], 1).flatten(0, 1)
    return moved, step


def _per_row(numbers: Tensor, like: Tensor) -> Tensor:
    return numbers[:, None, None] if like.ndim == 3 else numbers[:, None]


def _along(gradients: dict[str, Tensor], directions: dict[str, Tensor]) -> Any:
    return sum((gradients[name] * t).sum() for name, t in directions.items())


class ProbabilityCurvature(Operator):
    """Every tensor is float64 and has every row, so `index` is None."""

    schema = (
        f"probability_curvature({', '.join(f'Tensor? {name}' for name in _DIRECTIONS)}, "
        f"bool[] wanted, {ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor)"
    )
    differentiable = (*_DIRECTIONS, *INPUTS)

    @classmethod
    def times(cls, a: Arguments, directions: dict[str, Tensor], names: Sequence[str]) -> Any:
        along = {f"along_{name}": directions.get(name) for name in INPUTS}
        found = cls.call(replace(a, wanted=[name in names for name in INPUTS], **along))
        return {name: g for name, g in zip(INPUTS, found, strict=True) if name in names}

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        wishes = zip(INPUTS, a.wanted, strict=True)
        shapes = [getattr(a, name).shape if wish else (0,) for name, wish in wishes]
        return tuple(doubles(a.sigma, *shape) for shape in shapes)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        moved, step = _pairs(a)
        wishes = zip(INPUTS, a.wanted, strict=True)
        gradients = [doubles(a.sigma, *moved[name].shape) if w else None for name, w in wishes]
        weight = torch.stack([0.5 / step, -0.5 / step], 1).flatten()
        routing = method_of(a)._gradient_routing(a.sigma.shape[-1], request_of(a))
        rows = replace(a, **moved)
        run_box_kernel(rows, len(weight), routing, weight=weight, gradients=gradients, paired=True)
        for output, gradient in zip(outputs, gradients, strict=True):
            if gradient is not None:
                torch.add(gradient[0::2], gradient[1::2], out=output)

    @classmethod
    def _third(cls, a: Arguments, second: dict[str, Tensor], names: list[str]) -> Any:
        """The third derivative along the operator's own direction and `second`: the closed form."""
        first = {name: getattr(a, f"along_{name}") for name in INPUTS}
        first = {name: t for name, t in first.items() if t is not None}
        if not (first and second and names):
            return {}

        def slope(inputs: dict[str, Tensor]) -> Tensor:
            return _along(closed_form(replace(a, **inputs), with_sigma="sigma" in first), first)

        def bend(inputs: dict[str, Tensor]) -> Tensor:
            return _along(grad(slope)(inputs), second)

        found = grad(bend)({name: getattr(a, name) for name in INPUTS})
        return {name: found[name] for name in names}

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return ()

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        triples = zip(INPUTS, cotangents, a.wanted, strict=True)
        second = {name: c for name, c, wish in triples if wish and c is not None}
        found = cls._third(a, second, [name for name in INPUTS if name in needed])
        # The Hessian is symmetric, so its transpose is this operator too.
        if linear := [name for name in INPUTS if f"along_{name}" in needed]:
            found |= {f"along_{name}": g for name, g in cls.times(a, second, linear).items()}
        return found

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        wanted = [name for name, wish in zip(INPUTS, a.wanted, strict=True) if wish]
        parts = [cls._third(a, {n: tangents[n] for n in INPUTS if n in tangents}, wanted)]
        if linear := {n: tangents[f"along_{n}"] for n in INPUTS if f"along_{n}" in tangents}:
            parts.append(cls.times(a, linear, wanted))
        terms = [[part[name] for part in parts if name in part] for name in INPUTS]
        return [sum(each) if each else None for each in terms]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        present = [name for name in cls.differentiable if getattr(a, name) is not None]
        return split_leading(cls.call(merge_leading(a, size, batched, *present)), size)


def weighted_curvature(a: Arguments, directions: dict[str, Tensor], names: list[str]) -> Gradients:
    """The Hessian of `sum(a.weight * value)` times `directions`, in the shapes of `names`."""
    n, m = a.weight.shape[0], a.sigma.shape[-1]

    def every_row(name: str, tensor: Tensor | None) -> Tensor:
        if tensor is None:
            return a.sigma.new_full((n, m), _ABSENT[name], dtype=torch.float64)
        tensor = by_row(tensor, a.index) if name == "sigma" else tensor
        return tensor.double().expand(n, *tensor.shape[1:])

    rows = replace(a, index=None, **{name: every_row(name, getattr(a, name)) for name in INPUTS})
    along = {name: every_row(name, t) for name, t in directions.items()}
    found = {}
    for name, product in ProbabilityCurvature.times(rows, along, names).items():
        weight = _per_row(a.weight, product)
        # A bad row that is left out of the loss spoils no shared gradient.
        terms = weight * torch.where((weight == 0) & product.isnan(), 0, product)
        if name == "sigma" and a.index is not None:
            found[name] = terms.new_zeros(a.sigma.shape).index_add(0, a.index, terms)
        else:
            found[name] = sum_like(terms, getattr(a, name))
    return found


ProbabilityCurvature.register()
