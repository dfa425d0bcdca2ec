"""Turns a kernel's report into an error or a warning that says what to change."""

from __future__ import annotations

import enum
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.limits import MAX_QUADRATURE


class Fault(enum.IntEnum):
    """Mirrors Fault in csrc/api.h."""

    SINGULAR = 1
    SIGMA_NOT_FINITE = enum.auto()
    ASYMMETRIC = enum.auto()
    INDEFINITE = enum.auto()
    LOWER_NAN = enum.auto()
    UPPER_NAN = enum.auto()
    MEAN_NOT_FINITE = enum.auto()
    REVERSED = enum.auto()
    POINT_NAN = enum.auto()
    SINGULAR_GIVEN = enum.auto()
    NO_SIGMA_GRADIENT = enum.auto()
    NO_LIMIT_GRADIENT = enum.auto()
    TOO_MANY_COMPONENTS = enum.auto()
    EMPTY_BOX = enum.auto()
    HOPELESS = enum.auto()


# What the caller knows the arguments as, in one string so that it can pass through an operator.
DEFAULT_NAMES = "upper mean sigma"

_MESSAGES = {
    Fault.SINGULAR: "{sigma} is singular in row {row}, so there is no density. Drop the redundant "
    "components or add a small multiple of the identity",
    Fault.SIGMA_NOT_FINITE: "{sigma} has a NaN or infinite entry in row {row}; in training, an "
    "earlier step may have diverged",
    Fault.ASYMMETRIC: "{sigma} is not symmetric in row {row}{detail}",
    Fault.INDEFINITE: "{sigma} is not positive semidefinite in row {row}{detail}",
    Fault.LOWER_NAN: "lower is NaN in row {row}; for no limit use -inf or None",
    Fault.UPPER_NAN: "{point} is NaN in row {row}; for no limit use inf",
    Fault.MEAN_NOT_FINITE: "{mean} is NaN or infinite in row {row}; in training, an earlier step "
    "may have diverged",
    Fault.REVERSED: "lower is above upper in row {row}{detail}; are the two swapped?",
    Fault.POINT_NAN: "{point} is NaN in row {row}; for missing entries see censored_log_prob",
    Fault.SINGULAR_GIVEN: "the block of {sigma} for the given components is singular in row {row}; "
    "take the redundant ones out of given_ind",
    Fault.NO_SIGMA_GRADIENT: "{sigma} is singular in row {row}, so the gradient for it does not "
    "exist. Detach it, or add a small multiple of the identity",
    Fault.NO_LIMIT_GRADIENT: "{sigma} is singular in row {row} and P has a kink or a jump at these "
    "limits, so the gradient does not exist",
    Fault.TOO_MANY_COMPONENTS: f"method Gassmann takes at most {MAX_QUADRATURE} bounded "
    "components, and row {row} has more; use method='auto' or 'ghk'",
    Fault.EMPTY_BOX: "the box between lower and upper has no probability in row {row}",
    Fault.HOPELESS: "exact sampling is hopeless in row {row}: fewer than 1 proposal in 100,000 "
    "would be accepted. Use fewer components, or a Markov chain",
}


def _matrix_detail(fault: Fault, matrix: Tensor) -> str:
    if fault == Fault.ASYMMETRIC:
        if torch.equal(matrix, matrix.tril()) or torch.equal(matrix, matrix.triu()):
            return ": it is triangular. If it is a Cholesky factor L, pass L @ L.mT"
        i, j = divmod(int((matrix - matrix.mT).abs().argmax()), len(matrix))
        return f": entry ({i}, {j}) is {matrix[i, j]:.6g} and ({j}, {i}) is {matrix[j, i]:.6g}"
    if matrix.diagonal().min() < 0:
        return f": it has the negative variance {matrix.diagonal().min():.6g}"
    return (
        ": its correlations do not fit together. To learn a valid matrix, use "
        "torchmnorm.nn.Covariance or torchmnorm.nn.Correlation"
    )


def raise_fault(
    code: int,
    validate: bool,
    names: str,
    sigma: Tensor,
    index: Tensor | None = None,
    limits: Sequence[Tensor | None] = (),
) -> None:
    """Raises for a report's first fault, unless there is none or NaN is to stand for it."""
    if code < 0:
        return
    row, fault = code // 256, Fault(code % 256)
    if not validate and fault not in (Fault.TOO_MANY_COMPONENTS, Fault.HOPELESS):
        return
    detail = ""
    if fault in (Fault.ASYMMETRIC, Fault.INDEFINITE):
        detail = _matrix_detail(fault, sigma[row % len(sigma) if index is None else index[row]])
    elif fault == Fault.REVERSED:
        lower, upper = (limit[row % len(limit)] for limit in limits if limit is not None)
        i = int((lower > upper).nonzero()[0])
        detail = f" ({lower[i]:.17g} > {upper[i]:.17g} in component {i})"
    point, mean, matrix = names.split()
    text = _MESSAGES[fault].format(row=row, detail=detail, point=point, mean=mean, sigma=matrix)
    raise RuntimeError(text) if fault == Fault.HOPELESS else ValueError(text)


# In the order of Doubt in csrc/api.h.
_DOUBTS = (
    "GHK reached its cap of {cap} draws before rtol={rtol:g} in {count} of {rows} rows",
    "the estimate rests on a few draws in {count} of {rows} rows, so it may be far off. "
    "return_error=True bounds its error, and method=GHK(rtol=0.01) draws until that is small",
    "the pathwise gradient is noisy in {count} of {rows} rows, as sigma is nearly singular. Take "
    "more draws with GHK(n_sim=...), or add a multiple of the identity; GHK(gradient='pathwise') "
    "silences this",
    "expectation propagation did not converge in {count} of {rows} rows, so their values and "
    "gradients may be far off; use method='auto'",
)


def warn_of_doubts(counts: Sequence[int], rows: int, **details: Any) -> None:
    """`counts` holds the number of rows with each doubt."""
    for count, message in zip(counts, _DOUBTS, strict=True):
        if count:
            text = message.format(count=count, rows=rows, **details)
            warnings.warn(text, RuntimeWarning, stacklevel=2)
