"""Quadrature alone."""

from __future__ import annotations

import dataclasses

from torchmnorm._methods.base import BoxMethod, Routing, Solver
from torchmnorm._runtime.limits import MAX_QUADRATURE


@dataclasses.dataclass(frozen=True)
class Gassmann(BoxMethod):
    """Deterministic quadrature, for rows with at most 6 bounded components.

    Example:
        >>> tm.pmnorm(None, 0.0, None, 0.5 + 0.5 * torch.eye(6), method=tm.Gassmann())  # 1 / 7
        tensor(0.1429)
    """

    _name = "gassmann"

    def _routing(self, m: int, *, precise: bool, gradient: bool) -> Routing:
        return Routing(MAX_QUADRATURE, Solver.NO_SOLVER)
