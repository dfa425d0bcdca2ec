"""Kullback-Leibler divergences between normals, truncated or not."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Normal,
    register_kl,
)

from torchmnorm._distributions.box import EllipticalDistribution
from torchmnorm._distributions.normal import MultivariateNormalBox
from torchmnorm._distributions.truncated import TruncatedMultivariateNormal
from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._inputs.checks import Checks
from torchmnorm._models.truncated.model import Truncated
from torchmnorm._numerics.masks import finite_part, with_nan
from torchmnorm._runtime.private import unexpanded_matrix, validates
from torchmnorm._runtime.rows import DOUBLE_BITS
from torchmnorm._structures.base import Structure
from torchmnorm._structures.diagonal import Diagonal
from torchmnorm._structures.indirect import Cholesky
from torchmnorm._structures.low_rank import Factored


def _mean_and_matrix(d: Any, reader: Reader) -> tuple[Tensor, Structure]:
    """Of one of our normals or of torch's, whose arguments `reader` has then seen."""
    if isinstance(d, MultivariateNormalBox):
        own, model = d._model()
        reader.note(own)
        return model.without_margins("kl_divergence").full_loc().double(), model.matrix
    tensors = [reader.tensor(name, tensor) for name, tensor in unexpanded_matrix(d).items()]
    loc, checks = reader.tensor("loc", d.loc).double(), Checks(validate=False)
    if isinstance(d, MultivariateNormal):
        return loc, Cholesky(tensors[0], DOUBLE_BITS, checks)
    return loc, Factored(tensors[0], tensors[1], checks)


def _common_batch(p: Distribution, q: Distribution) -> tuple[int, ...]:
    if p.event_shape != q.event_shape:
        sizes = f"{p.event_shape[0]} and {q.event_shape[0]}"
        raise ValueError(f"kl_divergence needs the same number of components, and got {sizes}")
    return broadcast_batches({"p": p.batch_shape, "q": q.batch_shape})


@register_kl(MultivariateNormalBox, MultivariateNormalBox)
@register_kl(MultivariateNormalBox, MultivariateNormal)
@register_kl(MultivariateNormal, MultivariateNormalBox)
@register_kl(MultivariateNormalBox, LowRankMultivariateNormal)
@register_kl(LowRankMultivariateNormal, MultivariateNormalBox)
def _between_normals(p: Distribution, q: Distribution) -> Tensor:
    reader, batch = Reader(), _common_batch(p, q)
    (mean, matrix), (other_mean, other) = (_mean_and_matrix(d, reader) for d in (p, q))
    deviation, bad = finite_part(mean - other_mean, Checks(validate=False))
    own = matrix.split("kl_divergence")
    deviance = other.mean_deviance(own, deviation, "kl_divergence")
    value = 0.5 * (deviance - own.log_determinant - matrix.size)
    return reader.result(with_nan(value, bad, axes=1, result_axes=0)).expand(batch).contiguous()


def _as_truncated(d: Any, *, validate: bool) -> TruncatedMultivariateNormal:
    """A normal is a truncated one with no limits."""
    if isinstance(d, TruncatedMultivariateNormal):
        return d
    if hasattr(d, "truncate"):
        return d.truncate(None, None)
    if isinstance(d, MultivariateNormal):
        loc, root = d.loc, unexpanded_matrix(d)["scale_tril"].tril()
    elif isinstance(d, LowRankMultivariateNormal):
        loc, root = d.loc, d.scale_tril
    elif isinstance(getattr(d, "base_dist", None), Normal) and len(d.event_shape) == 1:
        loc, scale = d.base_dist.loc, d.base_dist.scale
        if scale.dtype.itemsize > 2:  # a half-precision square may underflow
            variance = Diagonal(scale.square())
            return TruncatedMultivariateNormal(loc, variance, validate_args=validate)
        root = scale.diag_embed()
    else:
        raise NotImplementedError(
            "kl_divergence of a truncated normal needs a normal vector or another truncated one, "
            f"and got {d}"
        )
    return TruncatedMultivariateNormal(loc, scale_tril=root, validate_args=validate)


def _with_truncation(first: Distribution, second: Distribution) -> Tensor:
    """Infinite unless the first one's box lies in the second's."""
    given = first if isinstance(first, TruncatedMultivariateNormal) else second
    p, q = (_as_truncated(d, validate=validates(given)) for d in (first, second))
    batch = _common_batch(p, q)
    (reader, inner), (other, outer) = p._model(), q._model()
    reader.note(other)
    if not isinstance(inner, Truncated) or not isinstance(outer, Truncated):
        raise NotImplementedError("kl_divergence is not available for a truncation with linear")
    value = inner.divergence(outer)
    # Limits are the same if they round to the same.
    low, high = (limit.to(reader.dtype) for limit in (inner.lower, inner.upper))
    leaves = (low < outer.lower.to(reader.dtype)) | (high > outer.upper.to(reader.dtype))
    value = torch.where(leaves.any(-1) & ~value.isnan(), math.inf, value)
    return reader.result(value).expand(batch).contiguous()


register_kl(TruncatedMultivariateNormal, TruncatedMultivariateNormal)(_with_truncation)
for _normal in (EllipticalDistribution, MultivariateNormal, LowRankMultivariateNormal, Independent):
    register_kl(TruncatedMultivariateNormal, _normal)(_with_truncation)
    register_kl(_normal, TruncatedMultivariateNormal)(_with_truncation)
