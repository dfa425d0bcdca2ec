"""The normal vectors behind some rows of an operator, and their way into and out of it.

A matrix of any structure travels as one tensor `(k, m, columns)`, so that the operators need one
schema: a dense one as it is, and a low-rank one as its factor with the diagonal as a last column.
"""

from __future__ import annotations

import dataclasses
import functools
import math

from torch import Tensor

from torchmnorm._inputs.checks import Checks
from torchmnorm._methods import BoxMethod
from torchmnorm._models.normal import Model
from torchmnorm._ops.linalg import low_rank
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures import Dense, Structure
from torchmnorm._structures.low_rank import Factored

_UNCHECKED = Checks(validate=False)  # a node's row number would mean nothing to the caller


def take(tensor: Tensor, rows: Tensor) -> Tensor:
    """Those rows of a tensor, or the one row that they all share."""
    return tensor if len(tensor) == 1 else tensor.index_select(0, rows)


def pack(matrix: Structure) -> tuple[Tensor, bool, int]:
    """The tensor, whether it is of low rank, and the bits of mantissa that a dense one came in."""
    if isinstance(matrix, Factored):
        return low_rank.pack(matrix.factor, matrix.diag), True, TRUSTED
    dense = matrix.dense()
    return dense.matrices, False, dense.bits


@dataclasses.dataclass(frozen=True)
class Normals:
    """Centred normal vectors, one for each row or one for all, and what is asked of their boxes."""

    packed: Tensor
    low_rank: bool
    bits: int
    method: BoxMethod
    complement: bool = False
    wants_error: bool = False
    finest: float = math.inf  # the relative error that the method is asked to stay below
    checks: Checks = _UNCHECKED

    @property
    def size(self) -> int:
        return self.packed.shape[1]

    @property
    def matrix(self) -> Structure:
        if self.low_rank:
            return Factored(*low_rank.unpack(self.packed), self.checks)
        return Dense(self.packed, self.bits, self.checks)

    @functools.cached_property
    def sd(self) -> Tensor:
        """A variance that rounding has left below 0 counts as 0. The kernels judge the matrix."""
        return self.matrix.variances().detach().clamp(min=0).sqrt()

    def take(self, rows: Tensor) -> Normals:
        if len(self.packed) == 1:
            return self
        return dataclasses.replace(self, packed=take(self.packed, rows))

    def log_box(
        self,
        lower: Tensor | None,
        upper: Tensor | None,
        mean: Tensor | None,
        *,
        error: bool = False,
        name: str = "upper",
    ) -> tuple[Tensor, Tensor]:
        """log P or log(1 - P), and its error bound, which is 0 unless asked for."""
        value, bound = Model(mean, self.matrix).box(
            lower, upper, self.method, log=True, complement=self.complement, error=error, name=name
        )
        return value, bound if error else value.new_zeros(())
