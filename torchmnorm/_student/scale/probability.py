"""log P for Student's t: places each row's nodes over the scale, and sums them."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from torchmnorm._student import tuning
from torchmnorm._student.rows import take
from torchmnorm._student.scale.centre import find_centre
from torchmnorm._student.scale.integrand import Integrand, Nodes, join, log_total, total
from torchmnorm._student.scale.refinement import refine
from torchmnorm._student.scale.trapezoid import make_grid, step_for, trapezoid

_UNSETTLED = (
    "the integral over the scale of Student's t did not settle in {count} rows, so they are less "
    "accurate than documented; return_error=True gives their errors"
)


def _place_nodes(f: Integrand, tolerance: Tensor) -> tuple[Nodes, Tensor]:
    """The nodes, and the relative error of each row's rule."""
    log_tolerance = tolerance.log()
    step = step_for(0.5 * (f.df + f.bounded), log_tolerance)
    scaled = (~f.is_normal & (f.df > 0) & (f.bounded > 0)).nonzero()[:, 0]
    centre = find_centre(f, scaled, step, log_tolerance)
    plain = centre.mode.isnan()
    parts = [f.unit_nodes(plain.nonzero()[:, 0])] if plain.any() else []
    error = torch.where(plain, 0, 4 * tolerance)
    if plain.all():
        return parts[0], error

    grid = make_grid(centre, f.df, step, log_tolerance)
    window = trapezoid(f, grid, centre, (~plain).nonzero()[:, 0], log_tolerance)
    nodes, agreement = window.nodes, tuning.AGREEMENT.for_rows(f.bounded, f.normals.finest)
    if f.delta is not None:
        shifted = ((f.delta != 0).any(1) & ~plain).nonzero()[:, 0]
        nodes, seen = refine(f, grid, window, shifted, agreement)
        error = error + 2 * seen.nan_to_num(0, math.inf)
    error[window.unfinished] = math.inf
    return join([*parts, nodes]), error


def log_probability(f: Integrand) -> tuple[Tensor, Tensor]:
    """Each row's log P, and the bound on its error if the normals give theirs."""
    tolerance = tuning.RULE.for_rows(f.bounded, f.normals.finest / 10)
    nodes, error = _place_nodes(f, tolerance)
    log_p = log_total(nodes.log_weight + nodes.log_g, nodes.rows, f.n)
    if count := int((error > 1000 * tolerance * log_p.abs().clamp(min=1)).sum()):
        warnings.warn(_UNSETTLED.format(count=count), RuntimeWarning, stacklevel=2)
    if f.normals.wants_error:
        shares = (nodes.log_term - take(log_p.detach(), nodes.rows)).exp()
        error = error + total(torch.where(shares > 0, shares * nodes.error, 0), nodes.rows, f.n)

    # Where the nodes cover all of w, the error of its own integral is known. Taking it out keeps
    # P at or below 1, and makes it exact where G is constant.
    mass = total(nodes.log_weight.exp(), nodes.rows, f.n)
    log_p = log_p - torch.where((mass - 1).abs() < 3 * tolerance, mass, 1).log()
    return log_p - log_p.detach().clamp(min=0), error
