"""A copula's correlations by expectation and maximisation, from the limits of a table's scores."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torchmnorm._methods import EP
from torchmnorm._ops.box.probability import BoxProbability
from torchmnorm._ops.special.normal import log_cdf, log_quantile
from torchmnorm._structures import BoxRequest
from torchmnorm._structures.dense import Dense

_STEPS = 500
_LONGER = 1.7  # steps fall short by the share of missing information, and converge up to 2
_SETTLED = 0.1  # of a step, in the standard errors of a small correlation


def _scaled(moments: Tensor) -> Tensor:
    """One more row, of independent scores, keeps the matrix definite."""
    moments = 0.5 * (moments + moments.T) + torch.eye(len(moments), device=moments.device)
    sd = moments.diagonal().sqrt()
    return (moments / torch.outer(sd, sd)).fill_diagonal_(1)


def estimate_correlation(lower: Tensor, upper: Tensor) -> Tensor:
    """For `(n, m)` limits. The second moments given the data come from the gradient G of the
    log-likelihood, as n S + 2 S G S."""
    n, request = len(lower), BoxRequest(EP(), warn=False)
    middles = log_quantile((0.5 * (log_cdf(lower).exp() + log_cdf(upper).exp())).log())
    sigma = _scaled(middles.T @ middles)
    for _ in range(_STEPS):
        # The values would cost nearly as much again.
        box = BoxProbability(*Dense.unpack(sigma[None])._box_fields(request), lower, upper, None)
        slopes: Any = box.vjp((), [lower.new_ones(n)], ["sigma"])
        step = _scaled(n * sigma + 2 * sigma @ slopes["sigma"][0] @ sigma) - sigma
        if step.abs().max() < _SETTLED / n**0.5:
            return sigma + step
        is_safe = torch.linalg.cholesky_ex(sigma + 2 * _LONGER * step)[1] == 0
        sigma = sigma + (_LONGER if is_safe else 1) * step
    advice = "Drop any column that the others almost determine"
    warnings.warn(
        f"the correlations have not settled in {_STEPS} steps. {advice}", RuntimeWarning, 3
    )
    return sigma
