"""What a call does about a bad row: it raises, or gives NaN there."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchmnorm._runtime.checks import require


class Checks(NamedTuple):
    """Whether a bad row raises, and what the caller knows the mean and the matrix as."""

    validate: bool
    mean: str = "mean"
    matrix: str = "sigma"

    def names(self, point: str = "x") -> str:
        """What the caller knows the arguments as, in one string for an operator to carry."""
        return f"{point} {self.mean} {self.matrix}"

    def require(self, holds: Tensor, message: str) -> None:
        """Raises ValueError unless `holds` in every row. "{row}" stands for the first bad one."""
        if self.validate:
            require(holds, message)
