"""Each component's chance of an interval, given a box on the others, under a low-rank covariance.

The kernel answers all of a row's components from one posterior of the factors. Derivatives are
those of the ratio of two boxes, so they cost one evaluation for each component.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._low_rank.box import drawn_size, low_rank_probability
from torchmnorm._methods import Auto, BoxRequest
from torchmnorm._ops.density.low_rank import raise_low_rank_fault
from torchmnorm._runtime import sobol
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.limits import MAX_DIMENSION
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles, replace
from torchmnorm._runtime.rows import TRUSTED, Merged, contiguous, count_rows, matrix_index
from torchmnorm._runtime.transforms import vjp

_VECTORS = ("query_lower", "query_upper", "lower", "upper", "mean")
_ENTRIES = 2**21  # of the boxes that one call differentiates


def _count(a: Arguments) -> int:
    if a.index is not None:
        return a.index.shape[0]
    return count_rows(a.sigma, *(getattr(a, name) for name in _VECTORS))


def _ratios(a: Arguments, start: int, stop: int) -> Tensor:
    """Those columns of the result, as P(box and query) / P(box)."""
    n, m, boxes = _count(a), a.sigma.shape[1], stop - start + 1
    # The last box of each row has no query.
    asked = torch.arange(start, stop + 1, device=a.sigma.device)[:, None]
    asked = (asked == torch.arange(m, device=a.sigma.device)) & (asked < stop)
    rows = (
        torch.where(asked, a.query_lower[:, None], a.lower[:, None]),
        torch.where(asked, a.query_upper[:, None], a.upper[:, None]),
        a.mean[:, None],
    )
    lower, upper, mean = (v.expand(n, boxes, m).flatten(0, 1) for v in rows)
    index = matrix_index(a.sigma, a.index, n)[:, None].expand(n, boxes).flatten()
    request = BoxRequest(TRUSTED, log=True, validate=False, names=a.names)
    method = (Auto._name, *Auto()._encode(m))
    log_p = low_rank_probability(lower, upper, mean, a.sigma, index, *method, *request)[0]
    log_ratios = log_p.view(n, boxes)[:, :-1] - log_p.view(n, boxes)[:, -1:]
    answered = ((a.lower == -math.inf) & (a.upper == math.inf))[:, start:stop]
    return torch.where(answered & ~log_ratios.isnan(), log_ratios, -math.inf).exp()


def _pullbacks(a: Arguments, names: Sequence[str]) -> Iterator[tuple[Tensor, Callable[..., Any]]]:
    """Some columns of the result at a time, and their pullback."""
    m = a.sigma.shape[1]
    if m > MAX_DIMENSION:
        raise ValueError(
            f"derivatives of predictions take at most {MAX_DIMENSION} components, and there are "
            f"{m}; predict under torch.no_grad()"
        )
    step = max(1, _ENTRIES // max(1, _count(a) * m))
    for start in range(0, m, step):

        def columns(inputs: dict[str, Tensor], start: int = start) -> Tensor:
            return _ratios(replace(a, **inputs), start, min(start + step, m))

        yield vjp(columns, {name: getattr(a, name).double() for name in names})


class LowRankQuery(Operator):
    """`(n, m)`, with 0 for the components that the box bounds."""

    schema = (
        f"low_rank_query({', '.join(f'Tensor {name}' for name in _VECTORS)}, Tensor sigma, "
        "Tensor? index, bool validate, str names) -> Tensor"
    )
    differentiable = (*_VECTORS, "sigma")

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.sigma, _count(a), a.sigma.shape[1]),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        points = sobol.directions(drawn_size(a.sigma.shape[-1] - 1), 0)
        inputs = (*(getattr(a, name) for name in cls.differentiable), contiguous(a.index), points)
        fault = run_kernel("low_rank_query", _count(a), *inputs, outputs[0])[0]
        if fault >= 0:
            row = fault // 256
            reversed_box = (a.lower[row % len(a.lower)] > a.upper[row % len(a.upper)]).any()
            limits = (a.lower, a.upper) if reversed_box else (a.query_lower, a.query_upper)
            raise_low_rank_fault(fault, a, limits)

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return ()

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        totals: dict[str, Any] = dict.fromkeys(needed, 0)
        start = 0
        for columns, pullback in _pullbacks(a, needed):
            (found,) = pullback(cotangents[0].narrow(1, start, columns.shape[1]))
            totals = {name: total + found[name] for name, total in totals.items()}
            start += columns.shape[1]
        return totals

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        # A pullback is linear, so its own pullback is the derivative.
        parts = [
            vjp(pullback, torch.ones_like(columns))[1]((tangents,))[0]
            for columns, pullback in _pullbacks(a, list(tangents))
        ]
        return [torch.cat(parts, 1)]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        merged = Merged(a, size, batched, _VECTORS, "sigma")
        return (merged.split_rows(cls.call(merged.arguments)[0]),)


low_rank_query = LowRankQuery.register()
