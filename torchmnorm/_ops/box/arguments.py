"""What the operators on boxes share: a packed matrix of any kind, and a method."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor
from typing_extensions import Self

from torchmnorm._methods import SINGLE, BoxMethod, decode, is_loose
from torchmnorm._runtime import sobol
from torchmnorm._runtime.derivatives import RowOperator
from torchmnorm._runtime.extension import enum_members
from torchmnorm._runtime.limits import AUTO_QUADRATURE
from torchmnorm._runtime.report import Report
from torchmnorm._runtime.rows import eigenvalue_tolerance

KINDS = enum_members("Kind")
# The columns of a probability's second output.
ERROR, RULE, DOUBTFUL = range(3)
# A structure's solver may leave a row of up to this many components to the dense rules' draws.
_MOST_DECLINED = 256


class Form(Protocol):
    """What operators ask of the structure behind a packed matrix."""

    is_written_out: ClassVar[bool]

    @classmethod
    def unpack(cls, packed: Tensor) -> Form: ...
    @classmethod
    def points_size(cls, m: int, columns: int) -> int: ...
    def variances(self) -> Tensor: ...
    def written_out(self) -> Tensor: ...
    def dependent(self) -> Tensor | None: ...
    def sensitivity(self, tangent: Tensor) -> tuple[Tensor, Tensor]: ...


#: Each structure with a kernel of its own enters itself here, under its kind.
FORMS: dict[int, type[Form]] = {}


def drawn_size(columns: int) -> int:
    """The size of a dense problem whose points have the axes that a structure's draws need."""
    return max(columns + 3, AUTO_QUADRATURE + 1)


class Plan(NamedTuple):
    """How the kernels are to solve a call."""

    arguments: tuple[Any, ...]  # theirs, from `kind` to `points`
    as_values: bool  # whether each row takes the rule that its value takes
    max_draws: int


@functools.lru_cache(maxsize=256)
def _cached_plan(name: str, options: tuple[int, ...], rtol: float, *problem: Any) -> Plan:
    return _plan(decode(name, options, rtol, None), *problem)


def _plan(
    method: BoxMethod,
    shape: Sequence[int],
    kind: int,
    bits: int,
    single: bool,
    precise: bool,
    gradient: bool,
) -> Plan:
    form, (m, columns) = FORMS[kind], shape
    size = max(form.points_size(m, columns), min(m, _MOST_DECLINED))
    routing = method._routing(size, precise=precise, gradient=gradient)._replace(single=int(single))
    limit = method._routing(size, precise=precise, gradient=False).quadrature_limit
    if not form.is_written_out:
        points = sobol.directions(size, 0) if routing.points is None else routing.points
        routing = routing._replace(quadrature_limit=limit, points=points)
    arguments = kind, eigenvalue_tolerance(bits, m), routing[:-2], *routing[-2:]
    return Plan(arguments, routing.quadrature_limit == limit, routing.max_draws)


# The fields of `BoxOperator`, in their order.
BoxFields = tuple[
    Tensor, Tensor | None, int, int, str, Sequence[int], float, Tensor | None, bool, bool, bool, str
]


@dataclasses.dataclass(eq=False, repr=False)
class BoxOperator(RowOperator):
    sigma: Tensor
    index: Tensor | None
    kind: int
    bits: int  # of the mantissa that sigma came in, or TRUSTED
    method: str
    options: Sequence[int]
    rtol: float
    points: Tensor | None
    log: bool
    complement: bool
    validate: bool
    names: str

    uses_value = True

    @property
    def is_written_out(self) -> bool:
        return FORMS[self.kind].is_written_out

    def unpacked(self) -> Form:
        return FORMS[self.kind].unpack(self.sigma)

    def decoded_method(self) -> BoxMethod:
        return decode(self.method, self.options, self.rtol, self.points)

    def plan(self, precise: bool = False, gradient: bool = False) -> Plan:
        single = self.method.endswith(SINGLE)
        problem = self.sigma.shape[-2:], self.kind, self.bits, single, precise, gradient
        if self.points is None:
            return _cached_plan(self.method, tuple(self.options), self.rtol, *problem)
        return _plan(self.decoded_method(), *problem)

    def tightened(self) -> Self | None:
        return self.changed({"rtol": 0.0}) if is_loose(self.method, self.rtol) else None

    def entries_per_row(self) -> int:
        return self.sigma.shape[1] * self.sigma.shape[2]

    def announce(self, report: Report, *, warn: bool = True) -> None:
        report.raise_fault(self.as_rows().arguments())
        if warn:
            report.warn(cap=self.plan().max_draws, rtol=self.rtol)
