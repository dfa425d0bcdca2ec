"""Special functions that keep their digits for any degrees of freedom.

They avoid the torch functions whose last bit depends on an entry's place in its tensor.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# B(2k) / (2k (2k - 1)), from DLMF 5.11.1. The next term is below 3e-16 where the series is used.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_SERIES_FROM = 15.0


def _odd_series(a: Tensor, coefficients: list[float]) -> Tensor:
    """The sum of coefficients[k] / a^(2k + 1)."""
    inverse = 1 / a
    total = torch.zeros_like(a)
    for coefficient in reversed(coefficients):
        total = total * inverse * inverse + coefficient
    return total * inverse


def lgamma_remainder(a: Tensor) -> Tensor:
    """lgamma(a) less Stirling's (a - 1/2) log a - a + log sqrt(2 pi)."""
    is_small = a < _SERIES_FROM
    small, large = torch.where(is_small, a, 1), torch.where(is_small, _SERIES_FROM, a)
    direct = small.lgamma() - (small - 0.5) * small.log() + small - LOG_SQRT_2PI
    return torch.where(is_small, direct, _odd_series(large, list(_STIRLING)))


def digamma_remainder(a: Tensor) -> Tensor:
    """digamma(a) - log a."""
    is_small = a < _SERIES_FROM
    small, large = torch.where(is_small, a, 1), torch.where(is_small, _SERIES_FROM, a)
    series = _odd_series(large, [(2 * k + 1) * c for k, c in enumerate(_STIRLING)])
    return torch.where(is_small, small.digamma() - small.log(), -(0.5 + series) / large)


def log_gamma_ratio(a: Tensor, k: Tensor | float) -> Tensor:
    """log(Gamma(a + k) / (Gamma(a) a^k)), which tends to 0 as a grows."""
    remainders = lgamma_remainder(a + k) - lgamma_remainder(a)
    return remainders + (a + k - 0.5) * torch.log1p(k / a) - k


def softplus(x: Tensor) -> Tensor:
    """log(1 + exp(x)). torch's own is cut off at 20."""
    negative = x < 0
    return torch.where(negative, 0, x) + torch.where(negative, x, -x).exp().log1p()


def log1mexp(x: Tensor) -> Tensor:
    """log(1 - exp(x)), for x <= 0."""
    near = x > -math.log(2)
    by_expm1 = (-torch.where(near, x, -1).expm1()).log()
    return torch.where(near, by_expm1, (-torch.where(near, -1, x).exp()).log1p())


def exprel(x: Tensor) -> Tensor:
    """(exp(x) - 1) / x, for x >= 0."""
    is_small = x < 1e-4
    large = torch.where(is_small, 1, x)
    return torch.where(is_small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), large.expm1() / large)
