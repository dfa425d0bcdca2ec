"""What a kernel says of each row, and the error or warning that follows from it."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.extension import kernel_enum
from torchmnorm._runtime.limits import MAX_QUADRATURE
from torchmnorm._runtime.rows import DOUBLE_BITS, HALF_BITS, TRUSTED

Fault, Doubt = kernel_enum("Fault"), kernel_enum("Doubt")
Rule = kernel_enum("Rule", module="torchmnorm")
Rule.__doc__ = """What computed a probability: the values of ``pmnorm_info(...).method``.

    Example:
        >>> [rule.name for rule in tm.Rule]
        ['CLOSED_FORM', 'QUADRATURE', 'PROPAGATION', 'SIMULATION']
    """

SWAPPED = "lower is above upper in row {row}; are the two swapped?"

FAULTS = {
    Fault.SINGULAR: "{sigma} is singular in row {row}, so there is no density{rounding}. Drop the "
    "redundant components, or use torchmnorm.add_jitter. dmnorm and MultivariateNormalBox take "
    "allow_singular=True",
    Fault.SIGMA_NOT_FINITE: "{sigma} has a NaN or infinite entry in row {row}; in training, an "
    "earlier step may have diverged",
    Fault.ASYMMETRIC: "{sigma} is not symmetric in row {row}{detail}",
    Fault.INDEFINITE: "{sigma} is not positive semidefinite in row {row}{detail}",
    Fault.LOWER_NAN: "lower is NaN in row {row}; for no limit use -inf or None",
    Fault.UPPER_NAN: "{point} is NaN in row {row}; for no limit use inf",
    Fault.MEAN_NOT_FINITE: "{mean} is NaN or infinite in row {row}; in training, an earlier step "
    "may have diverged",
    Fault.REVERSED: SWAPPED.replace("{row}", "{row}{detail}"),
    Fault.POINT_NAN: "{point} is NaN in row {row}; for missing entries see censored_log_prob",
    Fault.SINGULAR_GIVEN: "the block of {sigma} for the given components is singular in row {row}"
    "{rounding}; take the redundant ones out of given_ind, or use torchmnorm.add_jitter",
    Fault.NO_SIGMA_GRADIENT: "{sigma} is singular in row {row}, so the gradient for it does not "
    "exist{rounding}. Detach it, or use torchmnorm.add_jitter. In place of A sigma A', pass "
    "linear=A",
    Fault.NO_LIMIT_GRADIENT: "{sigma} is singular in row {row} and P has a kink or a jump at these "
    "limits, so the gradient does not exist{rounding}",
    Fault.TOO_MANY_COMPONENTS: f"method Gassmann takes at most {MAX_QUADRATURE} bounded "
    "components, and row {row} has more; use method='auto' or 'ghk'",
    Fault.EMPTY_BOX: "the region between lower and upper is empty, or has no probability in "
    "row {row}",
    Fault.HOPELESS: "exact sampling is hopeless in row {row}: fewer than 1 proposal in 100,000 "
    "would be accepted. Use sample_chain, which draws by a Markov chain",
    Fault.NEGATIVE_DIAGONAL: "{sigma} has a negative variance in row {row}: no entry of cov_diag, "
    "or of the variance of another term, may be below 0",
    Fault.TOO_LARGE_FOR_DENSE: "row {row} needs {sigma} written out, and has too many bounded "
    "components for that or for the given points; add a Diagonal to it, or leave points out",
    Fault.DF_NOT_POSITIVE: "df must be above 0, and is not in row {row}; for the normal use inf",
    Fault.DELTA_NOT_FINITE: "delta is NaN or infinite in row {row}",
    Fault.JUMP_IN_SCALE: "a component of row {row} has zero variance and a delta that is not 0, so "
    "the probability given the scale jumps, and its gradient is not computed. Give that component "
    "a small variance",
    Fault.NO_PROBABILITY: "p must be in [0, 1], and is not in row {row}",
    Fault.LOG_OF_NO_PROBABILITY: "with log=True, p must be at most 0, and is not in row {row}",
}
# These are no fault of the row's values, so NaN does not stand for them.
_ALWAYS_RAISED = (Fault.TOO_MANY_COMPONENTS, Fault.HOPELESS, Fault.TOO_LARGE_FOR_DENSE)

_DOUBTS = {
    Doubt.DRAWS_RAN_OUT: "GHK reached its cap of {cap} draws before rtol={rtol:g} in {rows}. "
    "pmnorm_info gives the bounds; choose an rtol above them",
    Doubt.FEW_DRAWS: "the estimate rests on a few draws in {rows}, so it may be far off. "
    "pmnorm_info bounds its error, and method=GHK(rtol=0.01) draws until that is small",
    Doubt.NOISY_GRADIENT: "the simulated gradient is noisy in {rows}, as sigma is nearly singular "
    "or its correlations are strong. Add a multiple of the identity, or up to 64 components use "
    "GHK(gradient='closed_form'); GHK(gradient='pathwise') silences this",
    Doubt.NOT_CONVERGED: "expectation propagation did not converge in {rows}, so their values and "
    "gradients may be far off; use method='auto'",
    Doubt.LARGE_ERROR: "this method's own bound on the error of log P passes 0.1 in {rows}. "
    "pmnorm_info gives the bounds, and method='auto' does better",
    Doubt.SCALE_UNSETTLED: "the integral over the scale of Student's t did not settle in {rows}, "
    "so they are less accurate than documented; return_error=True gives their errors",
    Doubt.ROOT_NOT_FOUND: "the search for a quantile gave up in {rows}, which hold its last point; "
    "check them with pmnorm or pmvt",
    Doubt.PREDICTION_UNSETTLED: "predict_proba ran out of draws in {rows}, whose probabilities may "
    "be off by 0.01 or more. If sigma is nearly singular, add a multiple of the identity; else "
    "give the loss method=Auto(rtol=0.01), which takes more draws",
    Doubt.INACCURATE_MOMENTS: "the truncated moments, entropy or divergence, or their gradients, "
    "are less accurate than usual or than rtol in {rows}. If the covariance is nearly singular, "
    "add a multiple of the identity; above five bounded components, method=GHK(n_sim=2**22) takes "
    "more draws",
    Doubt.SLOW_CHAINS: "the gradient of rsample is biased in {share} draws, since the "
    "covariance is nearly singular in their bounded components. Add a multiple of the identity",
    Doubt.FILTER_UNSETTLED: "the filter of a Markov covariance missed its tolerance in {rows}. "
    "Either their limits are a million sds out, or a LowRank or the limits dwarf an innovation; "
    "for the latter, add a Diagonal",
    Doubt.TOLERANCE_MISSED: "the bound on the error of log P is above rtol={rtol:g} in {rows}. "
    "pmnorm_info gives the bounds; choose an rtol above them",
    Doubt.WORK_RAN_OUT: "quadrature ran out of work in {rows}, so their values or gradients may be "
    "less accurate than documented. pmnorm_info gives the bounds. If sigma is nearly singular, add "
    "a multiple of the identity",
}


class AccuracyWarning(RuntimeWarning):
    """Some results of a call may be less accurate than documented. `pmnorm_info` tells which.

    Example:
        >>> issubclass(tm.AccuracyWarning, RuntimeWarning)
        True
    """


def warn_caller(text: str) -> None:
    """Warns at the innermost line that is neither this package's nor torch's."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "torch").partition(".")[0]
        if package not in ("torch", "torchmnorm"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(text, AccuracyWarning, stacklevel=level)


def rounding_note(bits: int) -> str:
    """For a message about a singular or indefinite matrix that came with `bits` of mantissa."""
    if bits == TRUSTED or bits > HALF_BITS:
        return ""
    dtype = "float16" if bits == HALF_BITS else "bfloat16"
    return f" (rounding to {dtype} can make a matrix indefinite: compute it in float32)"


def rounding_advice(bits: int) -> str:
    """The same, with the remedy."""
    return rounding_note(bits) + ". If rounding has caused this, use torchmnorm.add_jitter"


def _matrix_detail(fault: int, matrix: Tensor, bits: int) -> str:
    advice = rounding_advice(bits)
    if fault == Fault.ASYMMETRIC:
        if torch.equal(matrix, matrix.tril()) or torch.equal(matrix, matrix.triu()):
            return ": it is triangular. If it is a Cholesky factor L, pass L @ L.mT"
        i, j = divmod(int((matrix - matrix.mT).abs().argmax()), len(matrix))
        entries = f"entry ({i}, {j}) is {matrix[i, j]:.6g} and ({j}, {i}) is {matrix[j, i]:.6g}"
        return f": {entries}{advice}"
    if matrix.diagonal().min() < 0:
        return f": it has the negative variance {matrix.diagonal().min():.6g}{advice}"
    return (
        f": its correlations do not fit together{advice}. To learn a valid matrix, use "
        "torchmnorm.nn.Covariance or torchmnorm.nn.Correlation"
    )


class Report:
    """Each row's `Fault`, its `Doubt`s as bits, and its `Rule` if the error was asked for."""

    def __init__(self, statuses: Tensor) -> None:
        self.faults, self.doubts, self.rules = statuses.unbind(1)

    def take(self, doubt: int) -> Report:
        """Moves one doubt to a report of its own."""
        taken, nothing = self.doubts & doubt, torch.zeros_like(self.doubts)
        self.doubts = self.doubts - taken
        return Report(torch.stack([nothing, taken, nothing], 1))

    def first_fault(self, *, validate: bool) -> tuple[int, int] | None:
        """The first row that raises, and its fault."""
        raised = self.faults != 0
        if not validate:
            raised = torch.isin(self.faults, self.faults.new_tensor(_ALWAYS_RAISED))
        rows = raised.nonzero()
        return (int(rows[0]), int(self.faults[rows[0]])) if len(rows) else None

    def raise_fault(self, arguments: Mapping[str, Any]) -> None:
        """`arguments` are an operator's, which supply the message's details."""
        first = self.first_fault(validate=arguments.get("validate", True))
        if first is None:
            return
        (row, fault), bits, detail = first, arguments.get("bits", DOUBLE_BITS), ""
        sigma, index = arguments["sigma"], arguments.get("index")
        if fault in (Fault.ASYMMETRIC, Fault.INDEFINITE) and sigma.shape[1] == sigma.shape[2]:
            matrix = sigma[row % len(sigma) if index is None else index[row]]
            detail = _matrix_detail(fault, matrix.detach(), bits)
        elif fault == Fault.REVERSED:
            lower, upper = (arguments[x][row % len(arguments[x])] for x in ("lower", "upper"))
            for i in (lower > upper).nonzero()[:1, 0].tolist():
                detail = f" ({lower[i]:.17g} > {upper[i]:.17g} in component {i})"
        names = dict(zip(("point", "mean", "sigma"), arguments["names"].split(), strict=True))
        text = FAULTS[fault].format(row=row, detail=detail, rounding=rounding_note(bits), **names)
        raise RuntimeError(text) if fault == Fault.HOPELESS else ValueError(text)

    def warn(self, **details: Any) -> None:
        for doubt, message in _DOUBTS.items() if self.doubts.any() else ():
            if count := int((self.doubts & doubt).count_nonzero()):
                share = f"{count} of {len(self.doubts)}"
                warn_caller(message.format(share=share, rows=f"{share} rows", **details))
