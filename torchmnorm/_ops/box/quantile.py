"""Equicoordinate quantiles: the q at which P(all X <= q), or P(all |X| <= q), has a given value."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchmnorm._numerics.special import log1mexp
from torchmnorm._ops.box.arguments import BoxOperator
from torchmnorm._ops.box.probability import BoxProbability
from torchmnorm._runtime.operator import Outputs, operator
from torchmnorm._runtime.rows import by_row, contiguous


@operator("box_quantile")
class BoxQuantile(BoxOperator):
    """`log` and `complement` describe p."""

    p: Tensor
    mean: Tensor
    df: Tensor | None
    two_sided: bool

    differentiable = ("p", "mean", "df", "sigma")
    takes_one_row = False

    def allocate(self) -> Outputs:
        return (self.new_values(),)

    def compute(self, outputs: Outputs) -> None:
        inputs = (
            self.p,
            self.mean,
            self.df,
            self.sigma,
            contiguous(self.index),
            *self.plan().arguments,
        )
        self.run("quantile", *inputs, self.log, self.complement, self.two_sided, *outputs)

    def _residual(self, q: Tensor, sought: Tensor, constant: Tensor) -> Tensor:
        """In the log of the smaller of P and 1 - P, which is known to relative accuracy."""
        middle = -math.log(2) if self.log else 0.5
        p = torch.where(sought, self.p[:, 0], middle)
        log_p = p if self.log else p.log()
        residual = torch.zeros_like(q)
        for flipped in (False, True):
            rows = sought & ((p > middle) == flipped)
            if not rows.any():
                continue
            upper = torch.where(rows[:, None] & ~constant, q[:, None], math.inf)
            matrices = self.sigma, self.index, self.kind, self.bits
            method = self.method, self.options, self.rtol, self.points
            wishes = True, self.complement != flipped, self.validate, self.names
            lower = -upper if self.two_sided else None
            box = BoxProbability(*matrices, *method, *wishes, lower, upper, self.mean, df=self.df)
            target = log_p if not flipped else log1mexp(p) if self.log else (-p).log1p()
            residual = torch.where(rows, box.call()[0] - target, residual)
        return residual

    def formula(self, known: Any, order: int) -> Tensor:
        """Each step of Newton's method from the root, with its true slope, gains one order."""
        constant = by_row(self.unpacked().variances(), self.index) <= 0
        centres = self.mean.abs() if self.two_sided else self.mean
        # P jumps from 0 at the largest constant component, so no quantile lies below that.
        least = torch.where(constant, centres, -math.inf).amax(1)
        lowest, highest = (-math.inf, 0) if self.log else (0, 1)
        inner = (self.p[:, 0] > lowest) & (self.p[:, 0] < highest) & known.isfinite()
        sought = inner & (known > least)
        q = torch.where(sought, known, 1).requires_grad_()
        for step in range(order if sought.any() else 0):
            residual = self._residual(q, sought, constant)
            if step == 0:
                (slope,) = torch.autograd.grad(residual.sum(), q, retain_graph=True)
            q = q - (residual - residual.detach()) / torch.where(sought, slope, 1)
        return torch.where(sought, q, torch.where(inner, least, known))
