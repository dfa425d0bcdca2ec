"""Polytopes whose probabilities are known."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor


def all_pairs(m: int) -> Tensor:
    """The rows of x[j] - x[i], for i < j."""
    i, j = torch.triu_indices(m, m, 1)
    each = torch.eye(m, dtype=torch.float64)
    return each[j] - each[i]


def ordered_table(rows: int, columns: int) -> tuple[Tensor, float]:
    """The steps down and across a table, and by the hook formula the log of the chance that all
    are positive for exchangeable entries."""
    each = torch.eye(rows * columns, dtype=torch.float64).view(rows, columns, -1)
    linear = torch.cat([each.diff(dim=axis).flatten(0, 1) for axis in (0, 1)])
    return linear, -sum(math.log(i + j + 1) for i in range(rows) for j in range(columns))


def log_polygon(
    upper: Tensor, mean: Tensor, sigma: Tensor, linear: Tensor, *, complement: bool = False
) -> Tensor:
    """log P(A X <= upper) in the plane, by an integral over the angle about the mean. The mean
    must lie inside, and the rows must be the polygon's sides, anticlockwise."""
    normals, distances = linear @ torch.linalg.cholesky(sigma), upper - linear @ mean
    pairs = torch.stack([normals, normals.roll(-1, 0)], 1)
    corners = torch.linalg.solve(pairs, torch.stack([distances, distances.roll(-1)], 1))
    ends = torch.atan2(corners[:, 1], corners[:, 0])
    widths = (ends - ends.roll(1)) % (2 * math.pi)
    nodes, weights = (torch.tensor(x) for x in np.polynomial.legendre.leggauss(40))
    angles = ends[:, None] - widths[:, None] * (nodes + 1) / 2
    radii = distances[:, None] / (normals[:, :1] * angles.cos() + normals[:, 1:] * angles.sin())
    outside = widths @ (-0.5 * radii**2).exp() @ weights / (4 * math.pi)
    return outside.log() if complement else (-outside).log1p()
