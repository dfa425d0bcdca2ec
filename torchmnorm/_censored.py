"""The likelihood of rows that each have their own observed, censored and missing entries."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmnorm import _ops
from torchmnorm._formulas.closed_form import partly_observed
from torchmnorm._layout import Layout
from torchmnorm._methods import Method, box_options
from torchmnorm._model import Model
from torchmnorm._plumbing.operator import is_eager
from torchmnorm._plumbing.rows import TRUSTED, by_row, matrix_index


def _group(observed: Tensor, layout: Layout) -> tuple[Tensor, Tensor, Tensor | None]:
    """A matrix and a pattern for each distinct pair of the two, and each row's number among them.

    Where the patterns cannot be inspected, as under a transform, every row is its own group.
    """
    sigma, (n, m) = layout.matrices, observed.shape
    if sigma.shape[0] == n or not is_eager(observed):
        return by_row(sigma, layout.index).expand(n, m, m), observed, None
    groups, count = matrix_index(sigma, layout.index, n), 0
    for part in observed.split(24, dim=1):
        codes = (part * 2 ** torch.arange(part.shape[1], device="cpu")).sum(1)
        distinct, groups = torch.unique(groups * 2**24 + codes, return_inverse=True)
        count = len(distinct)
    example = groups.new_empty(count).scatter_(0, groups, torch.arange(n, device="cpu"))
    return sigma[matrix_index(sigma, layout.index, n)[example]], observed[example], groups


def censored_log_prob(model: Model, lower: Tensor, upper: Tensor, method: Method) -> Tensor:
    observed = (lower == upper) & lower.isfinite()
    x = 0.5 * torch.where(observed, lower.double(), 0) + 0.5 * torch.where(observed, upper, 0)
    z = model.scores(x)
    if model.margins:
        lower, upper = (
            torch.where(observed, -math.inf, lower),
            torch.where(observed, math.inf, upper),
        )
    lower, upper, _ = box = model.score_box(lower, upper)
    mean = model.full_mean() if box[2] is None else box[2].double()

    layout = Layout(model.sigma, lower, upper, mean, z)
    sigma, patterns, index = _group(layout.rows(observed, every=True), layout)
    names = f"upper {model.names}"
    swept = _ops.sweep(sigma, patterns, model.bits, False, names)
    if model.validate:
        model.check()
        message = "the observed entries of row {row} have a singular covariance, and no density"
        model.require(~by_row(swept[1], index).isnan(), message)
    options = box_options(method, model.size, TRUSTED, True, model.validate, False, False)

    def log_box(*arguments: Tensor | None) -> Tensor:
        return _ops.box(*arguments, *options, names)[0]

    low, high, deviation, mean = (layout.rows(t) for t in (lower, upper, z - mean, mean))
    value = partly_observed(log_box, low, high, deviation, mean, swept, patterns, index)
    value = layout.restore(value)
    if model.margins:
        value = value + torch.where(observed, model.log_jacobians(x, z), 0).sum(-1)
    return value
