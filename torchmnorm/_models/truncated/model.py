"""The truncated probability of a box: that of its overlap with the support, over the support's."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._methods import Method
from torchmnorm._models.normal import Model


def _within(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return torch.where(x <= lower, lower.double(), torch.where(x >= upper, upper.double(), x))


def log_share(
    model: Model,
    box: tuple[Tensor, Tensor],
    part: Sequence[Tensor | None],
    method: Method,
    *,
    complement: bool = False,
    name: str = "upper",
) -> Tensor:
    """The log of the share of the box's probability that lies in `part`, or outside it."""
    lower = torch.full_like(box[0], -math.inf) if part[0] is None else part[0]
    upper = torch.full_like(box[1], math.inf) if part[1] is None else part[1]
    is_reversed = lower > upper
    model.require(~is_reversed.any(-1), "lower is above upper in row {row}; are the two swapped?")
    lower, upper = _within(lower, *box), _within(upper, *box)
    lower = torch.where(is_reversed, math.nan, lower)
    if complement:
        log_p = _log_outside(model, box, (lower, upper), method)
    else:
        log_p = model.box(lower, upper, method, log=True, name=name)[0]
    return (log_p - model.box(*box, method, log=True)[0]).clamp(max=0)


def _log_outside(
    model: Model, box: tuple[Tensor, Tensor], part: tuple[Tensor, Tensor], method: Method
) -> Tensor:
    """The rest of the box is the disjoint boxes in which component j is the first to leave the
    part, downwards or upwards. Their sum keeps the digits that a difference would lose."""
    low, high, inner_low, inner_high, _ = torch.broadcast_tensors(
        *box, *part, part[0].new_empty((*model.batch, 1))
    )
    places = torch.arange(model.size, device=low.device)
    first = places.view(-1, *[1] * low.ndim)

    def pieces(before: Tensor, down: Tensor, up: Tensor, after: Tensor) -> Tensor:
        others = torch.where(places < first, before, after)
        return torch.cat([torch.where(places == first, side, others) for side in (down, up)])

    lower, upper = (
        pieces(inner_low, low, inner_high, low),
        pieces(inner_high, inner_low, high, high),
    )
    terms = model.box(lower, upper, method, log=True)[0].movedim(0, -1).contiguous()
    # Neither an empty sum nor a bad row may send NaN back through the sum.
    top = terms.detach().amax(-1)
    total = torch.where(top.isfinite()[..., None], terms, 0).logsumexp(-1)
    return torch.where(top.isfinite(), total, top)
