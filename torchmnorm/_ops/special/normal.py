"""The kernels' vector special functions, as elementwise operators on float64."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
SQRT_2PI = math.sqrt(2 * math.pi)

# Mirrors Special in csrc/api.h.
Special = enum.IntEnum("Special", "EXP LOG CDF LOG_CDF SCALED_TAIL QUANTILE LOG_QUANTILE", start=0)


def log_normal_pdf(x: Tensor) -> Tensor:
    return -0.5 * x * x - LOG_SQRT_2PI


class _Elementwise(Operator):
    differentiable = ("x",)
    function: ClassVar[Special]

    @staticmethod
    def slope(x: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.x, *a.x.shape),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        run_kernel("special", cls.function, a.x.reshape(-1), outputs[0])

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        return {"x": cotangents[0] * cls.slope(a.x, outputs[0])}

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        return [tangents["x"] * cls.slope(a.x, outputs[0])]

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        return cls.call(a)


class ScaledTail(_Elementwise):
    """Phi(-x) exp(x^2 / 2), for x >= 0."""

    schema = "scaled_tail(Tensor x) -> Tensor"
    function = Special.SCALED_TAIL

    @staticmethod
    def slope(x: Tensor, y: Tensor) -> Tensor:
        return x * y - 1 / SQRT_2PI


class LogCdf(_Elementwise):
    """log Phi(x). The slope of torch's `log_ndtr` loses its digits far in the left tail."""

    schema = "log_cdf(Tensor x) -> Tensor"
    function = Special.LOG_CDF

    @staticmethod
    def slope(x: Tensor, y: Tensor) -> Tensor:
        left = x < 0
        far = 1 / (SQRT_2PI * scaled_tail(torch.where(left, -x, 0)))
        return torch.where(left, far, torch.where(left, 0, log_normal_pdf(x) - y).exp())


class LogQuantile(_Elementwise):
    """Phi^-1(exp(x)), for x <= log(1/2)."""

    schema = "log_quantile(Tensor x) -> Tensor"
    function = Special.LOG_QUANTILE

    @staticmethod
    def slope(x: Tensor, y: Tensor) -> Tensor:
        return SQRT_2PI * scaled_tail(-y)


scaled_tail = ScaledTail.register()
log_cdf = LogCdf.register()
log_quantile = LogQuantile.register()


def score_of_tail(log_tail: Tensor, right: Tensor) -> Tensor:
    """The normal score of a point, from its smaller tail and whether that is the right one."""
    z = log_quantile(log_tail)
    return torch.where(right, -z, z)
