"""The left tail of Student's t in log space, differentiable in the degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._numerics.special import LOG_SQRT_2PI
from torchmnorm._ops.special.margins import aligned_for_batch
from torchmnorm._runtime import transforms
from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Operator,
    Outputs,
    doubles,
    operator,
)
from torchmnorm._runtime.rows import total

_MAX_ORDER = 4  # kMaxStudentOrder in csrc/api/special.h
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


@operator("student_log_cdf")
class StudentLogCdf(Operator):
    """The `order`-th derivative in `df` of log P(T <= t), for t <= 0. The arguments broadcast."""

    t: Tensor
    df: Tensor
    order: int

    differentiable = ("t", "df")

    def allocate(self) -> Outputs:
        if self.order > _MAX_ORDER:
            raise NotImplementedError(f"derivatives in df go up to order {_MAX_ORDER}")
        return (doubles(self.t, *broadcast_batches({"t": self.t.shape, "df": self.df.shape})),)

    def compute(self, outputs: Outputs) -> None:
        t, df = (tensor.expand_as(outputs[0]).reshape(-1) for tensor in (self.t, self.df))
        self.run("student", t, df, self.order, *outputs)

    def _slope(self, output: Tensor, name: str) -> Tensor:
        if name == "df":
            return student_log_cdf(self.t, self.df, self.order + 1)
        if self.order == 0:
            return (student_log_pdf(self.t, self.df) - output).exp()
        return _slope_in_t(self.t, self.df, self.order)

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        totals = {name: cotangents[0] * self._slope(saved[0], name) for name in needed}
        return {name: each.sum_to_size(getattr(self, name).shape) for name, each in totals.items()}

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        return [total(t * self._slope(outputs[0], name) for name, t in tangents.items())]

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        return aligned_for_batch(self, self.differentiable, batched).call()


def student_log_cdf(t: Tensor, df: Tensor, order: int) -> Tensor:
    return StudentLogCdf(t, df, order).call()[0]
