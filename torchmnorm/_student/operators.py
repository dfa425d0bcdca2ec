"""The operators for a box probability of Student's t, and for an equicoordinate quantile."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.layout import Layout
from torchmnorm._methods import Gassmann, Method, decode, read_method
from torchmnorm._numerics.special import log1mexp
from torchmnorm._runtime.operator import Arguments
from torchmnorm._runtime.rows import by_row
from torchmnorm._structures import Structure
from torchmnorm._student import quantile, tuning
from torchmnorm._student.adaptive import AdaptiveDerivative, AdaptiveValue, RowFunction
from torchmnorm._student.rows import Normals, pack
from torchmnorm._student.scale.integrand import Integrand
from torchmnorm._student.scale.probability import log_probability

_SHARED = (
    "Tensor sigma, Tensor? index, bool low_rank, int bits, str method, int[] options, float rtol, "
    "Tensor? points, bool log, bool complement, bool validate, str names"
)
_JUMP = (
    "a component has zero variance and a delta that is not 0, so the probability given the scale "
    "jumps, and its gradient is not computed. Give that component a small variance"
)


def _normals(a: Arguments, **requests: Any) -> Normals:
    method = decode(a.method, a.options, a.rtol, None if a.points is None else a.points.clone())
    finest = tuning.AGREEMENT.up_to_five if isinstance(method, Gassmann) else a.rtol or math.inf
    return Normals(a.sigma, a.low_rank, a.bits, method, finest=finest, **requests)


def _rehearse(a: Arguments, lower: Tensor | None, upper: Tensor | None) -> Tensor:
    point, mean, matrix = a.names.split()
    normals = _normals(a, checks=Checks(a.validate, mean, matrix))
    normals = dataclasses.replace(normals, packed=by_row(a.sigma, a.index))
    return normals.log_box(lower, upper, a.mean, name=point)[0]


class _Box(RowFunction):
    inputs = ("lower", "upper", "mean", "delta", "df", "sigma")

    @staticmethod
    def _integrand(a: Arguments, n: int, *, error: bool) -> Integrand:
        normals = _normals(a, complement=a.complement, wants_error=error)
        return Integrand(normals, (a.lower, a.upper), a.mean, a.delta, a.df[:, 0], n)

    @staticmethod
    def _bad_rows(a: Arguments) -> Tensor:
        """Those whose fault the subtraction of the mean may hide from the kernels."""
        bad = ~(a.df[:, 0] > 0)
        if a.mean is not None:
            bad = bad | ~a.mean.isfinite().all(1)
        if a.lower is not None and a.upper is not None:
            bad = bad | (a.lower > a.upper).any(1)
        return bad

    @staticmethod
    def value(a: Arguments, n: int) -> tuple[Tensor, Tensor]:
        log_p, error = log_probability(_Box._integrand(a, n, error=a.error))
        bad = _Box._bad_rows(a) | log_p.isnan()
        log_p, error = torch.where(bad, math.nan, log_p), torch.where(bad, math.nan, error)
        if a.log:
            return log_p, error
        return log_p.exp(), torch.where(log_p == -math.inf, 0, log_p.exp() * error.expm1())

    @staticmethod
    def differentiable(a: Arguments, n: int, order: int) -> Tensor:
        f = _Box._integrand(a, n, error=False)
        bad = _Box._bad_rows(a)
        if a.delta is not None:
            limited = f.lower.isfinite() | f.upper.isfinite()
            jumps = ((f.normals.sd == 0) & (a.delta != 0) & limited).any(1) & ~f.is_normal
            if a.validate and jumps.any():
                raise ValueError(_JUMP)
            bad = bad | jumps
        if not a.log:
            f.widen_empty_intervals()
        log_p = log_probability(f)[0] * torch.where(bad, math.nan, 1)
        return log_p if a.log else log_p.exp()

    @staticmethod
    def rehearse(a: Arguments) -> Tensor:
        return _rehearse(a, a.lower, a.upper)


class _Quantile(RowFunction):
    inputs = ("p", "mean", "df", "sigma")

    @staticmethod
    def _equations(a: Arguments, n: int) -> Iterator[tuple[Tensor, quantile.Equation]]:
        """The rows with 0 < P <= 1/2 and their equation, then those with 1/2 < P < 1."""
        p, mean = a.p[:, 0].expand(n), a.mean.expand(n, -1)
        least, middle, most = (-math.inf, -math.log(2), 0) if a.log else (0, 0.5, 1)
        df = None if a.df is None else a.df[:, 0].expand(n)
        valid = (least < p) & (p < most) & mean.isfinite().all(1) & (df is None or df > 0)
        for flipped in (False, True):
            rows = (valid & ((p > middle) == flipped)).nonzero()[:, 0]
            if len(rows) == 0:
                continue
            if flipped:
                target = log1mexp(p[rows]) if a.log else (-p[rows]).log1p()
            else:
                target = p[rows] if a.log else p[rows].log()
            normals = _normals(a, complement=a.complement != flipped).take(rows)
            own_df = None if df is None else df[rows]
            yield rows, quantile.Equation(normals, mean[rows], own_df, target, a.two_sided)

    @staticmethod
    def value(a: Arguments, n: int) -> tuple[Tensor, Tensor]:
        p, q = a.p[:, 0].expand(n), a.p.new_full((n,), math.nan)
        ends = (0.0 if a.two_sided else -math.inf, math.inf)
        for level, end in zip(
            (-math.inf, 0) if a.log else (0, 1), ends[:: 1 - 2 * a.complement], strict=True
        ):
            q[p == level] = end
        for rows, equation in _Quantile._equations(a, n):
            q[rows] = quantile.solve(equation)
        # A row may have got its quantile without any probability that would have checked it.
        valid = _normals(a).log_box(None, None, a.mean)[0] == 0
        q = torch.where(valid & (a.df is None or a.df[:, 0] > 0), q, math.nan)
        return q, torch.zeros_like(q)

    @staticmethod
    def differentiable(a: Arguments, n: int, order: int) -> Tensor:
        q = a.known.clone()
        for rows, equation in _Quantile._equations(a, n):
            q = q.index_put((rows,), quantile.with_derivatives(equation, a.known[rows], order))
        return q

    @staticmethod
    def rehearse(a: Arguments) -> Tensor:
        upper = (
            a.known.nan_to_num(1, 1, 1).clone()[:, None]
            if hasattr(a, "known")
            else a.p.new_ones(1, 1)
        )
        upper = upper.expand(-1, a.sigma.shape[1])
        return _rehearse(a, -upper if a.two_sided else None, upper)


_BOX = (
    f"Tensor? lower, Tensor? upper, Tensor? mean, Tensor? delta, Tensor df, {_SHARED}, bool error"
)
_QUANTILE = f"Tensor p, Tensor mean, Tensor? df, {_SHARED}, bool two_sided"


class StudentBoxDerivative(AdaptiveDerivative):
    function, inputs = _Box, _Box.inputs


class StudentBox(AdaptiveValue):
    schema = f"student_box({_BOX}) -> (Tensor, Tensor)"
    function, differentiable, gradient = _Box, _Box.inputs, StudentBoxDerivative


class QuantileDerivative(AdaptiveDerivative):
    function, inputs, extra_rows = _Quantile, _Quantile.inputs, ("weight", "known")


class Quantile(AdaptiveValue):
    schema = f"equicoordinate_quantile({_QUANTILE}) -> (Tensor, Tensor)"
    function, differentiable, gradient = _Quantile, _Quantile.inputs, QuantileDerivative


StudentBoxDerivative.register_for("student_box_derivative", _BOX)
QuantileDerivative.register_for("equicoordinate_quantile_derivative", _QUANTILE)
student_box = StudentBox.register()
equicoordinate_quantile = Quantile.register()


def call_on_rows(
    operator: Any,
    vectors: list[Tensor | None],
    matrix: Structure,
    method: Method,
    *,
    log: bool,
    complement: bool,
    name: str = "upper",
    **own: bool,
) -> tuple[Tensor, Tensor]:
    """Calls one of the two operators on arguments of any batch shape. A scalar is `(..., 1)`."""
    packed, low_rank, bits = pack(matrix)
    layout, chosen, checks = Layout(packed, *vectors), read_method(method), matrix.checks
    value, error = operator(
        *[layout.optional(vector) for vector in vectors],
        *(layout.matrices, layout.index, low_rank, bits),
        *(chosen._name, *chosen._encode(matrix.size)),
        *(log, complement, checks.validate, checks.names(name), *own.values()),
    )
    return layout.restore(value), layout.restore(error).detach()
