"""The default method. csrc/solvers/auto.h chooses for each row above the quadrature limit."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from torch import Tensor

from torchmnorm._methods.base import BoxMethod, Options, Routing, Solver, read_rtol
from torchmnorm._methods.ghk import GHK
from torchmnorm._runtime.limits import AUTO_QUADRATURE, MAX_QUADRATURE

_DRAWS = GHK()
_LEAST_RTOL = 1e-12
# Below this tolerance, quadrature in six dimensions costs less than draws, which often miss it.
_LEAST_DRAWN_RTOL = 3e-5
# Second derivatives take the accuracy table in place of a tolerance above its least allowance.
_LOOSEST_FOR_CURVATURE = 2e-3


def is_loose(name: str, rtol: float) -> bool:
    """Whether an operator's method is an `Auto` that is too rough for second derivatives."""
    return rtol > _LOOSEST_FOR_CURVATURE and name.startswith(Auto._name)


@dataclasses.dataclass(frozen=True)
class Auto(BoxMethod):
    """The default method, which gives each row the cheapest rule that is accurate enough.

    ``method="auto"`` stands for ``Auto()``.

    Args:
        rtol: The error in log P that you accept, from 1e-12 to 1. A small one is also the relative
            error of P. A row that cannot meet it warns. ``None`` asks for the manual's accuracy
            table, and for no more digits than the result's dtype holds.

    Example:
        >>> sigma = 0.5 + 0.5 * torch.eye(9)
        >>> round(tm.pmnorm(None, 0.0, None, sigma, method=tm.Auto(rtol=0.01)).item(), 2)  # 1 / 10
        0.1
    """

    rtol: float | None = None

    _name = "auto"

    def __post_init__(self) -> None:
        if self.rtol is None:
            return
        object.__setattr__(self, "rtol", read_rtol(self.rtol))
        if not _LEAST_RTOL <= self.rtol <= 1:
            raise ValueError(f"rtol must be from {_LEAST_RTOL} to 1, and is {self.rtol}")

    def _encode(self, m: int) -> Options:
        return [], self.rtol or 0.0, None

    @classmethod
    def _decode(cls, options: Sequence[int], rtol: float, points: Tensor | None) -> Auto:
        return cls(rtol or None)

    def _routing(self, m: int, *, precise: bool, gradient: bool) -> Routing:
        rtol = self.rtol or 0.0
        if m <= AUTO_QUADRATURE:
            return Routing(AUTO_QUADRATURE, Solver.NO_SOLVER, rtol=rtol)
        draws = _DRAWS._routing(m, precise=precise, gradient=True)
        limit = MAX_QUADRATURE if 0 < rtol < _LEAST_DRAWN_RTOL else AUTO_QUADRATURE
        return draws._replace(quadrature_limit=limit, solver=Solver.AUTO, rtol=rtol)

    def _is_exact(self, m: int) -> bool:
        return m <= AUTO_QUADRATURE
