"""From labels to the limits of their latent components, with the check of their coding."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Operator,
    Outputs,
    doubles,
    operator,
)
from torchmnorm._runtime.report import Report


def _describe(labels: Tensor, edges: Tensor | None, row: int) -> str:
    counts = torch.full_like(labels, 2) if edges is None else (edges != math.inf).sum(1)
    valid = labels.isnan() | ((labels >= 0) & (labels < counts) & (labels == labels.floor()))
    column = int(valid.byte().argmin())
    value, levels = labels[column].item(), int(counts[column])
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


@operator("label_limits", outputs=2)
class LabelLimits(Operator):
    """Level l of outcome j lies between `edges[j, l]` and `edges[j, l + 1]`.

    `target` is `(..., m)`. A row of `edges` runs from -inf through the thresholds, then stays at
    inf; None stands for 0/1 labels. A missing label has no limits, and an invalid one has NaN.
    """

    target: Tensor
    edges: Tensor | None
    validate: bool

    differentiable = ("edges",)

    def allocate(self) -> Outputs:
        return doubles(self.target, *self.target.shape), doubles(self.target, *self.target.shape)

    def compute(self, outputs: Outputs) -> None:
        rows = (
            self.target if self.target.ndim == 2 else self.target.reshape(-1, self.target.shape[-1])
        )
        self.run("label_limits", rows, self.edges, *outputs)

    def announce(self, report: Report) -> None:
        if first := report.first_fault(validate=self.validate):
            labels = self.target.reshape(-1, self.target.shape[-1])[first[0]]
            raise ValueError(_describe(labels, self.edges, first[0]))

    def _places(self) -> tuple[Tensor, Tensor]:
        """The place of each lower limit in the flattened edges, and whether its label is known."""
        assert self.edges is not None
        m, width = self.edges.shape
        known = ~self.target.isnan()
        levels = torch.where(known, self.target, 0).clamp(0, width - 2).long()
        return levels + width * torch.arange(m, device=levels.device), known

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        places, known = self._places()
        assert self.edges is not None
        total = self.edges.new_zeros(self.edges.numel(), dtype=torch.float64)
        for side, cotangent in enumerate(cotangents):
            if cotangent is not None:
                terms = torch.where(known, cotangent, 0).reshape(-1)
                total = total.index_add(0, (places + side).reshape(-1), terms)
        return {"edges": total.view(self.edges.shape)}

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        places, known = self._places()
        moves = tangents["edges"].reshape(-1)
        return [torch.where(known, moves[places + side], 0) for side in (0, 1)]

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        if "edges" not in batched:
            return self.call()
        calls = [
            self.changed({name: getattr(self, name)[i] for name in batched}).call()
            for i in range(size)
        ]
        return tuple(torch.stack(limits) for limits in zip(*calls, strict=True))
