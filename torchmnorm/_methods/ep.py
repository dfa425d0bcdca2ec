"""Expectation propagation."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from torch import Tensor

from torchmnorm._inputs.arguments import read_flag
from torchmnorm._methods.base import BoxMethod, Options, Routing, Solver


@dataclasses.dataclass(frozen=True)
class EP(BoxMethod):
    """Expectation propagation: deterministic and smooth in every input, in any dimension.

    Its gradient is the derivative of its own value, so it suits line searches. It is an
    approximation, at its best on the rows of a likelihood and weak under high correlations;
    ``return_error`` tells which. It warns where it does not converge.

    Args:
        pairs: Add the correction from all pairs of components, which gains one to three digits.

    Example:
        >>> tm.pmnorm(None, 0.0, None, 0.1 + 0.9 * torch.eye(8), method=tm.EP())
        tensor(0.0141)
    """

    pairs: bool = True

    _name = "ep"

    def __post_init__(self) -> None:
        object.__setattr__(self, "pairs", read_flag("pairs", self.pairs))

    def _encode(self, m: int) -> Options:
        return [int(self.pairs)], 0.0, None

    @classmethod
    def _decode(cls, options: Sequence[int], rtol: float, points: Tensor | None) -> EP:
        return cls(pairs=bool(options[0]))

    def _routing(self, m: int, *, precise: bool, gradient: bool) -> Routing:
        # EP is exact for one component, and with the correction for two.
        return Routing(2, Solver.EP_WITH_PAIRS) if self.pairs else Routing(1, Solver.EP)

    def _is_exact(self, m: int) -> bool:
        return m <= 1 + self.pairs
