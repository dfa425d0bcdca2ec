"""The left tail of Student's t in log space, differentiable in the degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._extension import run_kernel
from torchmnorm._ops.operator import Arguments, Gradients, Operator, Outputs, doubles, replace
from torchmnorm._ops.special import LOG_SQRT_2PI

_TERMS = 56


def _log_constant(df: Tensor) -> Tensor:
    """The log density at 0. The difference of lgammas cancels for large df, and torch's higher
    derivatives of lgamma are coarse, so this is Stirling's series, 16 steps further on."""
    a = 0.5 * df
    steps = torch.ones_like(a)
    for k in range(16):
        steps = steps * (1 - 0.5 / (a + (k + 0.5)))
    b = 1 / (a + 16)
    b2 = b * b
    series = b * (-1 / 8 + b2 * (1 / 192 + b2 * (-1 / 640 + b2 * (17 / 14336 - b2 * 31 / 18432))))
    return steps.log() + 0.5 * torch.log1p(16 / a) + series - LOG_SQRT_2PI


def _spread(t: Tensor, df: Tensor) -> Tensor:
    """log(1 + t^2 / df), also where t^2 overflows."""
    huge = t.abs() > 1e100
    moderate = torch.where(huge, 1e100, t)
    return torch.log1p(moderate * moderate / df) + 2 * torch.where(huge, t.abs() / 1e100, 1).log()


def student_log_pdf(t: Tensor, df: Tensor) -> Tensor:
    return _log_constant(df) - 0.5 * (df + 1) * _spread(t, df)


def _log_cdf_by_series(t: Tensor, df: Tensor) -> Tensor:
    """The expansions of csrc/kernels/student.h, for torch to differentiate."""
    a, outer = 0.5 * df, t * t * (df / 9 + 3) > df
    far, near = torch.where(outer, -t, 3), torch.where(outer, 0, -t)
    inverse, y = far.reciprocal().square(), near * near / (df + near * near)
    fraction = series = torch.ones_like(y)
    for j in range(_TERMS, 0, -1):
        n = j // 2
        top = (n + 0.5) * (a + n) if j % 2 else n * (a + (n - 0.5))
        fraction = 1 + top / (a + (j - 1)) * (df / (a + j)) * inverse / fraction
        series = 1 + (a + (j - 0.5)) / (j + 0.5) * y * series
    tail = student_log_pdf(far, df) + _spread(far, df) - (far * fraction).log()
    centre = (0.5 - near * student_log_pdf(near, df).exp() * series).log()
    return torch.where(outer, tail, centre)


class StudentLogCdf(Operator):
    """log P(T <= t) for t <= 0, and its derivative in `df`. The two arguments broadcast."""

    schema = "student_log_cdf(Tensor t, Tensor df) -> (Tensor, Tensor)"
    differentiable = ("t", "df")

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        shape = torch.broadcast_shapes(a.t.shape, a.df.shape)
        return doubles(a.t, *shape), doubles(a.t, *shape)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        t, df = (tensor.expand_as(outputs[0]).reshape(-1) for tensor in (a.t, a.df))
        run_kernel("student", t, df, *outputs)

    @staticmethod
    def _slopes(a: Arguments, outputs: Outputs, which: int) -> dict[str, Any]:
        """How to compute one output's derivative in each argument."""
        if which == 0:
            return {
                "t": lambda: (student_log_pdf(a.t, a.df) - outputs[0]).exp(),
                "df": lambda: outputs[1],
            }
        slope = torch.func.grad(lambda t, df: _log_cdf_by_series(t, df).sum(), argnums=1)
        second = torch.func.grad(lambda t, df: slope(t, df).sum(), argnums=(0, 1))
        in_t, in_df = second(*torch.broadcast_tensors(a.t, a.df))
        return {"t": lambda: in_t, "df": lambda: in_df}

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        used = [(c, cls._slopes(a, outputs, k)) for k, c in enumerate(cotangents) if c is not None]
        totals: dict[str, Any] = {n: sum(c * slopes[n]() for c, slopes in used) for n in needed}
        return {name: total.sum_to_size(getattr(a, name).shape) for name, total in totals.items()}

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        both = [cls._slopes(a, outputs, which) for which in (0, 1)]
        return [sum(t * slopes[name]() for name, t in tangents.items()) for slopes in both]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        rank = max(getattr(a, name).ndim - (name in batched) for name in cls.names)
        aligned = {}
        for name in batched:
            tensor = getattr(a, name)
            aligned[name] = tensor.reshape(size, *[1] * (rank + 1 - tensor.ndim), *tensor.shape[1:])
        return cls.call(replace(a, **aligned))


student_log_cdf = StudentLogCdf.register()
