"""The probability of each level of the components that a box leaves unbounded, given the box.

    P(X_j in level l | X in box) = P(X in box, X_j in level l) / P(X in box)

Under "auto", a kernel finds all of a row's ratios together. Another method takes each one as
written, and so do all derivatives. The errors of the two boxes' gradients do not cancel, and count
in proportion to the ratio. So a likely half-line is differentiated as 1 less the other half.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmnorm._ops.box.arguments import KINDS, drawn_size
from torchmnorm._ops.box.probability import BoxProbability
from torchmnorm._runtime import sobol
from torchmnorm._runtime.limits import MAX_DIMENSION
from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Operator,
    Outputs,
    doubles,
    is_plain,
    operator,
)
from torchmnorm._runtime.report import Fault, Report
from torchmnorm._runtime.rows import Merged, contiguous, eigenvalue_tolerance, matrix_index
from torchmnorm._runtime.transforms import vjp

# The entries of the largest tensor in one piece of the ratios: 16 MB.
_PIECE_ENTRIES = 2**21
IMPOSSIBLE = "the known labels have probability 0 in row {row}, so nothing follows from them"

Piece = tuple[slice, slice]  # some rows, and some of their components


@dataclasses.dataclass(eq=False, repr=False)
class LevelOperator(Operator):
    """Gives `(n, m, levels)`, with 0 for a bounded component. A subclass gives `by_kernel`.

    `lower`, `upper` and `mean` have every row. A row of `edges` holds levels + 1 increasing numbers
    for each component in turn.
    """

    lower: Tensor
    upper: Tensor
    mean: Tensor
    edges: Tensor
    sigma: Tensor
    index: Tensor | None
    method: str
    options: Sequence[int]
    rtol: float
    points: Tensor | None
    bits: int
    validate: bool
    names: str

    kind: ClassVar[int]
    differentiable = ("lower", "upper", "mean", "edges", "sigma")

    def by_kernel(self, result: Tensor) -> None:
        raise NotImplementedError

    def levels(self) -> int:
        return self.edges.shape[1] // self.lower.shape[1] - 1

    def _log_box(self, lower: Tensor, upper: Tensor, mean: Tensor, index: Any) -> Tensor:
        method = self.method, self.options, self.rtol, self.points
        matrices, wishes = (self.sigma, index, self.kind, self.bits), (True, False, self.validate)
        return BoxProbability(*matrices, *method, *wishes, self.names, lower, upper, mean).call()[0]

    def _ratios(
        self, piece: Piece, wanted: Tensor | None = None, known: Tensor | None = None
    ) -> Tensor:
        """A bad row, and an entry that is not `wanted`, gives 0 and passes no gradient on. `known`
        is the result, if there is one yet."""
        rows, components = piece
        lower, upper, mean = self.lower[rows], self.upper[rows], self.mean[rows]
        (n, m), device, own_rows = lower.shape, lower.device, self
        edges = self.edges if self.edges.shape[0] == 1 else self.edges[rows]
        edges = edges.unflatten(1, (m, self.levels() + 1))[:, components]
        if self.sigma.shape[0] != 1:
            matrices = matrix_index(self.sigma, self.index, self.lower.shape[0])[rows]
            own_rows = dataclasses.replace(self, sigma=self.sigma[matrices])
        log_known = own_rows._log_box(lower, upper, mean, index=None)

        unknown = (lower == -math.inf) & (upper == math.inf) & log_known.isfinite()[:, None]
        asked = unknown[:, components, None] & (edges[..., :-1] != edges[..., 1:])
        if wanted is not None:
            asked = asked & wanted[piece]
        low, high, flipped = edges[..., :-1], edges[..., 1:], torch.zeros_like(asked)
        if known is not None and self.method == "auto":
            is_top = high == math.inf
            flipped = asked & (known[piece] > 0.5) & (is_top != (low == -math.inf))
            low, high = (
                torch.where(flipped, torch.where(is_top, -math.inf, high), low),
                torch.where(flipped, torch.where(is_top, low, math.inf), high),
            )
        places = torch.arange(m, device=device)
        own, boxes = places[components, None, None] == places, asked.shape[1] * asked.shape[2]

        def joint(limits: Tensor, edge: Tensor, unbounded: float) -> Tensor:
            """One box for each level of each component. One that is not asked for costs nothing."""
            each = torch.where(own, edge[..., None], limits[:, None, None])
            return torch.where(asked[..., None], each, unbounded).flatten(0, 2)

        limits = joint(lower, low, -math.inf), joint(upper, high, math.inf)
        means = mean[:, None].expand(n, boxes, m).flatten(0, 1)
        index = torch.arange(n, device=device)[:, None].expand(n, boxes).flatten()
        log_joint = own_rows._log_box(*limits, means, None if own_rows is self else index)
        log_ratios = log_joint.view(asked.shape) - log_known[:, None, None]
        ratios = torch.where(asked, log_ratios, -math.inf).exp()
        return torch.where(flipped, 1 - ratios, ratios)

    def _pieces(self, *, matrix_per_box: bool = False) -> Iterator[list[Piece]]:
        """For each range of rows, pieces that fit in memory. A compiled graph takes all at once."""
        n, m = self.lower.shape
        if m > MAX_DIMENSION:
            raise ValueError(
                f"derivatives of predictions take at most {MAX_DIMENSION} components, and there "
                f"are {m}; predict under torch.no_grad()"
            )
        if torch.compiler.is_compiling() or not isinstance(n, int) or n == 0 or self.lower.is_meta:
            yield [(slice(None), slice(None))]
            return
        entries = self.levels() * m * (self.sigma.shape[2] if matrix_per_box else 1)
        width, height = max(1, _PIECE_ENTRIES // entries), max(1, _PIECE_ENTRIES // (entries * m))
        for i in range(0, n, height):
            yield [(slice(i, i + height), slice(j, j + width)) for j in range(0, m, width)]

    def _linearised(
        self, names: Sequence[str], piece: Piece, known: Tensor, wanted: Tensor | None = None
    ) -> tuple[Tensor, Callable[..., Any]]:
        """Some ratios, and their pullback to the named arguments."""
        inputs = {name: getattr(self, name).double() for name in names}
        return vjp(lambda moved: self.changed(moved)._ratios(piece, wanted, known), inputs)

    def allocate(self) -> Outputs:
        return (doubles(self.sigma, *self.lower.shape, self.levels()),)

    def compute(self, outputs: Outputs) -> None:
        (result,) = outputs
        if self.method == "auto":
            return self.by_kernel(result)
        # All rows at once, so that an error names the right one.
        bad = ~self._log_box(self.lower, self.upper, self.mean, self.index).isfinite()
        if self.validate and bad.any():
            raise ValueError(IMPOSSIBLE.format(row=int(bad.nonzero()[0])))
        for piece in (piece for band in self._pieces() for piece in band):
            result[piece] = self._ratios(piece).clamp(max=1)
        result[bad] = math.nan

    def announce(self, report: Report) -> None:
        first = report.first_fault(validate=self.validate)
        if first is not None and first[1] == Fault.EMPTY_BOX:
            raise ValueError(IMPOSSIBLE.format(row=first[0]))
        report.raise_fault(self.arguments())
        report.warn(rtol=self.rtol)

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        (cotangent,) = cotangents
        # An entry of weight 0 is left out, unless the gradient is differentiated in that weight.
        wanted = cotangent != 0 if is_plain(cotangent) and not cotangent.requires_grad else None
        totals: dict[str, Any] = dict.fromkeys(needed, 0)
        for piece in (piece for band in self._pieces() for piece in band):
            (found,) = self._linearised(needed, piece, saved[0], wanted)[1](cotangent[piece])
            totals = {name: total + found[name] for name, total in totals.items()}
        return totals

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        def tangent(piece: Piece) -> Tensor:
            ratios, pullback = self._linearised(list(tangents), piece, outputs[0])
            # A pullback is linear, and its own pullback takes tangents forward.
            return vjp(pullback, torch.zeros_like(ratios))[1]((tangents,))[0]

        bands = self._pieces(matrix_per_box="sigma" in tangents)
        return [torch.cat([torch.cat([tangent(piece) for piece in band], 1) for band in bands])]

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        merged = Merged(self.arguments(), size, batched, separate=self.fields[:3])
        return (merged.split_rows(self.changed(merged.changes).call()[0]),)


@operator("predict")
class DenseLevels(LevelOperator):
    kind = KINDS["DENSE"]

    def by_kernel(self, result: Tensor) -> None:
        m = self.lower.shape[1]
        boxes = self.lower, self.upper, self.mean, self.sigma, contiguous(self.index)
        options = eigenvalue_tolerance(self.bits, m), self.edges, sobol.directions(m, 0)
        self.run("predict", *boxes, *options, self.rtol, result)


@operator("low_rank_predict")
class LowRankLevels(LevelOperator):
    kind = KINDS["LOW_RANK"]

    def by_kernel(self, result: Tensor) -> None:
        """The kernel answers one level of all a row's components from the factors' posterior."""
        n, m = self.lower.shape
        boxes = self.lower, self.upper, self.mean, self.sigma, contiguous(self.index)
        edges, found = self.edges.unflatten(1, (m, -1)), doubles(result, n, m)
        points = sobol.directions(drawn_size(self.sigma.shape[2]), 0)
        for k in range(self.levels()):
            self.run(
                "low_rank_query",
                n,
                edges[..., k],
                edges[..., k + 1],
                *boxes,
                points,
                self.rtol,
                found,
            )
            result[..., k] = found
