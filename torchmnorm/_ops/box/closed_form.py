"""The paper's derivatives of a box probability, written with differentiable operators."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torchmnorm._methods import BoxRequest
from torchmnorm._ops.box.kernel import integrate, method_of
from torchmnorm._ops.box.observed import partly_observed
from torchmnorm._ops.linalg.matrices import sweep
from torchmnorm._runtime.limits import MAX_CLOSED_FORM
from torchmnorm._runtime.operator import Arguments
from torchmnorm._runtime.report import DEFAULT_NAMES
from torchmnorm._runtime.rows import TRUSTED, by_row, count_rows, matrix_index, symmetric


def _total(sides: Tensor) -> Tensor:
    """The order of torch's own sum over a leading axis depends on a row's place in the batch."""
    return functools.reduce(torch.add, sides.unbind(0))


def closed_form(a: Arguments, *, with_sigma: bool) -> dict[str, Tensor]:
    """Each row's gradients, by the paper's lemma "Probabilities".

    A face fixes one component at a limit and an edge fixes two; each contributes its density
    times the conditional probability of the rest.
    """
    sigma, device = symmetric(a.sigma.double()), a.sigma.device
    m = sigma.shape[-1]
    if m > MAX_CLOSED_FORM:
        raise ValueError(
            f"derivatives of this order take at most {MAX_CLOSED_FORM} components, and sigma "
            f"has {m}"
        )
    n = count_rows(a.lower, a.upper, a.mean, sigma) if a.index is None else a.index.shape[0]
    method = method_of(a)._for_faces()
    request = BoxRequest(TRUSTED, log=True, validate=False, precise=True)

    def log_box(
        lower: Tensor, upper: Tensor, mean: Tensor, sigma: Tensor, index: Tensor | None
    ) -> Tensor:
        return integrate(method, lower, upper, mean, sigma, index, request)[0]

    def filled(tensor: Tensor | None, value: float) -> Tensor:
        return (sigma.new_full((1, m), value) if tensor is None else tensor.double()).expand(n, m)

    lower, upper, mean = filled(a.lower, -math.inf), filled(a.upper, math.inf), filled(a.mean, 0)
    log_p = mean.new_zeros(n)
    if a.log:
        whole = request._replace(complement=a.complement)
        log_p = integrate(method, lower, upper, mean, sigma, a.index, whole)[0]
    present = [side for side, limit in enumerate((a.lower, a.upper)) if limit is not None] or [0]
    limits = torch.stack([(lower, upper)[side] for side in present])
    signs = sigma.new_tensor([2.0 * side - 1 for side in present])
    finite = limits.isfinite() & (log_p > -math.inf)[:, None]
    deviations = torch.where(finite, limits, 0) - mean

    def shares(given: Tensor, regular: Tensor, deviation: Tensor, counts: Tensor) -> Tensor:
        """For each of some sides, the n rows and the patterns in `given`."""
        patterns, sides = given.shape[0], counts.shape[0]
        matrices = sigma[:, None].expand(-1, patterns, m, m).flatten(0, 1)
        given = (given & regular[:, :, None]).flatten(0, 1)
        index = matrix_index(sigma, a.index, n)[:, None] * patterns
        index = (index + torch.arange(patterns, device=device)).expand(sides, n, patterns)
        counts = counts & by_row(regular, a.index)

        def per_pattern(rows: Tensor, otherwise: float) -> Tensor:
            return torch.where(counts[..., None], rows[..., None, :], otherwise).flatten(0, 2)

        box = per_pattern(lower, -math.inf), per_pattern(upper, math.inf)
        deviation = torch.where(counts[..., None], deviation, 0).flatten(0, 2)
        swept = sweep(matrices, given, TRUSTED, False, DEFAULT_NAMES)
        joint = partly_observed(
            log_box, *box, deviation, per_pattern(mean, 0), swept, given, index.flatten()
        )
        share = torch.where(counts, joint.view(counts.shape) - log_p[:, None], -math.inf).exp()
        return -share if a.complement else share

    variance = sigma.diagonal(dim1=1, dim2=2)
    one = torch.eye(m, dtype=torch.bool, device=device)
    faces = signs[:, None, None] * shares(one, variance > 0, deviations[:, :, None], finite)
    gradients = {("lower", "upper")[side]: face for side, face in zip(present, faces, strict=True)}
    gradients["mean"] = -_total(faces)
    if not with_sigma:
        return gradients

    off_diagonal = sigma.new_zeros(n, m, m)
    if m > 1:
        i, j = torch.tril_indices(m, m, -1, device=device)
        regular = sigma[:, i, j] ** 2 < (1 - 1e-14) * variance[:, i] * variance[:, j]
        corners = deviations[:, None, :, None] * one[i] + deviations[None, :, :, None] * one[j]
        both = finite[:, None, :, i] & finite[None, :, :, j]
        edges = shares(one[i] | one[j], regular, corners.flatten(0, 1), both.flatten(0, 1))
        edges = _total(torch.outer(signs, signs).reshape(-1, 1, 1) * edges)
        off_diagonal = off_diagonal.flatten(1).index_add(1, i * m + j, edges).view(n, m, m)
        off_diagonal = off_diagonal + off_diagonal.mT
    moment = _total(faces * deviations) + (off_diagonal * by_row(sigma, a.index)).sum(2)
    diagonal = -moment / by_row(torch.where(variance > 0, variance, 1), a.index)
    gradients["sigma"] = 0.5 * (off_diagonal + torch.diag_embed(diagonal))
    return gradients
