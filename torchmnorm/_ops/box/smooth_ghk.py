"""The unordered, untilted GHK estimate in torch operators.

That estimate is a smooth function of its inputs, so its pathwise derivatives of every order can be
exactly its own. The kernel gives the first; this gives the rest.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.box.kernel import method_of, request_of
from torchmnorm._ops.linalg.matrices import square_root
from torchmnorm._ops.special.normal import log_cdf, log_quantile
from torchmnorm._runtime.operator import Arguments
from torchmnorm._runtime.rows import TRUSTED, by_row, symmetric
from torchmnorm._runtime.sobol import points
from torchmnorm._runtime.transforms import grad

_FAR = 1e100  # stands in for an infinite limit


def _uniforms(a: Arguments, m: int) -> Tensor:
    if a.points is not None:
        return a.points.clamp(2.0**-53, 1 - 2.0**-53)
    method: Any = method_of(a)
    draws = method._value_routing(m, request_of(a)).draws
    return torch.as_tensor(points(draws, m, method.seed), device=a.sigma.device)


def _log_estimate(lower: Tensor, upper: Tensor, mean: Tensor, sigma: Tensor, u: Tensor) -> Tensor:
    # The kernel drops unbounded components; putting them last has the same effect.
    order = (lower.isinf() & upper.isinf()).long().argsort(dim=1, stable=True)
    low, high = (
        torch.where(limit.isinf(), limit.sign() * _FAR, limit - mean).gather(1, order)
        for limit in (lower, upper)
    )
    sigma = symmetric(sigma).gather(1, order[:, :, None].expand_as(sigma))
    sigma = sigma.gather(2, order[:, None, :].expand_as(sigma))
    factor = square_root(sigma, TRUSTED, True, "upper mean sigma")[0]
    shifts = mean.new_zeros(*mean.shape, len(u))
    log_weight = shifts[:, 0]
    for i in range(mean.shape[1]):
        a, b = ((side[:, i, None] - shifts[:, i]) / factor[:, i, i, None] for side in (low, high))
        mirrored = a > -b
        near, far = torch.where(mirrored, -a, b), torch.where(mirrored, -b, a)
        log_near = log_cdf(near.clamp(max=40))
        ratio = torch.where(far < -1e50, 0, (log_cdf(far.clamp(min=-1e50)) - log_near).exp())
        log_weight = log_weight + log_near + torch.log1p(-ratio)
        if i + 1 < mean.shape[1]:
            share = torch.where(mirrored, 1 - u[:, i], u[:, i])
            log_below = log_near + (ratio + share * (1 - ratio)).log()
            left = log_below < -math.log(2)
            y = log_quantile(torch.where(left, log_below, (-log_below.expm1()).log()))
            shifts = shifts + factor[:, :, i, None] * torch.where(left == mirrored, -y, y)[:, None]
    return log_weight.logsumexp(1) - math.log(len(u))


def smooth_ghk_gradients(a: Arguments) -> dict[str, Tensor]:
    n, m = a.weight.shape[0], a.sigma.shape[-1]
    sigma = by_row(a.sigma.double(), a.index).expand(n, m, m)
    rows = [
        (sigma.new_full((1, m), value) if tensor is None else tensor.double()).expand(n, m)
        for tensor, value in ((a.lower, -math.inf), (a.upper, math.inf), (a.mean, 0.0))
    ]
    uniforms = _uniforms(a, m)

    def total(*inputs: Tensor) -> Tensor:
        log_p = _log_estimate(*inputs, u=uniforms)  # type: ignore[misc]
        return (log_p if a.log else log_p.exp()).sum()

    gradients = grad(total, (0, 1, 2, 3))(*rows, sigma)
    return dict(zip(("lower", "upper", "mean", "sigma"), gradients, strict=True))
