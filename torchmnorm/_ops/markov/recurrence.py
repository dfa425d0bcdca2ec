"""First-order recurrences along the last axis. The derivative of one is a linear one."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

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


def earlier(x: Tensor, first: float = 0) -> Tensor:
    """x[t - 1] at t."""
    return pad(x[..., :-1], (1, 0), value=first)


def later(x: Tensor, last: float = 0) -> Tensor:
    """x[t + 1] at t."""
    return pad(x[..., 1:], (0, 1), value=last)


@operator("recurrence")
class Recurrence(Operator):
    """x[t] = (a[t] x[t - 1] + b[t]) / (c[t] x[t - 1] + d[t]) from x[-1] = 0, or from the other end.

    All have one shape. Without `c` and `d` it is linear.
    """

    a: Tensor
    b: Tensor
    c: Tensor | None
    d: Tensor | None
    reverse: bool

    differentiable = ("a", "b", "c", "d")

    def allocate(self) -> Outputs:
        return (doubles(self.a, *self.a.shape),)

    def compute(self, outputs: Outputs) -> None:
        m = self.a.shape[-1]
        rows = [x if x is None else x.reshape(-1, m) for x in (self.a, self.b, self.c, self.d)]
        self.run("recurrence", *rows, self.reverse, outputs[0].view(-1, m))

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs

    def _partials(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor | float]]:
        """The derivatives of x[t] in the x before it, and in each argument at t."""
        before = later(x) if self.reverse else earlier(x)
        if self.c is None or self.d is None:
            return self.a, {"a": before, "b": 1.0}
        scale = 1 / (self.c * before + self.d)
        partials = {"a": before * scale, "b": scale, "c": -x * before * scale, "d": -x * scale}
        return (self.a - self.c * x) * scale, {**partials}

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        slope, partials = self._partials(saved[0])
        slope = earlier(slope) if self.reverse else later(slope)
        adjoint = linear(slope, cotangents[0], reverse=not self.reverse)
        return {name: adjoint * partials[name] for name in needed}

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        slope, partials = self._partials(outputs[0])
        push = total(tangent * partials[name] for name, tangent in tangents.items())
        return [linear(slope, push, reverse=self.reverse)]

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        shared = {name: getattr(self, name) for name in self.differentiable if name not in batched}
        copies = {name: x.expand(size, *x.shape) for name, x in shared.items() if x is not None}
        return self.changed(copies).call()


def linear(a: Tensor, b: Tensor, *, reverse: bool = False) -> Tensor:
    a, b = torch.broadcast_tensors(a, b)
    return Recurrence(a, b, None, None, reverse).call()[0]


def fractional(a: Tensor, b: Tensor, c: Tensor, d: Tensor, *, reverse: bool = False) -> Tensor:
    a, b, c, d = torch.broadcast_tensors(a, b, c, d)
    return Recurrence(a, b, c, d, reverse).call()[0]
