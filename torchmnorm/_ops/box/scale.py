"""Student's t as a sum of normal probabilities over the nodes that the kernel has chosen.

csrc/student/integrand.h has the formula. Second and higher derivatives come from here.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmnorm._numerics.special import lgamma_remainder
from torchmnorm._ops.box.differences import every_row
from torchmnorm._runtime.rows import by_row, matrix_index

if TYPE_CHECKING:
    from torchmnorm._ops.box.probability import BoxProbability

_NARROW = 1e-3  # kNarrow in csrc/student/tuning.h


def origin_for(lower: Tensor, upper: Tensor, mean: Tensor) -> Tensor:
    """The point to scale each interval about: the mean, or a narrow one's own lower limit, which
    keeps the digits of its width."""
    narrow = ((upper - lower).abs() <= _NARROW * (lower - mean).abs()) & lower.isfinite()
    return torch.where(narrow, lower.detach(), mean)


def scaled_limit(limit: Tensor, factor: Tensor) -> Tensor:
    """The product, in which an infinite limit passes no NaN to the factor's gradient."""
    finite = limit.isfinite()
    return torch.where(finite, torch.where(finite, limit, 0) * factor, limit)


def _nodes(box: BoxProbability) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's log P, its nodes `(n, most, 3)`, and how many it has: none if it is not scaled."""
    n, quiet = box.count_rows(), dataclasses.replace(box, log=True, validate=False, warn=False)
    log_p, counts = box.sigma.new_empty(n), box.sigma.new_zeros(n, dtype=torch.int64)
    for _ in range(2):  # the first pass counts them
        nodes = box.sigma.new_zeros(n, max(1, int(counts.max())), 3)
        quiet.kernel(quiet.plan(), n, log_p, None, None, None, False, *[None] * 6, nodes, counts)
    return log_p, nodes, counts


def _log_weights(t: Tensor, df: Tensor) -> Tensor:
    """Of the density of log S."""
    y = 2 * t
    excess = torch.where(y.abs() < 1e-4, y * y * (0.5 + y * (1 / 6 + y / 24)), y.expm1() - y)
    return 0.5 * (df / math.pi).log() - lgamma_remainder(0.5 * df) - 0.5 * df * excess


def log_mixture(box: BoxProbability) -> Tensor:
    assert box.df is not None
    known, nodes, counts = _nodes(box)
    (n, most, _), scaled = nodes.shape, counts[:, None] > 0
    used = torch.arange(most, device=nodes.device) < counts[:, None].clamp(min=1)
    df = torch.where(scaled, box.df, 1)
    # The nodes follow the width of the density: see csrc/student/driver.cpp.
    log_shrink = 0.5 * (df.detach().log1p() - df.log1p())
    t, log_step = nodes[..., 0] * log_shrink.exp(), nodes[..., 2] + log_shrink
    log_weight = torch.where(scaled, _log_weights(t, df) + log_step, 0).masked_fill(
        ~used, -math.inf
    )

    lower, upper, mean = every_row(box)
    origin, scale = origin_for(lower, upper, mean), t.clamp(nodes[..., 1]).exp()[..., None]
    lower, upper, mean = lower - origin, upper - origin, mean - origin
    if not box.log:
        # P = 0 has a one-sided gradient at a flat box, which log P = -inf would lose.
        sd = by_row(box.unpacked().variances().detach(), box.index).clamp(min=0).sqrt()
        upper = upper + torch.where(lower == upper, 1e-60 * sd, 0)
    mean = mean[:, None] * scale + (0 if box.delta is None else box.delta[:, None])
    normal = dataclasses.replace(
        box,
        lower=scaled_limit(lower[:, None], scale)[used],
        upper=scaled_limit(upper[:, None], scale)[used],
        mean=mean[used],
        index=matrix_index(box.sigma, box.index, n)[used.nonzero()[:, 0]],
        delta=None,
        df=None,
        log=True,
        error=False,
        validate=False,
    )
    terms = log_weight + torch.zeros_like(t).masked_scatter(used, normal.call()[0])
    empty = known == -math.inf
    log_sum, log_mass = terms.masked_fill(empty[:, None], 0).logsumexp(1), log_weight.logsumexp(1)
    # Where the nodes cover the whole density, the kernel has divided by their mass.
    covers = (log_sum - log_mass - known).abs() <= (log_sum - known).abs()
    log_p = torch.where(empty, known, log_sum - torch.where(covers, log_mass, 0))
    return log_p * torch.where(known.isnan(), math.nan, 1)
