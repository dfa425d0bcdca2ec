"""The paper's derivatives of a box probability, written with differentiable operators."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmnorm._ops.box.arguments import KINDS
from torchmnorm._ops.box.differences import every_row
from torchmnorm._ops.box.doubts import warn_of_depth
from torchmnorm._ops.linalg.matrices import Sweep
from torchmnorm._ops.linalg.observed import partly_observed
from torchmnorm._runtime.limits import MAX_CLOSED_FORM
from torchmnorm._runtime.rows import TRUSTED, by_row, matrix_index, symmetric, total

if TYPE_CHECKING:
    from torchmnorm._ops.box.probability import BoxProbability


def check_size(m: int) -> None:
    if m > MAX_CLOSED_FORM:
        raise ValueError(
            f"derivatives of this order take at most {MAX_CLOSED_FORM} components, and sigma "
            f"has {m}"
        )


def closed_form(box: BoxProbability, sigma: Tensor, *, with_sigma: bool) -> dict[str, Tensor]:
    """Each row's gradients, by the paper's lemma "Probabilities", for `sigma` written out.

    A face fixes one component at a limit and an edge fixes two; each contributes its density
    times the conditional probability of the rest.
    """
    lower, upper, mean = every_row(box)
    (n, m), sigma, device = mean.shape, symmetric(sigma), sigma.device
    method = box.decoded_method()._for_faces()._name
    dense = dataclasses.replace(box, sigma=sigma, kind=KINDS["DENSE"], bits=TRUSTED, method=method)
    dense = dataclasses.replace(dense, log=True, validate=False, error=False, precise=True)
    log_p = dense.call()[0] if box.log else mean.new_zeros(n)
    warn_of_depth(log_p)

    def log_box(
        lower: Tensor, upper: Tensor, mean: Tensor, sigma: Tensor, index: Tensor | None
    ) -> Tensor:
        face = dataclasses.replace(dense, lower=lower, upper=upper, mean=mean, complement=False)
        return dataclasses.replace(face, sigma=sigma, index=index).call()[0]

    present = [side for side, limit in enumerate((box.lower, box.upper)) if limit is not None] or [
        0
    ]
    limits = torch.stack([(lower, upper)[side] for side in present])
    signs = sigma.new_tensor([2.0 * side - 1 for side in present])
    finite = limits.isfinite() & (log_p > -math.inf)[:, None]
    deviations = torch.where(finite, limits, 0) - mean

    def shares(given: Tensor, regular: Tensor, deviation: Tensor, counts: Tensor) -> Tensor:
        """For each of some sides, the n rows and the patterns in `given`."""
        patterns, sides = given.shape[0], counts.shape[0]
        matrices = sigma[:, None].expand(-1, patterns, m, m).flatten(0, 1)
        given = (given & regular[:, :, None]).flatten(0, 1)
        index = matrix_index(sigma, box.index, n)[:, None] * patterns
        index = (index + torch.arange(patterns, device=device)).expand(sides, n, patterns)
        counts = counts & by_row(regular, box.index)

        def per_pattern(rows: Tensor, otherwise: float) -> Tensor:
            return torch.where(counts[..., None], rows[..., None, :], otherwise).flatten(0, 2)

        rest = per_pattern(lower, -math.inf), per_pattern(upper, math.inf)
        deviation = torch.where(counts[..., None], deviation, 0).flatten(0, 2)
        swept = Sweep(matrices, given, TRUSTED, False, box.names).call()
        joint = partly_observed(
            log_box, *rest, deviation, per_pattern(mean, 0), swept, given, index.flatten()
        )
        share = torch.where(counts, joint.view(counts.shape) - log_p[:, None], -math.inf).exp()
        return -share if box.complement else share

    variance = sigma.diagonal(dim1=1, dim2=2)
    one = torch.eye(m, dtype=torch.bool, device=device)
    faces = signs[:, None, None] * shares(one, variance > 0, deviations[:, :, None], finite)
    gradients = {("lower", "upper")[side]: face for side, face in zip(present, faces, strict=True)}
    gradients["mean"] = -total(faces.unbind())
    if not with_sigma:
        return gradients

    off_diagonal = sigma.new_zeros(n, m, m)
    if m > 1:
        i, j = torch.tril_indices(m, m, -1, device=device)
        regular = sigma[:, i, j] ** 2 < (1 - 1e-14) * variance[:, i] * variance[:, j]
        corners = deviations[:, None, :, None] * one[i] + deviations[None, :, :, None] * one[j]
        both = finite[:, None, :, i] & finite[None, :, :, j]
        edges = shares(one[i] | one[j], regular, corners.flatten(0, 1), both.flatten(0, 1))
        edges = total((torch.outer(signs, signs).reshape(-1, 1, 1) * edges).unbind())
        off_diagonal = off_diagonal.flatten(1).index_add(1, i * m + j, edges).view(n, m, m)
        off_diagonal = off_diagonal + off_diagonal.mT
    moment = total((faces * deviations).unbind()) + (off_diagonal * by_row(sigma, box.index)).sum(2)
    diagonal = -moment / by_row(torch.where(variance > 0, variance, 1), box.index)
    gradients["sigma"] = 0.5 * (off_diagonal + torch.diag_embed(diagonal))
    return gradients
