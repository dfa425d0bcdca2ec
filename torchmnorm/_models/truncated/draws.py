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


def _exact_draws(confined: Confined, count: int, batch: Sequence[int]) -> tuple[Tensor, Tensor]:
    """`(count, rows, m)`, and each row's seed."""
    matrix, vectors = confined.matrix, (confined.lower, confined.upper, confined.mean)
    seeds = torch.randint(2**62, (math.prod(batch),), device=matrix.new_zeros().device)
    draws = matrix.truncated_draws(vectors, count, batch)
    if draws is None:
        boxes = confined.detached_boxes(confined.layout(batch))
        (draws,) = TruncatedSample(*boxes, seeds, count).call()  # type: ignore[call-arg]
    return draws.transpose(0, 1), seeds


def sample(confined: Confined, shape: Sequence[int], batch: Sequence[int]) -> Tensor:
    draws, _ = _exact_draws(confined, math.prod(shape), batch)
    return draws.reshape(*shape, *batch, confined.matrix.size)


def rsample(confined: Confined, shape: Sequence[int], batch: Sequence[int]) -> Tensor:
    """The same draws as `sample`, with gradients."""
    layout, count = confined.layout(batch), math.prod(shape)
    draws, seeds = _exact_draws(confined, count, batch)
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
