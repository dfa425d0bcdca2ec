"""The probability of each level of the components that a box leaves unbounded, given the box.

    P(X_j in level l | X in box) = P(X in box, X_j in level l) / P(X in box)

Under "auto", csrc/prediction finds all of a row's ratios together. Another method takes each one
as written, and so do all derivatives.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._methods import Auto, BoxRequest
from torchmnorm._ops.box.kernel import integrate, method_of
from torchmnorm._runtime import sobol
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import (
    Arguments,
    Gradients,
    Operator,
    Outputs,
    doubles,
    is_plain,
    replace,
)
from torchmnorm._runtime.report import Fault, raise_fault
from torchmnorm._runtime.rows import Merged, contiguous, eigenvalue_tolerance, matrix_index
from torchmnorm._runtime.transforms import vjp

_ROWS = ("lower", "upper", "mean", "edges")
# The entries of the largest tensor in one piece of the ratios: 16 MB.
_PIECE_ENTRIES = 2**21
_IMPOSSIBLE = "the known labels have probability 0 in row {row}, so nothing follows from them"
_UNSETTLED = (
    "predict_proba ran out of draws in {count} of {rows} rows, whose probabilities may be off by "
    "0.01 or more. Give the loss method=GHK(rtol=1e-3), which draws until it is sure"
)


def _levels(a: Arguments) -> int:
    return a.edges.shape[1] // a.lower.shape[1] - 1


def _log_box(a: Arguments, lower: Tensor, upper: Tensor, mean: Tensor, index: Any) -> Tensor:
    request = BoxRequest(a.bits, log=True, validate=a.validate, names=a.names)
    return integrate(method_of(a), lower, upper, mean, a.sigma, index, request)[0]


def _ratios(a: Arguments, rows: slice, wanted: Tensor | None = None) -> Tensor:
    """For some rows, in differentiable operators.

    A bad row, and an entry that is not `wanted`, gives 0 and passes no gradient on.
    """
    lower, upper, mean = a.lower[rows], a.upper[rows], a.mean[rows]
    (n, m), levels = lower.shape, _levels(a)
    edges = (a.edges if a.edges.shape[0] == 1 else a.edges[rows]).unflatten(1, (m, levels + 1))
    joint_index = None
    if a.sigma.shape[0] != 1:
        matrices = a.sigma[matrix_index(a.sigma, a.index, a.lower.shape[0])[rows]]
        a = replace(a, sigma=matrices)
        joint_index = torch.arange(n, device=lower.device)[:, None].expand(n, m * levels).flatten()
    log_known = _log_box(a, lower, upper, mean, index=None)

    unknown = (lower == -math.inf) & (upper == math.inf) & log_known.isfinite()[:, None]
    asked = unknown[..., None] & (edges[..., :-1] != edges[..., 1:])
    if wanted is not None:
        asked = asked & wanted[rows]
    own = torch.eye(m, dtype=torch.bool, device=lower.device)[:, None]

    def joint(limits: Tensor, edge: Tensor, unbounded: float) -> Tensor:
        """One box for each level of each component. One that is not asked for costs nothing."""
        boxes = torch.where(own, edge[..., None], limits[:, None, None])
        return torch.where(asked[..., None], boxes, unbounded).flatten(0, 2)

    limits = joint(lower, edges[..., :-1], -math.inf), joint(upper, edges[..., 1:], math.inf)
    means = mean[:, None].expand(n, m * levels, m).flatten(0, 1)
    log_joint = _log_box(a, *limits, means, joint_index).view(n, m, levels)
    return torch.where(asked, log_joint - log_known[:, None, None], -math.inf).exp()


def _pieces(a: Arguments, *, matrix_per_box: bool = False) -> Iterator[slice]:
    """Ranges of rows whose boxes fit in memory. A compiled graph has no loop, so takes all."""
    n, m = a.lower.shape
    if torch.compiler.is_compiling() or not isinstance(n, int) or n == 0 or a.lower.is_meta:
        yield slice(None)
        return
    step = max(1, _PIECE_ENTRIES // (_levels(a) * m ** (3 if matrix_per_box else 2)))
    yield from (slice(begin, begin + step) for begin in range(0, n, step))


def _linearised(
    a: Arguments, names: Sequence[str], rows: slice, wanted: Tensor | None = None
) -> tuple[Tensor, Callable]:
    """The ratios of some rows, and their pullback to the named arguments."""

    def ratios(*values: Tensor) -> Tensor:
        return _ratios(replace(a, **dict(zip(names, values, strict=True))), rows, wanted)

    return vjp(ratios, *(getattr(a, name).double() for name in names))


class Predict(Operator):
    """Gives `(n, m, levels)`, with 0 for a bounded component.

    `lower`, `upper` and `mean` have every row. A row of `edges` holds levels + 1 increasing numbers
    for each component in turn.
    """

    schema = (
        "predict(Tensor lower, Tensor upper, Tensor mean, Tensor edges, Tensor sigma, "
        "Tensor? index, str method, int[] options, float rtol, Tensor? points, int bits, "
        "bool validate, str names) -> Tensor"
    )
    differentiable = (*_ROWS, "sigma")

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.sigma, *a.lower.shape, _levels(a)),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        solve = cls._by_kernel if isinstance(method_of(a), Auto) else cls._by_ratios
        solve(a, outputs[0])

    @staticmethod
    def _by_kernel(a: Arguments, result: Tensor) -> None:
        n, m = a.lower.shape
        boxes = (a.lower, a.upper, a.mean, a.sigma, contiguous(a.index))
        options = (eigenvalue_tolerance(a.bits, m), a.edges, sobol.directions(m, 0))
        fault, doubts = run_kernel("predict", *boxes, *options, result)
        if a.validate and fault % 256 == Fault.EMPTY_BOX:
            raise ValueError(_IMPOSSIBLE.format(row=fault // 256))
        raise_fault(fault, a.validate, a.names, a.sigma, a.index, (a.lower, a.upper))
        if any(doubts):
            text = _UNSETTLED.format(count=sum(doubts), rows=n)
            warnings.warn(text, RuntimeWarning, stacklevel=2)

    @staticmethod
    def _by_ratios(a: Arguments, result: Tensor) -> None:
        # All rows at once, so that an error names the right one.
        bad = ~_log_box(a, a.lower, a.upper, a.mean, a.index).isfinite()
        if a.validate and bad.any():
            raise ValueError(_IMPOSSIBLE.format(row=int(bad.nonzero()[0])))
        for rows in _pieces(a):
            result[rows] = _ratios(a, rows).clamp(max=1)
        result[bad] = math.nan

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return ()

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        (cotangent,) = cotangents
        # An entry of weight 0 is left out, unless the gradient is differentiated in that weight.
        wanted = cotangent != 0 if is_plain(cotangent) and not cotangent.requires_grad else None
        parts = (_linearised(a, needed, rows, wanted)[1](cotangent[rows]) for rows in _pieces(a))
        sums = functools.reduce(lambda total, part: tuple(map(torch.add, total, part)), parts)
        return dict(zip(needed, sums, strict=True))

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        parts = []
        for rows in _pieces(a, matrix_per_box="sigma" in tangents):
            ratios, pullback = _linearised(a, list(tangents), rows)
            # A pullback is linear, and its own pullback takes tangents forward.
            parts += vjp(pullback, torch.zeros_like(ratios))[1](tuple(tangents.values()))
        return [torch.cat(parts)]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        merged = Merged(a, size, batched, _ROWS, "sigma", _ROWS[:3])
        return (merged.split_rows(cls.call(merged.arguments)[0]),)


predict = Predict.register()
