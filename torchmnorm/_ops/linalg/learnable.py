"""The layers' learnable matrices, from their parameters.

The dense formula serves every device, transform and order of derivative. For a small matrix its
dozen operators cost more than a whole loss, so a plain call and its gradient go to a kernel.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import is_plain
from torchmnorm._runtime.rows import symmetric
from torchmnorm._runtime.transforms import gradients_again

# By hand: above it the product outweighs the operators, and the formula has BLAS and threads.
_MAX_KERNEL_SIZE = 128
# The floor under a low-rank diagonal is no higher than this, which only half precision asks for.
_LARGEST_FLOOR = 1 / 16


def rounding_margin(m: int, dtype: torch.dtype) -> float:
    """More than rounding to `dtype` can take from an eigenvalue of a correlation matrix."""
    working = torch.finfo(torch.float64 if dtype == torch.float64 else torch.float32)
    return min(math.sqrt(m) * (torch.finfo(dtype).eps + 3 * working.eps) + m * 1e-14, 0.5)


def _formula(below_diagonal: Tensor, log_sd: Tensor | None, m: int) -> Tensor:
    """Fills a unit lower triangle row by row, and scales each row to length 1."""
    device, dtype = below_diagonal.device, torch.promote_types(below_diagonal.dtype, torch.float32)
    i, j = torch.tril_indices(m, m, -1, device=device)
    identity = torch.eye(m, dtype=dtype, device=device)
    factor = identity.index_put((i, j), below_diagonal.to(dtype))
    factor = factor / factor.detach().abs().amax(1, keepdim=True)
    factor = factor / torch.linalg.vector_norm(factor, dim=1, keepdim=True)
    # Autocast would round the product to a matrix that need not be valid.
    autocast = device.type if torch.amp.is_autocast_available(device.type) else "cpu"
    with torch.autocast(autocast, enabled=False):
        product = symmetric(factor @ factor.mT)
    # Such a product is easily singular to rounding, so the correlations shrink by more than that.
    shrunk = product * (1 - rounding_margin(m, below_diagonal.dtype))
    matrix = torch.where(identity == 1, identity, shrunk)
    if log_sd is None:
        return matrix.to(below_diagonal.dtype)
    sd = log_sd.to(dtype).exp()
    return (matrix * (sd[:, None] * sd)).to(log_sd.dtype)


class _ByKernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, below_diagonal: Tensor, log_sd: Tensor | None, m: int) -> Tensor:
        ctx.save_for_backward(below_diagonal, log_sd)
        ctx.shrinkage = rounding_margin(m, below_diagonal.dtype)
        matrix = below_diagonal.new_empty((m, m))
        run_kernel("learnable_matrix", below_diagonal, log_sd, ctx.shrinkage, matrix)
        return matrix

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        parameters = ctx.saved_tensors
        if not torch.is_grad_enabled() and is_plain(cotangent):
            gradients = [p if p is None else p.new_empty(p.shape) for p in parameters]
            run_kernel("learnable_gradients", *parameters, ctx.shrinkage, cotangent, *gradients)
            return *gradients, None
        formula = functools.partial(_formula, m=cotangent.shape[-1])
        return gradients_again(ctx, formula, parameters, cotangent)


def learnable_matrix(below_diagonal: Tensor, log_sd: Tensor | None, m: int) -> Tensor:
    """Without `log_sd`, a correlation matrix."""
    dtype = below_diagonal.dtype
    parameters = (below_diagonal,) if log_sd is None else (below_diagonal, log_sd)
    suits_kernel = dtype in (torch.float32, torch.float64) and parameters[-1].dtype == dtype
    if is_plain(*parameters) and suits_kernel and m <= _MAX_KERNEL_SIZE:
        return _ByKernel.apply(below_diagonal, log_sd, m)
    return _formula(below_diagonal, log_sd, m)


def learnable_factors(loadings: Tensor, log_sd: Tensor | None) -> tuple[Tensor, Tensor]:
    """The factor and the diagonal. Without `log_sd`, those of a correlation matrix."""
    dtype = loadings.dtype
    # A longer row would leave a diagonal that rounding could wipe out.
    longest = math.sqrt(1 / min(rounding_margin(loadings.shape[0], dtype), _LARGEST_FLOOR) - 1)
    loadings = loadings.to(torch.promote_types(dtype, torch.float32))
    # Without this the squares could overflow.
    loadings = loadings / (loadings.detach().abs().amax(1, keepdim=True) / longest).clamp(min=1)
    squares = loadings.square().sum(1)
    too_long = squares > longest**2
    shortening = torch.where(too_long, squares / longest**2, 1).rsqrt()
    diagonal = 1 / (1 + torch.where(too_long, longest**2, squares))
    factor = loadings * (shortening * diagonal.sqrt())[:, None]
    if log_sd is not None:
        # The variances must neither overflow nor vanish in the module's dtype.
        limits = torch.finfo(dtype)
        bounds = 0.5 * math.log(limits.tiny), 0.5 * math.log(limits.max / 2)
        sd = log_sd.to(factor.dtype).clamp(*bounds).exp()
        factor, diagonal = factor * sd[:, None], (diagonal * sd.square()).clamp(min=limits.tiny)
    return factor.to(dtype), diagonal.to(dtype)
