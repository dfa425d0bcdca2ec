"""Posterior moments from the gradient of a log-likelihood.

Let g be its gradient in the mean, and M twice its gradient in the covariance S. Then the deviation
from the mean has the expectation S g, and the second moments S + S M S. The same holds for a term's
own variables, and a form's own gradient has as much of M as the diagonal needs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.transforms import vjp

Slopes = dict[str, Tensor]  # a gradient for each of a form's tensors


def row_slopes(
    log_likelihood: Callable[[Any, Tensor], Tensor],
    form: Any,
    mean: Tensor,
    *,
    of_form: bool = True,
) -> tuple[Tensor, Tensor, Slopes]:
    """The value, and each row's gradients for the mean and the form. `mean` has every row."""
    batch = mean.shape[:-1]
    own = form.mapped(lambda x, axes: x.double().expand(*batch, *x.shape[-axes:])).tensors()

    def of_rows(mean: Tensor, tensors: Slopes) -> Tensor:
        return log_likelihood(form.with_tensors(tensors) if of_form else form, mean)

    value, pullback = vjp(of_rows, mean.double(), own if of_form else {})
    return value, *pullback(torch.ones_like(value))
