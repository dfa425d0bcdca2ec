"""The density of a normal on its support, with SciPy's rules for the rank and for lying on it.

Let P project on the null space as it is now, and M be the inverse of sigma + s P. As sigma moves at
a constant rank, its null space is the range of W = s M P. So on the support the distance is x' M x,
and the log pseudo-determinant is log|sigma + s P| - rank(P) log s + log|W'W| - log|P W|, with the
last two taken within the range of P. That has every derivative, even at repeated eigenvalues.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmnorm._models.normal import Normal
from torchmnorm._numerics.masks import finite_part, guarded_exp, with_nan
from torchmnorm._numerics.special import LOG_SQRT_2PI
from torchmnorm._ops.linalg.products import apply_matrix
from torchmnorm._runtime.rows import TRUSTED, symmetric
from torchmnorm._structures.dense import Dense

# SciPy's: an eigenvalue below the first, times the largest, is 0. A point is on the support within
# the second, times the largest eigenvalue.
_NULL, _OFF_SUPPORT = 1e6 * 2.0**-52, 1e9 * 2.0**-52


def density_on_support(normal: Normal, x: Tensor, *, log: bool, name: str = "x") -> Tensor:
    dense, checks = normal.without_margins("allow_singular").matrix.dense(), normal.checks
    invalid = dense.mapped(lambda matrices, _: matrices.detach()).square_root()[1].isnan()
    identity = torch.eye(dense.size, dtype=torch.float64, device=invalid.device)
    sigma = torch.where(invalid[..., None, None], identity, symmetric(dense.matrices.double()))
    values, vectors = torch.linalg.eigh(sigma.detach())
    largest = values[..., -1]
    rounding = 0 if dense.bits == TRUSTED else 2.0**-dense.bits * math.sqrt(dense.size)
    is_null = values <= max(_NULL, rounding) * largest[..., None]
    null = symmetric((vectors * is_null[..., None, :]) @ vectors.mT)
    scale = torch.where(largest > 0, largest, 1)
    filled = sigma + scale[..., None, None] * null

    normal.check_loc()
    loc = normal.full_loc()
    checks.require(~x.isnan().any(-1), name + " is NaN in row {row}")
    deviation, bad = finite_part(torch.where(x.isinf(), 0, x) - loc, checks)
    residual = apply_matrix(null, deviation.detach())
    value = Dense(filled, TRUSTED, checks).density(deviation - residual, None, log=True, name=name)
    moved = scale[..., None, None] * torch.linalg.solve(filled, null)
    first, second = (torch.logdet(a.mT @ moved + identity - null) for a in (moved, null))
    value = value + is_null.sum(-1) * (LOG_SQRT_2PI + 0.5 * scale.log()) - 0.5 * (first - second)

    # Rounding moves a point off the support, and turns the support by up to this angle.
    angle = rounding * largest / torch.where(is_null, math.inf, values).amin(-1)
    size = (deviation.detach().abs() + loc.detach().abs()).norm(dim=-1)
    slack = 4 * torch.finfo(x.dtype).eps * size + angle * deviation.detach().norm(dim=-1)
    outside = residual.norm(dim=-1) > _OFF_SUPPORT * largest + slack
    value = torch.where(outside | x.isinf().any(-1), -math.inf, value)
    value = with_nan(value if log else guarded_exp(value, checks), bad, axes=1, result_axes=0)
    return torch.where(invalid, math.nan, value)
