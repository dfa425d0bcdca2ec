"""Covariance matrices given by their inverses."""

from __future__ import annotations

from torch import Tensor

from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures.dense import Dense
from torchmnorm._structures.square import SquareForm


class Precision(SquareForm):
    def _as_written(self) -> Dense:
        """The inverses themselves, which must be valid covariances too."""
        return Dense(self.matrices, self.bits, self.checks)

    def check(self) -> None:
        self._as_written().check()
        self.dense()

    def dense(self) -> Dense:
        return Dense(self._as_written().precision(), TRUSTED, self.checks)

    def precision(self) -> Tensor:
        return self.matrices.double()
