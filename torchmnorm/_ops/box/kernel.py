"""The arguments that the operators for box probabilities share, and their way to the kernel."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torchmnorm._methods import BoxMethod, BoxRequest, decode
from torchmnorm._methods.base import Routing
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import OPERATORS, Arguments
from torchmnorm._runtime.report import raise_fault, warn_of_doubts
from torchmnorm._runtime.rows import contiguous, eigenvalue_tolerance

INPUTS = ("lower", "upper", "mean", "sigma")
# The rows, then a method as its name and options, then a BoxRequest.
ARGUMENTS = (
    "Tensor? lower, Tensor? upper, Tensor? mean, Tensor sigma, Tensor? index, "
    "str method, int[] options, float rtol, Tensor? points, "
    "int bits, bool log, bool validate, bool error, bool precise, bool complement, str names"
)


def integrate(
    method: BoxMethod,
    lower: Tensor | None,
    upper: Tensor | None,
    mean: Tensor | None,
    sigma: Tensor,
    index: Tensor | None,
    request: BoxRequest,
) -> tuple[Tensor, Tensor]:
    """Each row's probability, and its error bound, which is empty unless it is requested."""
    options = method._encode(sigma.shape[-1])
    rows = (lower, upper, mean, sigma, index)
    return OPERATORS["probability"](*rows, method._name, *options, *request)


def method_of(a: Arguments) -> BoxMethod:
    return decode(a.method, a.options, a.rtol, a.points)


def request_of(a: Arguments) -> BoxRequest:
    return BoxRequest(a.bits, a.log, a.validate, a.error, a.precise, a.complement, a.names)


def run_box_kernel(
    a: Arguments,
    n: int,
    routing: Routing,
    *,
    values: Sequence[Tensor | None] = (None, None),
    weight: Tensor | None = None,
    known: Tensor | None = None,
    gradients: Sequence[Tensor | None] = (None,) * 4,
    paired: bool = False,
) -> None:
    """With `paired`, each odd row is integrated in the same way as the row before it."""
    tolerance = eigenvalue_tolerance(a.bits, a.sigma.shape[-1])
    boxes = (a.lower, a.upper, a.mean, a.sigma, contiguous(a.index), tolerance)
    wishes = (a.log, a.complement, a.precise, paired)
    fault, doubts = run_kernel(
        "box", n, *boxes, *routing, *wishes, weight, known, *values, *gradients
    )
    if paired and fault >= 0:
        row, kind = divmod(fault, 256)
        raise_fault(row // 2 * 256 + kind, a.validate, a.names, a.sigma[::2])
    raise_fault(fault, a.validate, a.names, a.sigma, a.index, (a.lower, a.upper))
    if any(doubts):
        warn_of_doubts(doubts, rows=n, cap=routing.max_draws, rtol=routing.rtol)
