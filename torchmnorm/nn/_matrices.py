"""Learnable dense matrices."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import read_integer
from torchmnorm._runtime.limits import MAX_DIMENSION
from torchmnorm.nn._parametrisation import learnable_matrix


class Correlation(torch.nn.Module):
    """A learnable correlation matrix ``(m, m)``, which starts as the identity.

    Example:
        >>> tm.nn.Correlation(2)().detach()
        tensor([[1., 0.],
                [0., 1.]])
    """

    def __init__(
        self, m: int, *, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.m = m = read_integer("m", m, 1, MAX_DIMENSION)
        size = m * (m - 1) // 2
        self.below_diagonal = torch.nn.Parameter(torch.zeros(size, device=device, dtype=dtype))

    def reset_parameters(self) -> None:
        """Go back to the identity."""
        for parameter in self.parameters():
            torch.nn.init.zeros_(parameter)

    def forward(self) -> Tensor:
        """The matrix."""
        return learnable_matrix(self.below_diagonal, None, self.m)

    def extra_repr(self) -> str:
        return f"m={self.m}"


class Covariance(Correlation):
    """A learnable covariance matrix ``(m, m)``, which starts as the identity.

    Example:
        >>> tm.dmnorm(torch.zeros(3), None, tm.nn.Covariance(3)(), log=True).detach()
        tensor(-2.7568)
    """

    def __init__(
        self, m: int, *, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(m, device=device, dtype=dtype)
        self.log_sd = torch.nn.Parameter(torch.zeros(self.m, device=device, dtype=dtype))

    def forward(self) -> Tensor:
        """The matrix."""
        return learnable_matrix(self.below_diagonal, self.log_sd, self.m)
