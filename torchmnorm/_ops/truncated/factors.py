"""Draws within a box, for components that are independent given a few factors.

The factors come from a Metropolis-Hastings chain with independent proposals. If W is the largest
importance weight over their mean, T steps leave it within exp(-T / W) of its target in total
variation. W is estimated from all of a row's proposals.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmnorm._ops.special.normal import log_cdf, log_quantile

_TAIL_DF = 10  # of the proposal, whose tails must be heavier than the target's
_FOLDS = 12.0  # T / W at the end
_LEAST_STEPS, _MOST_STEPS = 40, 20_000


def independent_draws(lower: Tensor, upper: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """One for each entry of `mean`, by inversion in the nearer tail."""
    sd = torch.where(variance > 0, variance, 1).sqrt()
    low, high = (lower - mean) / sd, (upper - mean) / sd
    flip = low > -high
    ends = log_cdf(torch.where(flip, -high, low)), log_cdf(torch.where(flip, -low, high))
    u = torch.rand_like(mean).clamp(min=2.0**-54)
    z = log_quantile(torch.logaddexp(ends[0] + (-u).log1p(), ends[1] + u.log()))
    return mean + torch.where(variance > 0, sd * torch.where(flip, -z, z), 0)


def factor_draws(
    log_likelihood: Callable[[Tensor], Tensor], mean: Tensor, covariance: Tensor, count: int
) -> Tensor:
    """`(count, ..., k)`, each the end of its own chain. The moments are about the posterior's."""
    values, vectors = torch.linalg.eigh(covariance.nan_to_num(0))
    root, k = vectors * values.abs().clamp(1e-14, 1).sqrt()[..., None, :], mean.shape[-1]
    z = mean.expand(count, *mean.shape)
    weight = z.new_full(z.shape[:-1], -math.inf)
    top = total = mean.new_full(mean.shape[:-1], -math.inf)
    for step in range(1, _MOST_STEPS):
        noise = torch.randn((*z.shape[:-1], k + _TAIL_DF), dtype=z.dtype, device=z.device)
        t = noise[..., :k] / noise[..., k:].square().mean(-1, keepdim=True).sqrt()
        new = mean + (root @ t[..., None])[..., 0]
        log_proposal = -0.5 * (_TAIL_DF + k) * (t.square().sum(-1) / _TAIL_DF).log1p()
        found = log_likelihood(new) - 0.5 * new.square().sum(-1) - log_proposal
        moves = torch.rand_like(found).log() + weight < found
        z, weight = torch.where(moves[..., None], new, z), torch.where(moves, found, weight)
        top, total = top.maximum(found.amax(0)), total.logaddexp(found.logsumexp(0))
        mixed = (total - top).exp() / count > _FOLDS
        if step >= _LEAST_STEPS and (mixed | mean.isnan().any(-1)).all():
            return z
    raise RuntimeError(
        f"the chain of the factors has not mixed in {_MOST_STEPS} steps. Up to 4096 components, "
        "the matrix's dense() takes the exact sampler"
    )
