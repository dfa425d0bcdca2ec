"""The Hessian of a box probability times a direction, by central differences of its gradient.

H t = (g(x + h t) - g(x - h t)) / 2h + O(h^2). The kernel integrates the two rows of each pair in
the same way, with the same method, order and draws, so that their difference is smooth. That costs
two gradients, where the closed form needs about m^4 integrals.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmnorm._ops.box.doubts import warn_of_depth
from torchmnorm._runtime.checks import warn_of_rows
from torchmnorm._runtime.operator import Direction, Gradients
from torchmnorm._runtime.rows import by_row, sum_like, symmetric

if TYPE_CHECKING:
    from torchmnorm._ops.box.probability import BoxProbability

# The step, in conditional sds. It balances the truncation error, h^2, against the 1e-11 to which
# gradients are smooth.
_STEP = 2e-4
# The gradients of dependent constraints are sums of draws, which jump as they pass a corner.
_COARSE_STEP = 0.08
# In a tail the gradient and its round-off grow with the root of -log P, and its slope in the mean
# does not. So from this depth a shift's step grows too, up to a tenth of an sd.
_SHALLOW, _MOST_GROWTH = 400.0, 500.0
# Below this log P even such a step was measured to be off by some percent.
_DEEPEST = -1e10
_TOO_DEEP = (
    "log P is below -1e10 in row {row}, where its second derivatives may be far off. Its gradient "
    "is right, so take first-order steps until the box is nearer"
)
# Where a component's sd is so many times that given the others, the round-off of a moved matrix
# swamps the step in a deep tail.
_STIFF = 1e3
_ABSENT = {"lower": -math.inf, "upper": math.inf, "mean": 0.0}


def every_row(box: BoxProbability) -> list[Tensor]:
    """The limits and the mean, as `(n, m)` in float64."""
    shape = box.count_rows(), box.sigma.shape[1]
    given = ((getattr(box, name), fill) for name, fill in _ABSENT.items())
    return [box.sigma.new_full(shape, fill) if x is None else x.expand(shape) for x, fill in given]


def moves_sigma(box: BoxProbability, direction: Direction) -> Tensor:
    """For each row, or for all at once."""
    if "sigma" not in direction:
        return box.sigma.new_zeros(1, dtype=torch.bool)
    return by_row(direction["sigma"].flatten(1).any(1), box.index)


def _step_sizes(box: BoxProbability, x: Direction, t: Direction, log_p: Tensor) -> Tensor:
    """For each row, the power of two that moves it by about _STEP."""
    inverse_sd, strain = (by_row(v, box.index) for v in box.unpacked().sensitivity(t["sigma"]))
    if box.is_written_out:
        sd = by_row(box.unpacked().variances(), box.index).sqrt()
        warn_of_depth(log_p.where(((inverse_sd * sd > _STIFF) & (strain > 0)).any(1), 0))
    growth = (log_p.nan_to_num(0, 0, 0) / -_SHALLOW).clamp(min=1).sqrt().clamp(max=_MOST_GROWTH)
    width = x["upper"] - x["lower"]
    shift = (t["lower"].abs() + t["upper"].abs() + t["mean"].abs()) * (inverse_sd / growth[:, None])
    stretch = torch.where(width > 0, (t["upper"] - t["lower"]).abs() / width, 0)
    reach = torch.maximum(torch.maximum(shift, stretch), strain).amax(1)
    if (dependent := box.unpacked().dependent()) is not None:
        reach = torch.where(by_row(dependent, box.index), reach * _STEP / _COARSE_STEP, reach)
    return torch.where(reach > 0, (_STEP / reach).log2().round().exp2(), 1)


def _pairs(box: BoxProbability, direction: Direction, log_p: Tensor) -> tuple[Direction, Tensor]:
    """Each row moved forwards and backwards, one after the other, and its step."""
    x = dict(zip(_ABSENT, every_row(box), strict=True)) | {"sigma": box.sigma}
    t = {name: direction.get(name, torch.zeros_like(x[name])) for name in x}
    if box.is_written_out:
        x["sigma"], t["sigma"] = symmetric(x["sigma"]), symmetric(t["sigma"])
    flat = x["lower"] == x["upper"]
    for name in ("lower", "upper"):
        # The tangent of an infinite limit may be NaN, and log P has no slope at a flat box.
        t[name] = torch.where(x[name].isinf() | (flat & box.log), 0, t[name])
    step = _step_sizes(box, x, t, log_p)[:, None]
    # P's derivatives at a flat box are those of a thin one, whose limits must not cross.
    opening = 2 * step * (t["lower"].abs() + t["upper"].abs())
    x["upper"] = torch.where(flat, x["upper"] + opening, x["upper"])
    changes = {name: t[name] * step for name in _ABSENT}
    x["sigma"] = by_row(x["sigma"], box.index)
    changes["sigma"] = by_row(t["sigma"], box.index) * step[..., None]
    moved = {k: torch.stack([x[k] + h, x[k] - h], 1).flatten(0, 1) for k, h in changes.items()}
    return moved, step[:, 0]


@torch.no_grad()
def curvature(
    box: BoxProbability, weight: Tensor, known: Any, direction: Direction, wanted: list[str]
) -> Gradients:
    """The Hessian of `sum(weight * value)` times the direction, in the shapes of the `wanted`."""
    log_p = known if box.log and known is not None else torch.zeros_like(weight)
    warn_of_rows((log_p < _DEEPEST) & (log_p > -math.inf), _TOO_DEEP)
    moved, step = _pairs(box, direction, log_p)
    outputs: Any = [torch.empty_like(moved[x]) if x in wanted else None for x in box.differentiable]
    weights = torch.stack([weight, -weight], 1) * (0.5 / step[:, None])
    pairs = dataclasses.replace(box.changed(moved), index=None, validate=False)
    plan = pairs.plan(box.precise, gradient=True)
    pairs.kernel(plan, 2 * len(step), None, None, weights.flatten(), None, True, *outputs)
    found = {}
    for name in wanted:
        both = outputs[box.differentiable.index(name)]
        terms = both[0::2] + both[1::2]
        if name == "sigma" and box.index is not None:
            found[name] = torch.zeros_like(box.sigma).index_add_(0, box.index, terms)
        else:
            found[name] = sum_like(terms, getattr(box, name))
    return found
