"""The box probability operator for a low-rank covariance, whose `sigma` is packed: see `pack`.

The kernel hands some rows over. Their bounded components go to the dense operator, as small blocks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._ops.box.kernel import ARGUMENTS, INPUTS, method_of, request_of
from torchmnorm._ops.box.probability import Probability, ProbabilityGradient
from torchmnorm._ops.density.low_rank import raise_low_rank_fault
from torchmnorm._ops.linalg.low_rank import chain_to_factors, unpack, written_out
from torchmnorm._runtime import sobol
from torchmnorm._runtime.derivatives import GradientOperator, ValueOperator
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.limits import AUTO_QUADRATURE
from torchmnorm._runtime.operator import Arguments, Gradients, Outputs, replace
from torchmnorm._runtime.report import warn_of_doubts
from torchmnorm._runtime.rows import by_row, contiguous, matrix_index

MAX_FACTOR_DRAWS = 2**20  # kMaxFactorDraws in csrc/api/low_rank.h
MAX_CURVATURE_SIZE = 512  # second derivatives hold several m x m matrices for each row
_BLOCK_ENTRIES = 2**21  # of the dense blocks in one call
_VECTORS = INPUTS[:-1]


def drawn_size(rank: int) -> int:
    """The size of a dense problem whose points have the axes that draws of the factors need."""
    return max(rank + 4, AUTO_QUADRATURE + 1)


class _Blocks(NamedTuple):
    """Rows that were handed over with the same number of bounded components."""

    rows: Tensor
    components: Tensor  # (rows, count)
    matrices: Tensor  # each row's place in `sigma`
    factor: Tensor
    arguments: Arguments  # for the dense operators


def _blocks(a: Arguments, counts: Tensor) -> Iterator[_Blocks]:
    places = matrix_index(a.sigma, a.index, len(counts))
    for count in sorted(set(counts.tolist()) - {0}):
        step = max(1, _BLOCK_ENTRIES // max(count**2, a.sigma.shape[1]))
        for rows in (counts == count).nonzero()[:, 0].split(step):
            given = {name: getattr(a, name) for name in _VECTORS}
            vectors = {name: v[rows % len(v)] for name, v in given.items() if v is not None}
            bounded = (vectors.get("lower", -math.inf) > -math.inf) | (
                vectors.get("upper", math.inf) < math.inf
            )
            components = bounded.nonzero()[:, 1].view(-1, count)  # type: ignore[union-attr]
            vectors = {name: vector.gather(1, components) for name, vector in vectors.items()}
            factor, diag = unpack(a.sigma[places[rows, None], components])
            # Any smaller, and the block would be singular to the dense rules.
            diag = torch.maximum(diag, 1e-15 * count * factor.square().sum(-1))
            arguments = replace(a, sigma=written_out(factor, diag), index=None, **vectors)
            yield _Blocks(rows, components, places[rows], factor, arguments)


def _run(
    a: Arguments,
    n: int,
    weight: Tensor | None = None,
    values: Sequence[Tensor | None] = (None, None),
    gradients: Sequence[Tensor | None] = (None,) * 4,
) -> Iterator[_Blocks]:
    """Runs the kernel, and gives what it handed over."""
    size = drawn_size(a.sigma.shape[-1] - 1)
    routing = method_of(a)._value_routing(size, request_of(a))
    points = sobol.directions(size, 0) if routing.points is None else routing.points
    cap = min(routing.max_draws, MAX_FACTOR_DRAWS)
    boxes = (a.lower, a.upper, a.mean, a.sigma, contiguous(a.index))
    method = (routing.quadrature_limit, routing.solver, routing.draws, cap, routing.rtol)
    options = (routing.tilt, points, a.log, a.complement)
    counts = a.sigma.new_empty(n, dtype=torch.int64)
    outputs = (counts, *values, *gradients)
    fault, doubts = run_kernel("low_rank_box", n, *boxes, *method, *options, weight, *outputs)
    raise_low_rank_fault(fault, a, (a.lower, a.upper))
    warn_of_doubts(doubts, rows=n, cap=cap, rtol=routing.rtol)
    return _blocks(a, counts) if counts.any() else iter(())


class LowRankProbabilityGradient(GradientOperator):
    """`known` is the forward pass's result, for the dense rules."""

    schema = (
        f"low_rank_probability_gradient(Tensor weight, Tensor known, bool[] wanted, {ARGUMENTS}) "
        "-> (Tensor, Tensor, Tensor, Tensor)"
    )
    inputs = INPUTS
    extra_rows = ("weight", "known")
    differentiable = ("weight", *inputs)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        wanted = [out if wish else None for out, wish in zip(outputs, a.wanted, strict=True)]
        for blocks in _run(a, a.weight.shape[0], a.weight, gradients=wanted):
            dense = replace(
                blocks.arguments, known=a.known[blocks.rows], weight=a.weight[blocks.rows]
            )
            for name, out, found in zip(
                INPUTS, wanted, ProbabilityGradient.call(dense), strict=True
            ):
                if out is None:
                    continue
                owners = blocks.rows % len(out)
                if name == "sigma":
                    owners, found = blocks.matrices, chain_to_factors(found, blocks.factor)
                places = owners[:, None] * out.shape[1] + blocks.components
                out.flatten(0, 1).index_add_(0, places.flatten(), found.flatten(0, 1))

    @classmethod
    def formulas(cls, a: Arguments, with_sigma: bool) -> Gradients:
        """The dense operator's gradients, which have derivatives of their own."""
        n, m = a.weight.shape[0], a.sigma.shape[1]
        if m > MAX_CURVATURE_SIZE:
            raise ValueError(
                f"second derivatives of a probability under a LowRank take at most "
                f"{MAX_CURVATURE_SIZE} components, and there are {m}. For standard errors, "
                "pmnorm_grad gives each row's gradient at any size"
            )
        factor, diag = unpack(by_row(a.sigma, a.index))
        given = {name: getattr(a, name) for name in _VECTORS}
        rows = {name: vector.expand(n, m) for name, vector in given.items() if vector is not None}
        dense = replace(a, sigma=written_out(factor, diag).expand(n, m, m), index=None, **rows)
        dense.known = Probability.call(dense)[0].detach()
        names = [*rows, "sigma"] if with_sigma else list(rows)
        ones = a.sigma.new_ones(n, dtype=torch.float64)
        scores = dict(ProbabilityGradient.gradients(dense, ones, names))
        if (for_sigma := scores.get("sigma")) is not None:
            scores["sigma"] = chain_to_factors(for_sigma, factor)
        return scores


class LowRankProbability(ValueOperator):
    """Gives the value and its error bound, which is empty unless `error` asks for it."""

    schema = f"low_rank_probability({ARGUMENTS}) -> (Tensor, Tensor)"
    differentiable = INPUTS
    gradient = LowRankProbabilityGradient

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return Probability.allocate(a)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        value, error = outputs
        for blocks in _run(a, len(value), values=(value, error if a.error else None)):
            found = Probability.call(blocks.arguments)
            value[blocks.rows] = found[0]
            if a.error:
                error[blocks.rows] = found[1]


LowRankProbabilityGradient.register()
low_rank_probability = LowRankProbability.register()
