"""Dense matrices conditioned on each row's own pattern of observed components."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmnorm._inputs.layout import Layout
from torchmnorm._ops.linalg.matrices import sweep
from torchmnorm._runtime.operator import is_eager
from torchmnorm._runtime.rows import by_row, matrix_index
from torchmnorm._structures.base import SquareForm

_BITS_AT_ONCE = 24  # of a pattern, which with a group's number must fit an int64


def _group(observed: Tensor, layout: Layout) -> tuple[Tensor, Tensor, Tensor | None]:
    """A matrix and a pattern for each distinct pair of the two, and each row's number among them.

    Where the patterns cannot be inspected, as under a transform, every row is its own group.
    """
    sigma, (n, m) = layout.matrices, observed.shape
    if sigma.shape[0] == n or not is_eager(observed):
        return by_row(sigma, layout.index).expand(n, m, m), observed, None
    groups, count = matrix_index(sigma, layout.index, n), 0
    for part in observed.split(_BITS_AT_ONCE, dim=1):
        codes = (part * 2 ** torch.arange(part.shape[1], device="cpu")).sum(1)
        distinct, groups = torch.unique(groups * 2**_BITS_AT_ONCE + codes, return_inverse=True)
        count = len(distinct)
    example = groups.new_empty(count).scatter_(0, groups, torch.arange(n, device="cpu"))
    return sigma[matrix_index(sigma, layout.index, n)[example]], observed[example], groups


def sweep_by_pattern(
    dense: SquareForm, observed: Tensor, layout: Layout
) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor | None]:
    """The sweep on each distinct pattern, those patterns, and each row's number among them.

    A bad matrix shows in its log determinant alone, which is NaN.
    """
    checks = dense.checks
    sigma, patterns, index = _group(layout.rows(observed, every=True), layout)
    swept, log_determinant = sweep(
        sigma, patterns, dense.bits, validate=False, names=checks.names()
    )
    if checks.validate:
        dense.check()
        message = "the observed entries of row {row} have a singular covariance, and no density"
        checks.require(~by_row(log_determinant, index).isnan(), message)
    return (checks.finite_part(swept)[0], log_determinant), patterns, index
