"""Checks and refines the trapezoid rule for rows with delta, where its step has no bound.

A large delta makes G(s) steep, and with a singular matrix G has kinks or jumps. So:

1. The midpoints are added. A row whose two sums agree is done.
2. Any other is cut into panels with Clenshaw and Curtis's rule on 17 points. A panel is bisected
   while the rule on every second point disagrees. Its ends are nodes, so no jump goes unseen.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchmnorm._student import tuning
from torchmnorm._student.scale.integrand import Integrand, Nodes, join, log_total, total
from torchmnorm._student.scale.trapezoid import Grid, Window, runs

_POINTS = 17
_PANEL_STEPS = 4  # a first panel's width, in steps of the trapezoid rule


def _weights(points: np.ndarray) -> np.ndarray:
    """Those of the interpolating rule on [0, 1], over which Legendre's polynomials average 0."""
    polynomials = np.polynomial.legendre.legvander(2 * points - 1, len(points) - 1)
    return np.linalg.solve(polynomials.T, np.eye(len(points))[0])


@functools.cache
def _panel_rule() -> np.ndarray:
    """The points, their log weights, and the share of each weight that the coarse rule lacks."""
    points = 0.5 - 0.5 * np.cos(np.linspace(0, math.pi, _POINTS))
    fine, coarse = _weights(points), np.zeros(_POINTS)
    coarse[::2] = _weights(points[::2])
    return np.stack([points, np.log(fine), 1 - coarse / fine])


def _panels(
    f: Integrand, grid: Grid, window: Window, chosen: Tensor, tolerance: Tensor
) -> tuple[Nodes, Tensor]:
    points, log_weights, lacking = torch.from_numpy(_panel_rule())

    def evaluate(rows: Tensor, start: Tensor, width: Tensor) -> Nodes:
        places = (start[:, None] + width[:, None] * points).flatten()
        nodes = grid.nodes(f, rows.repeat_interleave(_POINTS), places)
        return nodes.scaled((width.log()[:, None] + log_weights).flatten())

    # The mode stays a node, for it may be the only one at which G is not 0.
    first = (window.first[chosen] - 1).div(_PANEL_STEPS, rounding_mode="floor")
    run, within, _ = runs(window.last[chosen].div(_PANEL_STEPS, rounding_mode="floor") + 1 - first)
    rows, start = chosen[run], _PANEL_STEPS * (first[run] + within).double()
    width = torch.full_like(start, _PANEL_STEPS)
    nodes = evaluate(rows, start, width)
    for bisection in range(tuning.MAX_BISECTIONS + 1):
        terms = nodes.log_term
        shares = (terms - log_total(terms, nodes.rows, f.n)[nodes.rows]).exp()
        errors = (shares.view(-1, _POINTS) * lacking).cumsum(1)[:, -1].abs()
        error, count = total(errors, rows, f.n), torch.bincount(rows, minlength=f.n)
        going = (error > tolerance) & (count < tuning.MAX_PANELS)
        splits = going[rows] & (errors > (tolerance / count)[rows])
        if not splits.any() or bisection == tuning.MAX_BISECTIONS:
            break
        half = 0.5 * width[splits]
        new = rows[splits].repeat(2), torch.cat([start[splits], start[splits] + half])
        nodes = join(
            [nodes.only(~splits.repeat_interleave(_POINTS)), evaluate(*new, half.repeat(2))]
        )
        rows, start = torch.cat([rows[~splits], new[0]]), torch.cat([start[~splits], new[1]])
        width = torch.cat([width[~splits], half, half])
    # Until the two rules agree, their difference gives only the order of the error.
    return nodes, torch.where(error > tolerance, 10 * error, error)


def refine(
    f: Integrand, grid: Grid, window: Window, rows: Tensor, tolerance: Tensor
) -> tuple[Nodes, Tensor]:
    """The window's nodes with those of `rows` refined, and the relative error seen in each row."""
    run, within, _ = runs((window.last - window.first + 2)[rows])
    midpoints = grid.nodes(f, rows[run], (window.first[rows][run] + within).double() - 0.5)
    one, other = (log_total(nodes.log_term, nodes.rows, f.n) for nodes in (window.nodes, midpoints))
    chosen = torch.zeros_like(one, dtype=torch.bool).index_fill(0, rows, 1)
    error = torch.where(chosen, (0.5 * (one - other)).abs(), 0)
    nodes = join([window.nodes, midpoints])
    nodes = nodes.scaled(-math.log(2) * chosen[nodes.rows].double())

    tolerance = torch.maximum(tolerance, 1e-13 * torch.maximum(one, other).abs())
    rough = error > tolerance
    if not rough.any():
        return nodes, error
    panels, panel_error = _panels(f, grid, window, rough.nonzero()[:, 0], tolerance)
    return join([nodes.only(~rough[nodes.rows]), panels]), torch.where(rough, panel_error, error)
