"""Exact draws, and how they depend on the parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._inputs.layout import Layout
from torchmnorm._models.truncated.confined import Confined
from torchmnorm._numerics.masks import guarded, may_hold
from torchmnorm._ops.linalg.matrices import SquareRoot
from torchmnorm._ops.linalg.products import apply_matrix
from torchmnorm._ops.truncated.draws import Reparameterize, TruncatedSample
from torchmnorm._runtime.rows import TRUSTED


def _exact_draws(confined: Confined, layout: Layout, count: int) -> tuple[Tensor, Tensor]:
    """`(count, rows, m)`, and each row's seed."""
    seeds = torch.randint(2**62, (layout.n,), device=layout.matrices.device)
    (draws,) = TruncatedSample(*confined.detached_boxes(layout), seeds, count).call()
    return draws.transpose(0, 1), seeds


def sample(confined: Confined, shape: Sequence[int], batch: Sequence[int]) -> Tensor:
    draws, _ = _exact_draws(confined, confined.layout(batch), math.prod(shape))
    return draws.reshape(*shape, *batch, confined.dense.size)


def rsample(confined: Confined, shape: Sequence[int], batch: Sequence[int]) -> Tensor:
    """The same draws as `sample`, with gradients."""
    layout, count = confined.layout(batch), math.prod(shape)
    draws, seeds = _exact_draws(confined, layout, count)
    if shape:
        layout = confined.layout((*shape, *batch))
        seeds = (seeds + torch.arange(count, device=seeds.device)[:, None]).flatten()
    (draws,) = Reparameterize(draws.flatten(0, 1), seeds, *confined.boxes(layout)).call()
    draws, bounded = layout.restore(draws), confined.bounded()
    return _with_free_components(confined, draws, bounded) if may_hold(~bounded) else draws


def _with_free_components(confined: Confined, draws: Tensor, bounded: Tensor) -> Tensor:
    """Given the bounded components, the free ones are normal: their regression, plus a Cholesky
    factor times noise that stays the same."""
    bad, swept = confined.bad_rows(draws), confined.swept(bounded)[0]
    x, mean = guarded(bad, draws.double()), guarded(bad, confined.mean.double())
    centre = mean + apply_matrix(swept, torch.where(bounded, x - mean, 0))
    identity = torch.eye(swept.shape[-1], dtype=torch.float64, device=swept.device)
    # The sweep of a bad matrix is zero.
    kept = bounded | ~(swept.diagonal(0, -2, -1) > 0)
    layout = Layout(torch.where(kept[..., :, None] | kept[..., None, :], identity, swept))
    root, _ = SquareRoot(layout.matrices, TRUSTED, False, confined.checks.names()).call()
    root = layout.restore(root)
    inverse = torch.linalg.solve_triangular(root.detach(), identity, upper=False)
    noise = apply_matrix(inverse, torch.where(bounded, 0, x - centre).detach())
    free = centre + apply_matrix(root, noise)
    return torch.where(bounded, draws, draws.detach() + (free - free.detach()))
