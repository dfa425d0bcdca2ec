"""Dense matrices conditioned on each row's own pattern of observed components."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmnorm._inputs.layout import Layout
from torchmnorm._numerics.masks import finite_part
from torchmnorm._ops.linalg.matrices import Sweep
from torchmnorm._runtime.operator import is_eager
from torchmnorm._runtime.pieces import PIECE_ENTRIES
from torchmnorm._runtime.report import rounding_advice
from torchmnorm._runtime.rows import by_row, matrix_index
from torchmnorm._structures.square import SquareForm

_BITS_AT_ONCE = 24  # of a pattern, which with a group's number must fit an int64


def _group(observed: Tensor, layout: Layout) -> tuple[Tensor, int]:
    """Each row's number among the distinct pairs of a matrix and a pattern, and their count."""
    groups, count = matrix_index(layout.matrices, layout.index, layout.n), 0
    for part in observed.split(_BITS_AT_ONCE, dim=1):
        codes = (part * 2 ** torch.arange(part.shape[1], device="cpu")).sum(1)
        distinct, groups = torch.unique(groups * 2**_BITS_AT_ONCE + codes, return_inverse=True)
        count = len(distinct)
    return groups, count


def count_patterns(layout: Layout) -> int:
    """How many matrices `sweep_by_pattern` makes for the layout's one vector. It is counted only
    where a matrix for each row would be large."""
    if layout.n * layout.matrices.shape[-1] ** 2 <= PIECE_ENTRIES:
        return layout.n
    return _group(layout.vectors[0].expand(layout.n, -1), layout)[1]


def _distinct(observed: Tensor, layout: Layout) -> tuple[Tensor, Tensor, Tensor | None]:
    """A matrix and a pattern for each distinct pair of the two, and each row's number among them.

    Where the patterns cannot be inspected, as under a transform, every row is its own group.
    """
    sigma, (n, m) = layout.matrices, observed.shape
    if sigma.shape[0] == n or not is_eager(observed):
        return by_row(sigma, layout.index).expand(n, m, m), observed, None
    groups, count = _group(observed, layout)
    example = groups.new_empty(count).scatter_(0, groups, torch.arange(n, device="cpu"))
    return sigma[matrix_index(sigma, layout.index, n)[example]], observed[example], groups


def sweep_by_pattern(
    dense: SquareForm, observed: Tensor, layout: Layout, what: str = "observed entries"
) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor | None]:
    """The sweep on each distinct pattern, those patterns, and each row's number among them.

    A bad matrix shows in its log determinant alone, which is NaN.
    """
    checks = dense.checks
    sigma, patterns, index = _distinct(layout.rows(observed, every=True), layout)
    swept, log_determinant = Sweep(sigma, patterns, dense.bits, False, checks.names()).call()
    if checks.validate:
        dense.check()
        message = f"the {what} of row {{row}} have a singular covariance, and no density"
        checks.require(
            ~by_row(log_determinant, index).isnan(), message + rounding_advice(dense.bits)
        )
    return (finite_part(swept, checks)[0], log_determinant), patterns, index
