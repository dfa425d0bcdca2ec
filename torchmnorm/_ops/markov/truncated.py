"""Draws, means and variances of a chain that is confined to a box."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchmnorm._methods import AUTO
from torchmnorm._ops.box.arguments import KINDS, drawn_size
from torchmnorm._ops.box.probability import BoxProbability
from torchmnorm._ops.markov.kalman import Steps
from torchmnorm._ops.markov.recurrence import linear
from torchmnorm._runtime.derivatives import RowOperator
from torchmnorm._runtime.operator import Operator, Outputs, doubles, operator
from torchmnorm._runtime.rows import TRUSTED, by_row, contiguous


@operator("markov_draws")
class MarkovDraws(Operator):
    """`(n, samples, m)`, from 2 m + 1 `uniforms` for each draw of each row. It has no gradient."""

    uniforms: Tensor
    lower: Tensor
    upper: Tensor
    mean: Tensor
    sigma: Tensor
    index: Tensor | None
    validate: bool
    names: str

    def allocate(self) -> Outputs:
        (n, width), m = self.uniforms.shape, self.sigma.shape[1]
        return (doubles(self.sigma, n, width // (2 * m + 1), m),)

    def compute(self, outputs: Outputs) -> None:
        n, samples, m = outputs[0].shape
        uniforms = self.uniforms.contiguous().view(n, samples, 2 * m + 1)
        boxes = self.lower, self.upper, self.mean, self.sigma, contiguous(self.index)
        self.run("markov_draws", n, *boxes, uniforms, outputs[0])


@operator("markov_moments")
class MarkovMoments(RowOperator):
    """`(n, 2 m)`: the means, and then the variances."""

    lower: Tensor
    upper: Tensor
    mean: Tensor
    sigma: Tensor
    index: Tensor | None
    validate: bool
    names: str

    differentiable = ("lower", "upper", "mean", "sigma")

    def allocate(self) -> Outputs:
        return (doubles(self.sigma, self.count_rows(), 2 * self.sigma.shape[1]),)

    def compute(self, outputs: Outputs) -> None:
        n, m = len(outputs[0]), self.sigma.shape[1]
        both = doubles(self.sigma, 2, n, m)
        boxes = self.lower, self.upper, self.mean, self.sigma, contiguous(self.index)
        self.run("markov_moments", n, *boxes, *both.unbind())
        outputs[0].view(n, 2, m).copy_(both.transpose(0, 1))

    def formula(self, known: Any, order: int) -> Tensor:
        """With H twice the gradient of log P in the covariance S, E[X - mean] is S times the
        gradient in the mean, and E[(X - mean)(X - mean)'] = S + S H S (Tallis 1961).

        The diagonal of that needs no more of H than the gradient in the packed form.
        """
        n = self.count_rows()
        inputs = self.lower, self.upper, self.mean, by_row(self.sigma, self.index)
        own = [x.expand(n, *x.shape[1:]).clone().requires_grad_() for x in inputs]
        lower, upper, mean, sigma = own
        method = AUTO._name, *AUTO._encode(drawn_size(sigma.shape[2]))
        options = None, KINDS["MARKOV"], TRUSTED, *method, True, False, False, self.names
        box = BoxProbability(sigma, *options, lower, upper, mean, precise=True)  # type: ignore[call-arg]
        found = torch.autograd.grad(box.call()[0].sum(), own, create_graph=True)
        d_lower, d_upper, d_mean = found[:3]
        steps, d = Steps.unpack(sigma), Steps.unpack(found[3])
        a, q, r, loading = steps

        # The diagonal of S H follows from the scale of a component, which P does not depend on.
        pairs = ((lower, d_lower), (upper, d_upper))
        scaled = -sum(torch.where(x.isfinite(), x - mean, 0) * slope for x, slope in pairs)
        shift = steps.state_product(d_mean) + r * d_mean
        second = linear(a.square(), 2 * q * (q * d.innovation + a * d.transition))
        second = second + 2 * r * (scaled - r * d.noise)
        if loading is not None and d.loading is not None:
            shift = shift + loading * (loading * d_mean).sum(-1, keepdim=True)
            common = loading * (loading * d.loading).sum(-1, keepdim=True)
            second = second + loading * (2 * steps.state_product(d.loading) + common)
        return torch.cat([mean + shift, steps.variances() + second - shift.square()], 1)
