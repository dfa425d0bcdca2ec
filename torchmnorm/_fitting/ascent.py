"""BFGS for a log-likelihood that may jump a little, and that does not exist everywhere.

Where a row crosses between two methods, log P jumps by more than the last steps gain. So a step is
judged by its slope, as in Hager and Zhang's approximate Wolfe conditions, and the value only vetoes
a clear loss. torch's line search does neither that, nor step back from an invalid point.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_JUMP = 0.02  # of the log-likelihood: a dozen rows that cross at once
_FLATTER = 0.7  # a step must bring the slope below this share of what it was
_TRIALS = 40  # enough to shorten a step by 1e-24
_PATIENCE = 8  # steps that may gain nothing


class Point(NamedTuple):
    x: Tensor
    value: float
    gradient: Tensor
    rows: Tensor  # the terms of the value


#: Gives None where the function does not exist.
Evaluate = Callable[[Tensor], Point | None]


def line_search(evaluate: Evaluate, start: Point, direction: Tensor, eps: float) -> Point | None:
    """A point with a flatter slope, or else the farthest that was rising, or None."""
    first = float(start.gradient @ direction)
    floor = start.value - _JUMP - 16 * eps * abs(start.value)
    low, low_slope, high, step, best = 0.0, first, math.inf, 1.0, None
    for _ in range(_TRIALS):
        point, share = evaluate(start.x + step * direction), 0.25
        if point is None or point.value < floor:
            high = step
        elif abs(slope := float(point.gradient @ direction)) <= _FLATTER * first:
            return point
        elif slope > 0:
            low, low_slope, best = step, slope, point
        else:
            high, share = step, min(max(low_slope / (low_slope - slope), 0.1), 0.9)
        if high - low < 0.2 * low:
            break
        step = 4 * step if high == math.inf else low + share * (high - low)
    return best


def climb(
    evaluate: Evaluate, point: Point, inverse: Tensor | None, goal: float, eps: float
) -> Iterator[tuple[Point, float]]:
    """Each new point, with its estimated distance from the top in standard errors, until that is
    below the `goal` or nothing more is gained. `inverse` is a guess at the inverse information."""
    least, highest, idle = math.inf, point.value, 0
    while idle < _PATIENCE and point.gradient.any():
        slope = point.gradient
        direction = slope / slope.norm() if inverse is None else inverse @ slope
        found = line_search(evaluate, point, direction, eps)
        if found is None:
            return
        s, y, point = found.x - point.x, slope - found.gradient, found
        if (bend := s @ y) > 0:
            if inverse is None:
                inverse = torch.diag_embed(torch.full_like(s, float(bend / (y @ y))))
            image = inverse @ y
            half = torch.outer(s, (0.5 + 0.5 * (y @ image) / bend) * s - image) / bend
            inverse = inverse + half + half.T
        slope = point.gradient
        distance = math.inf if inverse is None else abs(float(slope @ inverse @ slope)) ** 0.5
        yield point, distance
        if distance < goal:
            return
        idle = 0 if distance < 0.9 * least or point.value > highest + 1e-4 else idle + 1
        least, highest = min(least, distance), max(highest, point.value)
