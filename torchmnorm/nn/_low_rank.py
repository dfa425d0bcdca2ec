"""Learnable matrices of low rank plus diagonal."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import read_integer
from torchmnorm._runtime.limits import MAX_DIMENSION
from torchmnorm._structures.low_rank import MAX_LOW_RANK_DIMENSION, LowRank
from torchmnorm.nn._parametrisation import rounding_margin

# The typical length of a row of new loadings. By hand: the correlations start within a few
# hundredths of 0, where the gradient, which is proportional to the loadings, would vanish.
_FIRST_LENGTH = 0.2
# The floor under the diagonal is no higher than this, which only half precision would ask for.
_LARGEST_FLOOR = 1 / 16


class LowRankCorrelation(torch.nn.Module):
    """A learnable correlation matrix of low rank plus diagonal, which starts near the identity.

    Component i is ``loadings[i] @ z + e[i]`` for standard normal z and e, scaled to variance 1.
    The first loadings are small and random, since their gradient is 0 where all of them are.

    Args:
        m: The number of components.
        rank: The number of factors.

    Example:
        >>> matrix = tm.nn.LowRankCorrelation(100, 4)()
        >>> matrix.cov_factor.shape, matrix.cov_diag.shape
        (torch.Size([100, 4]), torch.Size([100]))
    """

    def __init__(
        self,
        m: int,
        rank: int,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.m = read_integer("m", m, 1, MAX_LOW_RANK_DIMENSION)
        self.rank = read_integer("rank", rank, 1, MAX_DIMENSION)
        loadings = torch.empty(self.m, self.rank, device=device, dtype=dtype)
        self.loadings = torch.nn.Parameter(loadings)
        LowRankCorrelation.reset_parameters(self)

    def reset_parameters(self) -> None:
        """Draw new small loadings."""
        torch.nn.init.normal_(self.loadings, std=_FIRST_LENGTH / math.sqrt(self.rank))

    def _factor_and_diagonal(self) -> tuple[Tensor, Tensor]:
        """Those of the correlation matrix, in at least float32."""
        dtype = self.loadings.dtype
        # A longer row would leave a diagonal that rounding could wipe out.
        longest = math.sqrt(1 / min(rounding_margin(self.m, dtype), _LARGEST_FLOOR) - 1)
        loadings = self.loadings.to(torch.promote_types(dtype, torch.float32))
        # Without this the squares could overflow.
        loadings = loadings / (loadings.detach().abs().amax(1, keepdim=True) / longest).clamp(min=1)
        squares = loadings.square().sum(1)
        too_long = squares > longest**2
        shortening = torch.where(too_long, squares / longest**2, 1).rsqrt()
        diagonal = 1 / (1 + torch.where(too_long, longest**2, squares))
        return loadings * (shortening * diagonal.sqrt())[:, None], diagonal

    def forward(self) -> LowRank:
        """The matrix."""
        factor, diagonal = self._factor_and_diagonal()
        return LowRank(factor.to(self.loadings.dtype), diagonal.to(self.loadings.dtype))

    def extra_repr(self) -> str:
        return f"m={self.m}, rank={self.rank}"


class LowRankCovariance(LowRankCorrelation):
    """A learnable covariance matrix of low rank plus diagonal, which starts near the identity.

    Args:
        m: The number of components.
        rank: The number of factors.

    Example:
        >>> round(tm.nn.LowRankCovariance(3, 1)().dense().trace().item(), 4)
        3.0
    """

    def __init__(
        self,
        m: int,
        rank: int,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(m, rank, device=device, dtype=dtype)
        self.log_sd = torch.nn.Parameter(torch.zeros(self.m, device=device, dtype=dtype))

    def reset_parameters(self) -> None:
        """Draw new small loadings, and go back to variances of 1."""
        super().reset_parameters()
        torch.nn.init.zeros_(self.log_sd)

    def forward(self) -> LowRank:
        """The matrix."""
        factor, diagonal = self._factor_and_diagonal()
        dtype = self.loadings.dtype
        # The variances must neither overflow nor vanish in the module's dtype.
        limits = torch.finfo(dtype)
        bounds = 0.5 * math.log(limits.tiny), 0.5 * math.log(limits.max / 2)
        sd = self.log_sd.to(factor.dtype).clamp(*bounds).exp()
        diagonal = (diagonal * sd.square()).clamp(min=limits.tiny)
        return LowRank((factor * sd[:, None]).to(dtype), diagonal.to(dtype))
