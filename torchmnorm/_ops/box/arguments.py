"""What the operators on boxes share: a packed matrix of any kind, and a method."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from torch import Tensor

from torchmnorm._methods import BoxMethod, decode
from torchmnorm._methods.base import Routing
from torchmnorm._runtime import sobol
from torchmnorm._runtime.derivatives import RowOperator
from torchmnorm._runtime.extension import enum_members
from torchmnorm._runtime.limits import AUTO_QUADRATURE
from torchmnorm._runtime.report import Report
from torchmnorm._runtime.rows import contiguous, eigenvalue_tolerance

KINDS = enum_members("Kind")
# A structure's solver may leave a row of up to this many components to the dense rules' draws.
_MOST_DECLINED = 256


class Unpacked(Protocol):
    """What derivatives ask of the structure behind a packed matrix."""

    def variances(self) -> Tensor: ...
    def written_out(self) -> Tensor: ...
    def sensitivity(self, tangent: Tensor) -> tuple[Tensor, Tensor]: ...


#: Each structure with a kernel of its own enters its way back from the packed form.
UNPACK: dict[int, Callable[[Tensor], Unpacked]] = {}


def drawn_size(columns: int) -> int:
    """The size of a dense problem whose points have the axes that a structure's draws need."""
    return max(columns + 3, AUTO_QUADRATURE + 1)


def _route(
    method: BoxMethod, m: int, columns: int | None, precise: bool, gradient: bool
) -> Routing:
    """`columns` is None for a matrix that is written out."""
    if columns is None:
        return method._routing(m, precise=precise, gradient=gradient)
    m = max(drawn_size(columns), min(m, _MOST_DECLINED))
    routing = method._routing(m, precise=precise, gradient=gradient)
    limit = method._routing(m, precise=precise, gradient=False).quadrature_limit
    points = sobol.directions(m, 0) if routing.points is None else routing.points
    return routing._replace(quadrature_limit=limit, points=points)


@functools.lru_cache(maxsize=256)
def _cached_route(name: str, options: tuple[int, ...], rtol: float, *rest: Any) -> Routing:
    return _route(decode(name, options, rtol, None), *rest)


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
        return self.kind == KINDS["DENSE"]

    def unpacked(self) -> Unpacked:
        return UNPACK[self.kind](self.sigma)

    def decoded_method(self) -> BoxMethod:
        return decode(self.method, self.options, self.rtol, self.points)

    def routing(self, *, precise: bool = False, gradient: bool = False) -> Routing:
        _, m, columns = self.sigma.shape
        problem = m, None if self.is_written_out else columns, precise, gradient
        if self.points is None:
            return _cached_route(self.method, tuple(self.options), self.rtol, *problem)
        return _route(self.decoded_method(), *problem)

    def for_kernel(self, routing: Routing) -> tuple[Any, ...]:
        """The arguments from `sigma` to `points`."""
        tolerance = eigenvalue_tolerance(self.bits, self.sigma.shape[1])
        return self.sigma, contiguous(self.index), self.kind, tolerance, routing[:7], *routing[7:]

    def shared(self, **changes: Any) -> dict[str, Any]:
        """These fields, for another operator."""
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(BoxOperator)}
        return own | changes

    def entries_per_row(self) -> int:
        return self.sigma.shape[1] * self.sigma.shape[2]

    def announce(self, report: Report) -> None:
        report.raise_fault(self.arguments())
        report.warn(cap=self.routing().max_draws, rtol=self.rtol)
