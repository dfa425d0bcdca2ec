"""The truncated normal's moments, and the correction of expectation propagation from pairs.

docs/ep.md has the series. Near pairs take their own covariance. All that share a node k are taken
as if it alone joined them, c_ij = cov(f_i, u_k) cov(f_j, u_k) / var(u_k), so that their sum is the
square of a sum over the node's observations, at a cost that is linear in their number.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.sparse.factor import kernel
from torchmnorm._ops.sparse.plan import Rest
from torchmnorm._runtime.rows import total

PAIR_TERMS = 8  # kPairTerms in csrc/api/sparse.h
# The bound weighs the sizes of the terms, of their fourth and of their last powers. By judgement;
# the tests check that it covers on crossed effects, lattices, chains and ARMA series.
_BOUND = (0.15, 1.0, 3.0)


class _Tilted(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, low: Tensor, high: Tensor, *rest: Any) -> Tensor:
        width, careful, fields = rest
        moments = low.new_empty(fields, len(low))
        ctx.slopes = low.new_empty(2, *moments.shape) if any(ctx.needs_input_grad) else None
        kernel("tilted_moments", torch.stack([low, high, width, careful]), moments, ctx.slopes)
        return moments

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return *(ctx.slopes * cotangent).sum(1), None, None, None


def tilted(
    lower: Tensor, upper: Tensor, mean: Tensor, sd: Tensor, careful: Tensor | None = None
) -> Tensor:
    """The rows of `TiltedJob`. `careful` asks for the Hermite means, and is its last input."""
    ends = (
        [(x - mean) / sd for x in (lower, upper)]
        if not sd.requires_grad
        else [
            torch.where(x.isinf(), x, (x.nan_to_num(0, 0, 0) - mean) / sd) for x in (lower, upper)
        ]
    )
    width = ((upper - lower) / sd).detach()
    if careful is None:
        return _Tilted.apply(*ends, width, width, 3)
    return _Tilted.apply(*ends, width, careful.double(), 3 + PAIR_TERMS)


class _Series(torch.autograd.Function):
    """The totals of `SeriesJob`, of which the first takes a gradient."""

    @staticmethod
    def forward(ctx: Any, coupling: Tensor, hermite: Tensor, pairs: Tensor, log: bool) -> Tensor:
        totals, ctx.slopes = (
            coupling.new_empty(4),
            [x.new_empty(x.shape) for x in (coupling, hermite)],
        )
        kernel("pair_series", pairs, coupling, hermite, log, totals, *ctx.slopes)
        return totals

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return *(cotangent[0] * slope for slope in ctx.slopes), None, None


def _through_nodes(rest: Rest, links: Tensor, hermite: Tensor) -> Tensor:
    """The same totals, for the pairs that share a node."""
    places, power, terms = rest.columns.flatten(), links.square(), []
    for means in hermite:
        power = power * links
        each = (power * means[:, None]).flatten()
        sums = each.new_zeros(rest.shape.nodes).index_add(0, places, each)
        squares = each.new_zeros(rest.shape.nodes).index_add(0, places, each.square())
        terms.append(0.5 * (sums.square() - squares))
    x = total(terms)
    sizes = (
        total(term.detach().abs() for term in terms),
        terms[1],
        terms[-2].abs() + terms[-1].abs(),
    )
    return torch.stack([x.sum(), *[size.detach().abs().sum() for size in sizes]])


def correction(
    rest: Rest, matrix: Tensor, inverse: Tensor, design: Tensor, to_nodes: Tensor, hermite: Tensor
) -> tuple[Tensor, float]:
    """The correction, and a bound on the error that it leaves.

    `design`, and `to_nodes`, the covariances of each f with its nodes, are in the units of R in
    csrc/ep/cavities.h.
    """
    # A multiplier may leave a node no variance but round-off.
    least = 1e-14 / matrix[rest.node_at].abs().clamp(min=1e-280)
    variances = inverse.index_select(0, rest.node_at).maximum(least)
    links = to_nodes * rest.distinct * variances.rsqrt()[rest.columns]
    totals = _through_nodes(rest, links, hermite)
    value, sizes = totals[0], totals[1:].detach()
    if rest.pairs.shape[1]:
        width, by_row = design.shape[1], hermite.T.contiguous()
        left, right = (design.index_select(0, ends) for ends in rest.pairs)
        between = inverse.index_select(0, rest.pair_at).view(-1, width, width)
        coupling = ((between * right[:, None]).sum(2) * left).sum(1)
        near = _Series.apply(coupling, by_row, rest.pairs, True)
        left, right = (links.flatten().index_select(0, ends) for ends in rest.shared_slots)
        twice = _Series.apply(left * right, by_row, rest.shared, False)
        value = value + near[0] - twice[0]
        sizes = near[1:].detach() + (sizes - twice[1:].detach()).clamp(min=0)
    bound = math.fsum(weight * size for weight, size in zip(_BOUND, sizes.tolist(), strict=True))
    return value, bound
