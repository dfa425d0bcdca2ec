"""The left tail of Student's t in log space, differentiable in the degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._ops.special.margins import aligned_for_batch
from torchmnorm._ops.special.normal import LOG_SQRT_2PI
from torchmnorm._runtime import transforms
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles

_MAX_ORDER = 4  # kMaxStudentOrder in csrc/api.h
NORMAL_DF = 1e30  # from here on, t is normal to the last digit


def _log_constant(df: Tensor) -> Tensor:
    """The log density at 0. The difference of lgammas cancels for large df, and torch's higher
    derivatives of lgamma are coarse, so this is Stirling's series, 16 steps further on."""
    a = 0.5 * df
    steps = torch.log1p(-0.5 / (a[..., None] + 0.5 + torch.arange(16, device=a.device))).sum(-1)
    b = 1 / (a + 16)
    b2 = b * b
    series = b * (-1 / 8 + b2 * (1 / 192 + b2 * (-1 / 640 + b2 * (17 / 14336 - b2 * 31 / 18432))))
    return steps + 0.5 * torch.log1p(16 / a) + series - LOG_SQRT_2PI


def _spread(t: Tensor, df: Tensor) -> Tensor:
    """log(1 + t^2 / df), also where t^2 overflows."""
    huge = t.abs() > 1e100
    moderate = torch.where(huge, 1e100, t)
    return torch.log1p(moderate * moderate / df) + 2 * torch.where(huge, t.abs() / 1e100, 1).log()


def student_log_pdf(t: Tensor, df: Tensor) -> Tensor:
    return _log_constant(df) - 0.5 * (df + 1) * _spread(t, df)


def _slope_in_t(t: Tensor, df: Tensor, order: int) -> Tensor:
    """The derivative in t of the log CDF's `order`-th derivative in df."""
    if order == 0:
        return (student_log_pdf(t, df) - student_log_cdf(t, df, 0)).exp()
    t, df = torch.broadcast_tensors(t, df)
    return transforms.grad(lambda df: _slope_in_t(t, df, order - 1).sum())(df)


class StudentLogCdf(Operator):
    """The `order`-th derivative in `df` of log P(T <= t), for t <= 0. The arguments broadcast."""

    schema = "student_log_cdf(Tensor t, Tensor df, int order) -> Tensor"
    differentiable = ("t", "df")

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        if a.order > _MAX_ORDER:
            raise NotImplementedError(f"derivatives in df go up to order {_MAX_ORDER}")
        return (doubles(a.t, *broadcast_batches({"t": a.t.shape, "df": a.df.shape})),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        t, df = (tensor.expand_as(outputs[0]).reshape(-1) for tensor in (a.t, a.df))
        run_kernel("student", t, df, a.order, *outputs)

    @staticmethod
    def _slope(a: Arguments, output: Tensor, name: str) -> Tensor:
        if name == "df":
            return student_log_cdf(a.t, a.df, a.order + 1)
        if a.order == 0:
            return (student_log_pdf(a.t, a.df) - output).exp()
        return _slope_in_t(a.t, a.df, a.order)

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        totals = {name: cotangents[0] * cls._slope(a, outputs[0], name) for name in needed}
        return {name: total.sum_to_size(getattr(a, name).shape) for name, total in totals.items()}

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        return [sum(t * cls._slope(a, outputs[0], name) for name, t in tangents.items())]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        return cls.call(aligned_for_batch(a, cls.differentiable, batched))


student_log_cdf = StudentLogCdf.register()
