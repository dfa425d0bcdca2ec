"""A Gaussian copula over torch's own distributions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._inputs.layout import stack_columns
from torchmnorm._margins.families import Scores
from torchmnorm._margins.reading import read_margins
from torchmnorm._methods import BoxMethod
from torchmnorm._models.base import Model
from torchmnorm._models.normal import Normal
from torchmnorm._numerics.masks import guarded, may_hold
from torchmnorm._ops.special.normal import log_normal_pdf
from torchmnorm._structures import BoxRequest, Structure

# A count whose scores are this close, times their size, counts as a point. The midpoint rule then
# errs by about 1e-9, and the difference of the two scores would by not much less.
_NARROW = 1e-4
_DIAGONAL_TOLERANCE = 1e-4  # as for a matrix's asymmetry; half precision gets its own round-off


class Copula(Model):
    """`reader` has read the matrix, and goes on to the margins' parameters."""

    def __init__(
        self,
        reader: Reader,
        matrix: Structure,
        margins: tuple[Distribution, ...],
        method: BoxMethod,
    ) -> None:
        shapes = {f"margins[{i}]": d.batch_shape for i, d in enumerate(margins)}
        self._batch = broadcast_batches({"correlation": matrix.batch, **shapes})
        tolerance = max(_DIAGONAL_TOLERANCE, 4 * torch.finfo(reader.dtype).eps)
        self.reader, self.margins, self.method = reader, margins, method
        self.families, invalid = read_margins(reader, margins, matrix.checks)
        if reader.on_meta:
            # The first reading may have met that device late.
            matrix = matrix.settled(reader)
            self.families, invalid = read_margins(reader, margins, matrix.checks)
        variances = matrix.variances()
        unit = (variances - 1).abs() <= tolerance
        sound = unit.all(-1)
        self.matrix = matrix.divided_by(guarded(~unit, variances, 1).sqrt())
        self.checks.require(sound, "correlation must have 1 on its diagonal, and row {row} has not")
        self.scores = Normal(None, self.matrix)
        #: The bad rows, which hold harmless stand-ins.
        self.invalid = ~sound if invalid is None else invalid | ~sound

    @property
    def batch(self) -> tuple[int, ...]:
        return self._batch

    def check(self) -> None:
        self.scores.check()

    def _moment(self, name: str) -> Tensor:
        moments = [self.reader.tensor(name, getattr(d, name)).double() for d in self.margins]
        return stack_columns([self.reader.settle(moment) for moment in moments])

    def mean(self) -> Tensor:
        return self._moment("mean")

    def variances(self) -> Tensor:
        return self._moment("variance")

    def draw(
        self,
        reader: Reader,
        shape: Sequence[int],
        batch: Sequence[int],
        generator: torch.Generator | None = None,
    ) -> Tensor:
        z = self.scores.draw(reader, shape, batch, generator)
        pairs = zip(self.families, z.nan_to_num().unbind(-1), strict=True)
        x = stack_columns([family.quantile(score, reader.dtype) for family, score in pairs])
        return guarded(self.invalid[..., None] | z.isnan(), x, math.nan).detach()

    def _entries(self, value: Tensor) -> tuple[Scores, Tensor]:
        """Every entry's scores, and which entries are in their margins' supports."""
        columns, inside = [], []
        for i, (family, x) in enumerate(zip(self.families, value.unbind(-1), strict=True)):
            held = family.contains(x)
            if may_hold(~held):
                problem = f"value[..., {i}] is outside the support of margins[{i}] in row {{row}}"
                self.checks.require(held | x.isnan(), problem)
                x = torch.where(held, x, family.inner_point())
            columns.append(family.scores(x))
            inside.append(held)
        low, high, log_mass = (stack_columns([column[k] for column in columns]) for k in range(3))
        return Scores(low, high, log_mass), stack_columns(inside)

    def _marked(self, result: Tensor, broken: Tensor) -> Tensor:
        """`broken` marks the entries for which a margin's own code gave NaN."""
        bad = self.invalid
        if may_hold(broken):
            bad = bad | broken.any(-1)
            self.checks.require(~bad, "a margin's cdf or log_prob is NaN in row {row}")
        return guarded(bad, result, math.nan)

    def density(self, x: Tensor, *, log: bool, name: str = "x") -> Tensor:
        """That of the continuous entries, times the probability of the others given them."""
        (low, high, log_mass), inside = self._entries(x.double())
        present = ~x.isnan()
        broken = present & (high + log_mass.clamp(-1, 1)).isnan()
        impossible = present & (~inside | (log_mass == -math.inf))
        unused = ~present | impossible | broken
        low, high = guarded(unused, low, -math.inf), guarded(unused, high, math.inf)
        point = (high - low).detach() * low.detach().abs().clamp(min=1) < _NARROW
        request = BoxRequest(self.method, name=name)
        if may_hold(point):
            z = 0.5 * torch.where(point, low, 0) + 0.5 * torch.where(point, high, 0)
            limits = torch.where(point, z, low), torch.where(point, z, high)
            log_slopes = torch.where(point, log_mass - log_normal_pdf(z), 0)
            result = self.scores.censored(*limits, request) + log_slopes.sum(-1)
        else:
            result = self.scores.box(low, high, request)[0]
        if may_hold(impossible):
            result = torch.where(impossible.any(-1) & ~result.isnan(), -math.inf, result)
        return self._marked(result if log else result.exp(), broken)

    def box(
        self, lower: Tensor | None, upper: Tensor | None, request: BoxRequest
    ) -> tuple[Tensor, Any]:
        """For upper limits alone, where NaN sets none."""
        assert lower is None and upper is not None
        columns = []
        for family, x in zip(self.families, upper.double().unbind(-1), strict=True):
            x = x.floor() if family.discrete else x
            held = family.contains(x)
            if may_hold(~held):
                inner = family.inner_point()
                z = family.cdf_score(torch.where(held, x, inner))
                columns.append(torch.where(held, z, torch.where(x < inner, -math.inf, math.inf)))
            else:
                columns.append(family.cdf_score(x))
        scores = stack_columns(columns)
        broken = scores.isnan()
        value, error = self.scores.box(None, guarded(broken, scores, math.inf), request)
        return self._marked(value, broken), error
