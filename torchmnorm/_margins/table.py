"""All the margins of a copula: a list of them, or one whose last batch axis is the components."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.layout import columns, stack_columns
from torchmnorm._margins.reading import read_margins

Margins = tuple[Distribution, ...] | Distribution


class Table:
    def __init__(self, reader: Reader, margins: Margins, size: int, checks: Checks) -> None:
        self.margins, self.size = margins, size
        self.families, self.invalid = read_margins(reader, margins, checks)
        self.keep: Sequence[int] | None = None
        if isinstance(margins, tuple):
            self.shapes = {f"margins[{i}]": d.batch_shape for i, d in enumerate(margins)}
        else:
            self.shapes = {"margins": margins.batch_shape[:-1]}

    def only(self, keep: Sequence[int]) -> Table:
        table = copy.copy(self)
        table.keep = keep
        return table

    def _spread(self, x: Tensor) -> Tensor:
        """With NaN for the components that are left out."""
        if self.keep is None:
            return x
        blank = x.new_full((*x.shape[:-1], self.size), math.nan)
        return blank.index_copy(-1, torch.tensor(self.keep, device=x.device), x)

    def _kept(self, x: Tensor) -> Tensor:
        x = x.expand(*x.shape[:-1], self.size)
        return x if self.keep is None else columns(x, self.keep)

    def each(self, function: Callable[..., Sequence[Tensor]], *rows: Tensor) -> list[Tensor]:
        """`function(family, *entries)` for every component. It must take NaN."""
        if not isinstance(self.margins, tuple):
            found = function(self.families[0], *(self._spread(x) for x in rows))
            return [self._kept(x) for x in found]
        families = self.families if self.keep is None else [self.families[i] for i in self.keep]
        results = [
            function(*each) for each in zip(families, *(x.unbind(-1) for x in rows), strict=True)
        ]
        return [stack_columns(part) for part in zip(*results, strict=True)]

    def moment(self, reader: Reader, name: str) -> Tensor:
        def of(d: Any) -> Tensor:
            if isinstance(d, torch.distributions.Categorical):  # torch's own are NaN
                levels = torch.arange(d.probs.shape[-1], device=d.probs.device)
                mean = (d.probs * levels).sum(-1, keepdim=True)
                value = (d.probs * (levels if name == "mean" else (levels - mean) ** 2)).sum(-1)
            else:
                value = getattr(d, name)
            return reader.settle(reader.tensor(name, value).double())

        if isinstance(self.margins, tuple):
            return stack_columns([of(self.margins[i]) for i in self.keep or range(self.size)])
        return self._kept(of(self.margins))
