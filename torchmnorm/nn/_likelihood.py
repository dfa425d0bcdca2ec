"""The negative log-likelihood of labels, in general and as one kernel for a small training step.

For a few labels, the operators and their autograd nodes cost several times the integration. So
the usual step gets its loss and its gradients from one call, and all else takes the general way.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchmnorm._methods import Auto, Method, read_method
from torchmnorm._models.normal import Model
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.limits import AUTO_QUADRATURE
from torchmnorm._runtime.operator import is_plain
from torchmnorm._runtime.rows import eigenvalue_tolerance
from torchmnorm._structures import Dense
from torchmnorm.nn._base import gradients_again
from torchmnorm.nn._labels import label_limits


def probit_loss(
    model: Model, labels: Tensor, edges: Tensor | None, method: Method, reduction: str
) -> Tensor:
    """`edges` is as for `label_limits`."""
    lower, upper = label_limits(labels, edges, model.checks.validate)
    losses = -model.box(lower, upper, method, log=True)[0]
    if reduction == "none":
        return losses
    return losses.mean() if reduction == "mean" else losses.sum()


class _Step(torch.autograd.Function):
    """Gives None where the kernel has anything to report."""

    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, sigma: Tensor, labels: Tensor, form: Dense, reduction: str
    ) -> Tensor | None:
        n, m = mean.shape
        wants_mean, wants_sigma = ctx.needs_input_grad[:2]
        loss = mean.new_empty(())
        d_mean = mean.new_empty((n, m)) if wants_mean else None
        d_sigma = mean.new_empty((m, m)) if wants_sigma else None
        options = eigenvalue_tolerance(form.bits, m), -1 / n if reduction == "mean" else -1.0
        fault, doubts = run_kernel(
            "probit_step", labels, mean, sigma, *options, loss, d_mean, d_sigma
        )
        if fault >= 0 or any(doubts):
            return None
        ctx.save_for_backward(mean, sigma, labels, d_mean, d_sigma)
        ctx.options = form.bits, form.checks, reduction
        return loss

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        mean, sigma, labels, *gradients = ctx.saved_tensors
        if not torch.is_grad_enabled():
            return *[g if g is None else g * cotangent for g in gradients], None, None, None
        bits, checks, reduction = ctx.options

        def loss(mean: Tensor, sigma: Tensor) -> Tensor:
            model = Model(mean, Dense(sigma, bits, checks))
            return probit_loss(model, labels, None, "auto", reduction).to(mean.dtype)

        return gradients_again(ctx, loss, (mean, sigma), cotangent)


def fused_loss(model: Model, labels: Tensor, method: Method, reduction: str) -> Tensor | None:
    """The loss of 0/1 labels, or None if this call is for `probit_loss`."""
    mean, form = model.mean, model.matrix
    if mean is None or not isinstance(form, Dense) or reduction == "none":
        return None
    sigma = form.matrices
    if not (is_plain(mean, sigma, labels) and isinstance(read_method(method), Auto)):
        return None
    trains = torch.is_grad_enabled() and (mean.requires_grad or sigma.requires_grad)
    shape = mean.shape
    is_batch = len(shape) == sigma.ndim == 2 and labels.shape == shape and shape[0] > 0
    if trains and is_batch and shape[1] <= AUTO_QUADRATURE and mean.dtype == sigma.dtype:
        return _Step.apply(mean, sigma, labels, form, reduction)
    return None
