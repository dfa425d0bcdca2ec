"""The kernels' vector special functions, as elementwise operators on float64."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchmnorm._numerics.special import LOG_SQRT_2PI
from torchmnorm._runtime.extension import kernel_enum
from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Operator,
    Outputs,
    doubles,
    operator,
)

SQRT_2PI = math.sqrt(2 * math.pi)
Special = kernel_enum("Special")


def log_normal_pdf(x: Tensor) -> Tensor:
    return -0.5 * x * x - LOG_SQRT_2PI


@dataclasses.dataclass(eq=False, repr=False)
class _Elementwise(Operator):
    x: Tensor

    differentiable = ("x",)
    function: ClassVar[int]

    @staticmethod
    def slope(x: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def allocate(self) -> Outputs:
        return (doubles(self.x, *self.x.shape),)

    def compute(self, outputs: Outputs) -> None:
        self.run("special", self.function, self.x.reshape(-1), outputs[0])

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        return {"x": cotangents[0] * self.slope(self.x, saved[0])}

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        return [tangents["x"] * self.slope(self.x, outputs[0])]

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        return self.call()


@operator("scaled_tail")
class ScaledTail(_Elementwise):
    """Phi(-x) exp(x^2 / 2), for x >= 0."""

    function = Special.SCALED_TAIL

    @staticmethod
    def slope(x: Tensor, y: Tensor) -> Tensor:
        return x * y - 1 / SQRT_2PI


@operator("log_cdf")
class LogCdf(_Elementwise):
    """log Phi(x). The slope of torch's `log_ndtr` loses its digits far in the left tail."""

    function = Special.LOG_CDF

    @staticmethod
    def slope(x: Tensor, y: Tensor) -> Tensor:
        left = x < 0
        far = 1 / (SQRT_2PI * scaled_tail(torch.where(left, -x, 0)))
        return torch.where(left, far, torch.where(left, 0, log_normal_pdf(x) - y).exp())


@operator("log_quantile")
class LogQuantile(_Elementwise):
    """Phi^-1(exp(x)), for x <= log(1/2)."""

    function = Special.LOG_QUANTILE

    @staticmethod
    def slope(x: Tensor, y: Tensor) -> Tensor:
        return SQRT_2PI * scaled_tail(-y)


def scaled_tail(x: Tensor) -> Tensor:
    return ScaledTail(x).call()[0]


def log_cdf(x: Tensor) -> Tensor:
    return LogCdf(x).call()[0]


def log_quantile(x: Tensor) -> Tensor:
    return LogQuantile(x).call()[0]


def score_of_tail(log_tail: Tensor, right: Tensor) -> Tensor:
    """The normal score of a point, from its smaller tail and whether that is the right one."""
    z = log_quantile(log_tail)
    return torch.where(right, -z, z)
