"""The default method. csrc/solvers/auto.h chooses for each row above the quadrature limit."""

from __future__ import annotations

import dataclasses

from torchmnorm._methods.base import BoxMethod, BoxRequest, Curvature, Routing, Solver
from torchmnorm._methods.ghk import GHK
from torchmnorm._runtime.limits import AUTO_QUADRATURE

_DRAWS = GHK()


@dataclasses.dataclass(frozen=True)
class Auto(BoxMethod):
    """Quadrature up to five bounded components; above, the cheapest that is accurate enough."""

    _name = "auto"

    def _value_routing(self, m: int, request: BoxRequest) -> Routing:
        if m <= AUTO_QUADRATURE:
            return Routing(AUTO_QUADRATURE, Solver.NONE)
        draws = _DRAWS._gradient_routing(m, request)
        return draws._replace(quadrature_limit=AUTO_QUADRATURE, solver=Solver.AUTO)

    def _curvature(self, m: int) -> Curvature:
        return Curvature.CLOSED_FORM if m <= AUTO_QUADRATURE else Curvature.DIFFERENCES
