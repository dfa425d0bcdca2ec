"""The trapezoid rule over t = log S, centred and sized row by row.

Given X = x, S^2 has a gamma law of shape a = (df + m) / 2. Without delta the integrand is therefore
a mixture of shifted log-gamma densities, whatever the box and the matrix, and by Poisson's
summation formula a step h has a relative error of at most 2 |Gamma(a + i pi / h)| / Gamma(a).

The left tail falls only as exp(df t). The steps lengthen there, by the map

    t(v) = mode + v - length * stretch * (exp(-v / length) - 1).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._student import tuning
from torchmnorm._student.rows import take
from torchmnorm._student.scale.centre import Centre
from torchmnorm._student.scale.integrand import Integrand, Nodes, join, largest


def step_for(shape: Tensor, log_tolerance: Tensor) -> Tensor:
    """Solves the bound above for h, by Stirling's formula and one step from its two asymptotes."""
    digits = 1 - log_tolerance
    guess = (2 * digits).sqrt() * shape.sqrt() + 0.5 * digits
    ratio = guess / shape
    frequency = (digits + 0.5 * (shape - 0.5) * (ratio * ratio).log1p()) / ratio.atan()
    return math.pi / frequency


class Grid(NamedTuple):
    """Each row's map t(v), and its step in v."""

    mode: Tensor
    step: Tensor
    length: Tensor
    stretch: Tensor
    floor: Tensor

    def nodes(self, f: Integrand, rows: Tensor, place: Tensor) -> Nodes:
        """The terms at v = place * step."""
        mode, step, length, stretch, floor = (take(field, rows) for field in self)
        # In place, since new memory costs more than this arithmetic.
        v = place * step
        growth = (v / length).neg_().expm1_().mul_(stretch)
        log_step = (growth + stretch).add_(1).mul_(step).log_()
        return f.nodes(rows, v.sub_(growth.mul_(length)).add_(mode), log_step, floor)


def make_grid(centre: Centre, df: Tensor, step: Tensor, log_tolerance: Tensor) -> Grid:
    # From `tail` on, whatever detail G still has weighs less than exp((df + 1) (t - tail)).
    linear_below = (centre.leftmost + centre.log_reach).clamp(min=0)
    tail = centre.leftmost - (0.5 * df + linear_below) / (df + 1)
    length = (tuning.STRETCH_SHARE * -log_tolerance / (df + 1)).clamp(min=tuning.SHORTEST_STRETCH)
    stretch = ((tail - centre.mode) / length - tuning.STRETCH_DELAY).exp()
    floor = centre.leftmost - linear_below + 2 * log_tolerance + df.clamp(max=1).log()
    # A finer step would be lost in rounding, and log P is so large there that it needs none.
    step = torch.maximum(step / (1 + stretch), 1e-9 * centre.mode.abs())
    return Grid(centre.mode, step, length, stretch, floor.clamp(min=-740))


def _first_window(grid: Grid, centre: Centre, log_tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """The first and last place at which a log-gamma density of this power is not negligible."""
    drop = 2 * (-log_tolerance - 2) / centre.power
    root = (2 * drop).sqrt()
    right = 0.5 * (drop + root).log1p() + centre.rightmost - centre.mode
    left = 0.5 * (drop - (-root).expm1()) + centre.mode - centre.leftmost
    size = grid.length * grid.stretch
    v = torch.minimum(left / (1 + grid.stretch), grid.length * (left / size).log1p())
    for _ in range(2):  # Newton's method for t(-v) = mode - left
        growth = (v / grid.length).expm1()
        v = v - (v + size * growth - left) / (1 + grid.stretch * (1 + growth))
    first, last = ((x / grid.step).nan_to_num(1).round().clamp(1, 4096).long() for x in (v, right))
    return -first, last


def runs(counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For runs of these lengths laid end to end: each entry's run, its place in that run, and the
    position of each run's last entry."""
    run, ends = torch.repeat_interleave(counts), counts.cumsum(0)
    return run, torch.arange(len(run), device=run.device).sub_(take(ends - counts, run)), ends - 1


class Window(NamedTuple):
    nodes: Nodes
    first: Tensor  # each row's outermost places
    last: Tensor
    unfinished: Tensor  # the rows whose terms had not become small


def trapezoid(
    f: Integrand, grid: Grid, centre: Centre, rows: Tensor, log_tolerance: Tensor
) -> Window:
    """Takes a first window of nodes, and extends each end until what lies beyond is negligible."""
    ends = torch.stack(_first_window(grid, centre, log_tolerance))
    counts = (ends[1] - ends[0] + 1)[rows]
    run, within, last = runs(counts)
    owners = rows.index_select(0, run)
    parts = [grid.nodes(f, owners, within.add_(take(ends[0], owners)))]
    terms = parts[0].log_term
    peak = largest(terms, owners, f.n)

    # From here on the two ends of a row go their own ways.
    side = torch.arange(2, device=rows.device).repeat_interleave(len(rows))
    rows, outermost = rows.repeat(2), torch.cat([last - counts + 1, last])
    edge, inner = terms[outermost], terms[outermost + 1 - 2 * side]
    for extension in range(tuning.MAX_EXTENSIONS + 1):
        fall = (inner - edge).clamp(min=1e-300)
        # The rest is taken as a geometric series.
        excess = edge - fall.expm1().log() - peak[rows] - log_tolerance[rows]
        going = (excess > 0).nonzero()[:, 0]
        rows, side, edge = rows[going], side[going], edge[going]
        if len(rows) == 0 or extension == tuning.MAX_EXTENSIONS:
            break
        counts = (excess / fall)[going].ceil().clamp(1, 2 ** (extension + 2)).long()
        run, within, last = runs(counts)
        direction = 2 * side - 1
        places = ends[side, rows][run] + direction[run] * (within + 1)
        ends[side, rows] = places[last]
        parts.append(grid.nodes(f, rows[run], places))
        terms = parts[-1].log_term
        peak = torch.maximum(peak, largest(terms, rows[run], f.n))
        edge, inner = terms[last], torch.where(counts > 1, terms[last - 1], edge)
    return Window(join(parts), ends[0], ends[1], rows)
