"""Box probabilities whose gradients come with their values, from one pass of the kernel.

Above quadrature's limit, a backward pass must first repeat the forward one, which is a third of a
training step. That can be saved where all rows will get the same weight: in a loss that is a sum,
and for a single row. Any other backward pass takes the ordinary way.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.box.probability import BoxProbability
from torchmnorm._runtime.autograd import pull_back
from torchmnorm._runtime.operator import doubles, is_plain
from torchmnorm._runtime.report import Doubt

_INPUTS = BoxProbability.differentiable


def _is_uniform(weight: Tensor) -> bool:
    least, most = weight.aminmax()
    return bool(least == most) and bool(least != 0)


class _Early(torch.autograd.Function):
    """Gives None where a row has a fault, which may be one of its gradient alone."""

    @staticmethod
    def forward(ctx: Any, box: BoxProbability, *inputs: Tensor | None) -> Tensor | None:
        value, pairs = box.new_values(), zip(inputs, ctx.needs_input_grad[1:], strict=True)
        found = [doubles(value, *x.shape) if x is not None and wish else None for x, wish in pairs]
        arguments = None, torch.ones_like(value), None, False, *found
        report = box.quiet_kernel(box.plan(gradient=True), value.numel(), value, *arguments)
        if report is not None and report.faults.any():
            return None
        ctx.box, ctx.report = box.changed(dict.fromkeys(_INPUTS)), None
        if report is not None:
            ctx.report = report.take(Doubt.NOISY_GRADIENT)
            box.announce(report, warn=box.warn)
        ctx.save_for_backward(value, *inputs, *found)
        return value

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        value, *saved = ctx.saved_tensors
        inputs, found = saved[: len(_INPUTS)], saved[len(_INPUTS) :]
        box = ctx.box.changed(dict(zip(_INPUTS, inputs, strict=True)))
        if torch.is_grad_enabled() or not is_plain(weight) or not _is_uniform(weight):
            needed = [x for x, gradient in zip(_INPUTS, found, strict=True) if gradient is not None]
            return None, *map(pull_back(box, (value,), [weight], needed).get, _INPUTS)
        if ctx.report is not None:
            box.announce(ctx.report)
        scale = weight.flatten()[0]
        return None, *[gradient if gradient is None else gradient * scale for gradient in found]


class EarlyBox(BoxProbability):
    """The same operator. Only a plain call under autograd differs."""

    def apply_plain(self, *values: Any) -> Any:
        value = None
        if self.count_rows() > 0 and self.plan(gradient=True).as_values:
            value = _Early.apply(self, *[getattr(self, name) for name in _INPUTS])
        return BoxProbability.apply_plain(*values) if value is None else value
