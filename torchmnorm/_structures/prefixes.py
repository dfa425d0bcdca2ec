"""One-step-ahead terms of any model, from one row for each prefix of its components."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._runtime.limits import MAX_DIMENSION
from torchmnorm._runtime.pieces import renumbered


class Prefixes:
    """Prefix t lies at t on a new first axis, and holds the components up to t."""

    def __init__(self, batch: Sequence[int], *vectors: Tensor) -> None:
        m = vectors[0].shape[-1]
        if m > MAX_DIMENSION:
            raise ValueError(
                f"one-step-ahead terms take at most {MAX_DIMENSION} components, and there are {m}. "
                "Longer rows need a normal with a Markov covariance, and no second derivatives"
            )
        self.batch = broadcast_batches(dict(enumerate([batch, *(v.shape[:-1] for v in vectors)])))
        places = torch.arange(m, device=vectors[0].device)
        last = places.view(m, *[1] * (len(self.batch) + 1))
        self.held, self.is_last = places <= last, places == last

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """An error for a prefix names the row that it is a prefix of."""
        try:
            return function(*arguments)
        except ValueError as error:
            raise renumbered(error, lambda row: row % max(1, math.prod(self.batch))) from None

    def limits(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        return torch.where(self.held, lower, -math.inf), torch.where(self.held, upper, math.inf)

    def terms(self, totals: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """From the prefixes' log-likelihoods. A bad row, whose last is NaN, has no terms."""
        totals = totals.movedim(0, -1)
        terms = totals.diff(prepend=torch.zeros_like(totals[..., :1]))
        is_missing = (lower == -math.inf) & (upper == math.inf) & terms.isfinite()
        return torch.where(totals[..., -1:].isnan(), math.nan, torch.where(is_missing, 0, terms))
