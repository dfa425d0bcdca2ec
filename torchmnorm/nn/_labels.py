"""From labels to the limits of their latent components, with the check of their coding."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles, replace


def _describe(target: Tensor, edges: Tensor | None, place: int) -> str:
    row, column = divmod(place, target.shape[-1])
    value = target.flatten()[place].item()
    levels = 2 if edges is None else int((edges[column] != math.inf).sum())
    coding = "labels are 0 and 1" if edges is None else f"its {levels} levels are 0 to {levels - 1}"
    advice = ""
    if value == levels:
        advice = f" If they run from 1 to {levels}, pass target - 1."
    elif value == -1 and levels == 2:
        advice = " If they are -1 and 1, pass (target + 1) / 2."
    return (
        f"target is invalid in row {row}, column {column}: it is {value:.9g}, but {coding}, and "
        f"NaN is missing.{advice}"
    )


class LabelLimits(Operator):
    """Level l of outcome j lies between `edges[j, l]` and `edges[j, l + 1]`.

    `target` is `(..., m)`. A row of `edges` runs from -inf through the thresholds, then stays at
    inf; None stands for 0/1 labels. A missing label has no limits, and an invalid one has NaN.
    """

    schema = "label_limits(Tensor target, Tensor? edges, bool validate) -> (Tensor, Tensor)"
    differentiable = ("edges",)

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return doubles(a.target, *a.target.shape), doubles(a.target, *a.target.shape)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        rows = a.target if a.target.ndim == 2 else a.target.reshape(-1, a.target.shape[-1])
        fault, _ = run_kernel("label_limits", rows, a.edges, *outputs)
        if fault >= 0 and a.validate:
            raise ValueError(_describe(a.target, a.edges, fault // 256))

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return ()

    @staticmethod
    def _places(a: Arguments) -> tuple[Tensor, Tensor]:
        """The place of each lower limit in the flattened edges, and whether its label is known."""
        m, width = a.edges.shape
        known = ~a.target.isnan()
        levels = torch.where(known, a.target, 0).clamp(0, width - 2).long()
        return levels + width * torch.arange(m, device=levels.device), known

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        places, known = cls._places(a)
        total = a.edges.new_zeros(a.edges.numel(), dtype=torch.float64)
        for side, cotangent in enumerate(cotangents):
            if cotangent is not None:
                terms = torch.where(known, cotangent, 0).reshape(-1)
                total = total.index_add(0, (places + side).reshape(-1), terms)
        return {"edges": total.view(a.edges.shape)}

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        places, known = cls._places(a)
        moves = tangents["edges"].reshape(-1)
        return [torch.where(known, moves[places + side], 0) for side in (0, 1)]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        if "edges" not in batched:
            return cls.call(a)
        calls = [
            cls.call(replace(a, **{name: getattr(a, name)[i] for name in batched}))
            for i in range(size)
        ]
        return tuple(torch.stack(limits) for limits in zip(*calls, strict=True))


label_limits = LabelLimits.register()
