"""The bounds of the paper's section "Bounds", on log F(x) = log P(X <= x) and its gradient."""

from __future__ import annotations

import functools
import itertools
import math

import torch
from torch import Tensor

from torchmnorm._functions.call import Call
from torchmnorm._inputs.arguments import TensorLike
from torchmnorm._runtime.limits import MAX_GRADIENT_BOUND
from torchmnorm._runtime.rows import symmetric
from torchmnorm._structures import MatrixLike


def log_cdf_lower(x: TensorLike, mean: TensorLike | None, sigma: MatrixLike) -> Tensor:
    """A lower bound on log F(x): -(x - mean)' sigma^-1 (x - mean) - C.

    C is m log(2 pi) / 2 + log(det sigma) / 2 + ||sigma^-1|| + log(m!), in the spectral norm.

    Args:
        x: ``(..., m)``.
        mean: ``(..., m)``, or ``None`` for zero.
        sigma: ``(..., m, m)``, not singular.

    Returns:
        A tensor of the broadcast batch shape ``(...)``.

    Example:
        >>> tm.bounds.log_cdf_lower([0, 0], None, torch.eye(2))
        tensor(-3.5310)
    """
    call = Call(mean, sigma).with_point(x)
    model = call.model()
    at_x = model.density(call.vectors["x"], log=True)
    at_mean = model.density(model.full_loc(), log=True)
    inverse_root = torch.linalg.inv(model.matrix.cholesky("bound"))
    norm = torch.linalg.matrix_norm(inverse_root, 2) ** 2
    return call.reader.result(2 * at_x - at_mean - norm - math.lgamma(call.m + 1))


@functools.cache
def _subsets(m: int, size: int) -> tuple[list[list[int]], list[int]]:
    """For each subset of this size and each of its members, the number of the subset without it;
    and for each such smaller subset, one (subset, member) that leads to it, flattened."""
    smaller = {s: k for k, s in enumerate(itertools.combinations(range(m), size - 1))}
    children = [
        [smaller[s[:i] + s[i + 1 :]] for i in range(size)]
        for s in itertools.combinations(range(m), size)
    ]
    parents = {child: k for k, child in enumerate(itertools.chain.from_iterable(children))}
    return children, [parents[k] for k in range(len(smaller))]


def _length(vectors: Tensor) -> Tensor:
    """The Euclidean norm, with derivatives of 0 at 0, where torch's second one is NaN."""
    zero = (vectors == 0).all(-1)
    length = torch.linalg.vector_norm(torch.where(zero[..., None], 1, vectors), dim=-1)
    return torch.where(zero, 0, length)


def _gradient_constant(sigma: Tensor) -> Tensor:
    """C_m(sigma). Conditioning in any order leaves the same matrix, so each subset comes once."""
    m, device = sigma.shape[-1], sigma.device
    levels, matrices = [], sigma[..., None, :, :]
    for size in range(m, 0, -1):
        variance = matrices.diagonal(dim1=-2, dim2=-1)
        slopes = (matrices - torch.diag_embed(variance)) / variance[..., None]
        levels.append((variance, slopes.abs().sum(-1), _length(slopes)))
        parents = torch.tensor(_subsets(m, size)[1], device=device)[:, None, None]
        subset, pivot = parents // size, parents % size
        places = torch.arange(size - 1, device=device)
        i, j = (k + (k >= pivot) for k in (places[:, None], places[None, :]))
        explained = slopes[..., subset, pivot, i] * matrices[..., subset, pivot, j]
        matrices = matrices[..., subset, i, j] - explained

    constants = sigma.new_ones(*sigma.shape[:-2], 1)
    for size, (variance, norm1, norm2) in enumerate(reversed(levels), start=1):
        inner = constants[..., torch.tensor(_subsets(m, size)[0], device=device)]
        steepness = torch.where(norm1 == 0, 1, norm1 * inner * (1 + norm2))
        # The unused branch must not overflow, or its gradient would be NaN.
        growth = (1.5 * math.log(2) / (steepness * torch.where(norm1 == 0, 1, variance))).exp()
        tied = 2 * growth * (1 + steepness / math.log(2))
        alone = torch.maximum(1 / variance, variance.rsqrt())
        constants = torch.where(norm1 == 0, alone, tied).sum(-1)
    return constants[..., 0]


def log_cdf_grad_upper(x: TensorLike, mean: TensorLike | None, sigma: MatrixLike) -> Tensor:
    """An upper bound on the norm of the gradient of log F in x: C_m(sigma) (1 + ||x - mean||).

    The constant is recursive and grows fast; it is ``inf`` where it overflows. Its cost doubles
    with each component, so ``m`` is at most 14.

    Args:
        x: ``(..., m)``.
        mean: ``(..., m)``, or ``None`` for zero.
        sigma: ``(..., m, m)``, not singular.

    Returns:
        A tensor of the broadcast batch shape ``(...)``.

    Example:
        >>> tm.bounds.log_cdf_grad_upper([3, 4], None, torch.eye(2))
        tensor(12.)
    """
    call = Call(mean, sigma).with_point(x)
    if call.m > MAX_GRADIENT_BOUND:
        raise ValueError(
            f"sigma has dimension {call.m}, and this bound's limit is {MAX_GRADIENT_BOUND}"
        )
    model, point = call.model(), call.vectors["x"]
    # The density raises for just the input that has no bound.
    model.checks.require(~model.density(point, log=True).isnan(), "x is NaN in row {row}")
    constant = _gradient_constant(symmetric(model.covariance().double()))
    return call.reader.result(constant * (1 + _length(point - model.full_loc())))
