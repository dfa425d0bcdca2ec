"""What a method is: it routes rows to the kernel's solvers, and says how it is differentiated."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchmnorm._runtime.report import DEFAULT_NAMES


class BoxRequest(NamedTuple):
    """What a caller wants of a box probability, whatever the method."""

    bits: int  # of the mantissa that sigma came in, or TRUSTED
    log: bool
    validate: bool
    error: bool = False
    precise: bool = False  # more care, for results that go into differences
    complement: bool = False
    names: str = DEFAULT_NAMES


# These three mirror their namesakes in csrc/api.h.
class Solver(enum.IntEnum):
    NONE = 0
    GHK = 1
    EP = 2
    EP_WITH_PAIRS = 3
    AUTO = 4


class ClosedFormRows(enum.IntEnum):
    NONE = 0  # and no doubt is raised
    NOISY = 1
    ALL = 2
    WARN = 3  # none, but a noisy row raises a doubt


class Routing(NamedTuple):
    quadrature_limit: int  # rows with more bounded components go to the solver
    solver: Solver
    closed_form: ClosedFormRows = ClosedFormRows.NONE
    draws: int = 0  # 0: by dimension
    max_draws: int = 0
    rtol: float = 0.0
    ordering: int = 0
    tilt: bool = False
    points: Tensor | None = None


class Curvature(enum.Enum):
    """Where second derivatives come from."""

    CLOSED_FORM = enum.auto()  # the paper's formulas, differentiated
    SMOOTH_GHK = enum.auto()  # the unordered, untilted estimate, written in torch operators
    DIFFERENCES = enum.auto()  # central differences of the kernel's gradient


# A method's options in the types that an operator takes: integers, a tolerance and points.
Options = tuple[Sequence[int], float, Tensor | None]


class BoxMethod:
    """The base of the methods. An operator carries one as its name and its `Options`."""

    _name: ClassVar[str]

    def _encode(self, m: int) -> Options:
        """Raises if the options do not suit m components."""
        return [], 0.0, None

    @classmethod
    def _decode(cls, options: Sequence[int], rtol: float, points: Tensor | None) -> BoxMethod:
        return cls()

    def _value_routing(self, m: int, request: BoxRequest) -> Routing:
        raise NotImplementedError

    def _gradient_routing(self, m: int, request: BoxRequest) -> Routing:
        return self._value_routing(m, request)

    def _curvature(self, m: int) -> Curvature:
        return Curvature.CLOSED_FORM

    def _for_faces(self) -> BoxMethod:
        """The method for the probabilities inside the closed form of a derivative."""
        return self
