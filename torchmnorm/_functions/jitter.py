"""Mends a covariance matrix that rounding has left asymmetric, singular or indefinite."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._runtime.rows import symmetric
from torchmnorm._structures import MatrixLike, read_matrix

_MOST = 1e-2  # of the mean variance
# A safe correlation matrix has no eigenvalue below this many times sqrt(m) eps: twice what the
# kernels count as round-off. No arithmetic follows in half precision, so there the margin need only
# outlast the rounding of the diagonal.
_SAFE_ULPS, _SAFE_HALF_ULPS, _LEAST_SAFE = 16, 0.75, 1e-12


def add_jitter(sigma: MatrixLike) -> Tensor:
    """``sigma`` made symmetric, plus the least jitter that makes it safely positive definite.

    The jitter is a multiple of the matrix's mean variance, on its diagonal. Each matrix of a batch
    gets its own, and one that is safe already gets none. The multiple counts as a constant in
    derivatives.

    Args:
        sigma: ``(..., m, m)``. A structured one is written out.

    Raises:
        ValueError: If the multiple would pass 1e-2, which is more than rounding explains.

    Example:
        >>> sigma = tm.add_jitter(torch.ones(2, 2))
        >>> tm.dmnorm([0, 0], None, sigma).isfinite(), sigma[0, 1]
        (tensor(True), tensor(1.))
    """
    reader, checks = Reader(), Checks(validate=True)
    form = read_matrix(reader, sigma, checks)
    matrices, m = symmetric(form.written_out().double()).to(reader.dtype).double(), form.size
    finite = matrices.isfinite().all(-1).all(-1)
    checks.require(finite, "sigma has a NaN or infinite entry in row {row}")
    # The result must be safe in its dtype, and in the one that the numbers came in.
    eps = max(torch.finfo(reader.dtype).eps, 2.0**-form.bits if form.bits else 0)
    safe = max(_LEAST_SAFE, _SAFE_ULPS * eps) * m**0.5 if eps < 1e-4 else _SAFE_HALF_ULPS * eps
    variances = matrices.diagonal(0, -2, -1)
    scale, identity = variances.mean(-1), torch.eye(m, dtype=torch.float64, device=matrices.device)
    checks.require(scale > 0, "sigma has no positive mean variance in row {row}")
    # sigma + jitter I - safe (diag(sigma) + jitter I) must be semidefinite.
    margin = (matrices - safe * torch.diag_embed(variances)).detach()
    least = torch.linalg.eigvalsh(margin / scale.detach()[..., None, None])[..., 0]
    # Unlike an eigenvalue, a factorisation keeps its digits where the variances differ widely.
    failed = torch.linalg.cholesky_ex(margin)[1] != 0
    multiple = torch.where(failed, (-least).clamp(min=0) / (1 - safe) + _LEAST_SAFE, 0)
    message = (
        "sigma is far from positive definite in row {row}: it needs a jitter above 1e-2 of its"
    )
    checks.require(multiple <= _MOST, message + " mean variance. Is it a covariance matrix?")
    return reader.result(matrices + (multiple * scale)[..., None, None] * identity)
