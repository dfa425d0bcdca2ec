"""Kullback-Leibler divergences between truncated normals and normals."""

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

from torchmnorm._distributions.box import BoxDistribution
from torchmnorm._distributions.truncated import TruncatedMultivariateNormal
from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._models.truncated.moments import Expansion
from torchmnorm._runtime.private import unexpanded_matrix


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
        loc, root = d.base_dist.loc, d.base_dist.scale.diag_embed()
    else:
        raise NotImplementedError(
            "kl_divergence of a truncated normal needs a normal vector or another truncated one, "
            f"and got {d}"
        )
    return TruncatedMultivariateNormal(loc, scale_tril=root, validate_args=validate)


def _kl_divergence(first: Distribution, second: Distribution) -> Tensor:
    """Infinite unless the first one's box lies in the second's."""
    given = first if isinstance(first, TruncatedMultivariateNormal) else second
    p, q = (_as_truncated(d, validate=given._validate_args) for d in (first, second))
    if p.event_shape != q.event_shape:
        sizes = f"{p.event_shape[0]} and {q.event_shape[0]}"
        raise ValueError(f"kl_divergence needs the same number of components, and got {sizes}")
    batch = broadcast_batches({"p": p.batch_shape, "q": q.batch_shape})
    (reader, inner), (other, outer) = p._confined(), q._confined()
    if other.floating is not None or other.away is not None:
        reader.tensor("q", torch.empty(0, dtype=other.dtype, device=other.device))
    own = Expansion(inner, p._method)
    value = Expansion(outer, q._method).cross_entropy(own) - own.cross_entropy(own)
    # Limits are the same if they round to the same.
    low, high = (limit.to(reader.dtype) for limit in (inner.lower, inner.upper))
    leaves = (low < outer.lower.to(reader.dtype)) | (high > outer.upper.to(reader.dtype))
    value = torch.where(leaves.any(-1) & ~value.isnan(), math.inf, value)
    return reader.result(value).expand(batch)


register_kl(TruncatedMultivariateNormal, TruncatedMultivariateNormal)(_kl_divergence)
for _normal in (BoxDistribution, MultivariateNormal, LowRankMultivariateNormal, Independent):
    register_kl(TruncatedMultivariateNormal, _normal)(_kl_divergence)
    register_kl(_normal, TruncatedMultivariateNormal)(_kl_divergence)
