"""The default method. csrc/solvers/auto.h chooses for each row above the quadrature limit."""

from __future__ import annotations

import dataclasses

from torchmnorm._methods.base import BoxMethod, Routing, Solver
from torchmnorm._methods.ghk import GHK
from torchmnorm._runtime.limits import AUTO_QUADRATURE

_DRAWS = GHK()


@dataclasses.dataclass(frozen=True)
class Auto(BoxMethod):
    """Quadrature up to five bounded components; above, the cheapest that is accurate enough."""

    _name = "auto"

    def _routing(self, m: int, *, precise: bool, gradient: bool) -> Routing:
        if m <= AUTO_QUADRATURE:
            return Routing(AUTO_QUADRATURE, Solver.NO_SOLVER)
        draws = _DRAWS._routing(m, precise=precise, gradient=True)
        return draws._replace(quadrature_limit=AUTO_QUADRATURE, solver=Solver.AUTO)

    def _is_exact(self, m: int) -> bool:
        return m <= AUTO_QUADRATURE
