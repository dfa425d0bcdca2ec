"""The sum of any terms, in the best form that holds it."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._runtime.limits import MAX_DIMENSION
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures.base import Structure
from torchmnorm._structures.dense import Dense
from torchmnorm._structures.diagonal import Independent
from torchmnorm._structures.low_rank import Factored
from torchmnorm._structures.markov_chain import Chain
from torchmnorm._structures.sparse.latent import SMALL, Latent
from torchmnorm._structures.sparse.part import Part, from_root, windows

# A precision needs each innovation to be above 0, and counts it as this share of the largest.
_LEAST_INNOVATION = 1e-10
# Each observation holds the square of its number of effects, so more factors do better written out.
_MOST_FACTORS = 32


def _of_factors(factor: Tensor, noise: Tensor, like: Structure, bad: Tensor | None) -> Latent:
    m, rank = factor.shape[-2:]
    places = torch.arange(rank, device=factor.device).expand(m, rank)
    bad = None if bad is None else bad.any(-1, keepdim=True)
    return Latent.white(factor, places, rank, like.checks).but(noise=noise, bad=bad)


def as_latent(form: Structure) -> Latent:
    if isinstance(form, Independent):
        form = form.factored()
    if isinstance(form, Factored):
        form, bad = form.sound()
        return _of_factors(form.factor, form.diag, form, bad)
    if isinstance(form, Chain):
        form, bad = form.sound()
        (a, q, noise, loading), m = form.steps(), form.size
        least = _LEAST_INNOVATION * q.detach().amax(-1, keepdim=True) + 1e-200
        scale, places = (q + (least - q).clamp(min=0).detach()).rsqrt(), windows(m, 2, q.device)
        root = torch.stack(torch.broadcast_tensors(scale, -a * scale * (places[:, 0] > 0)), -1)
        states = from_root(root, places, q.new_ones(m, 1), places[:, :1], form.checks)
        factor = q.new_zeros(m, 0) if loading is None else loading[..., None]
        form = states.plus(_of_factors(factor, noise, form, bad))  # type: ignore[assignment]
    assert isinstance(form, Latent)
    return form


def _plus(first: Structure, second: Structure) -> Structure:
    if found := first.plus(second) or second.plus(first):
        return found
    pair, size = (first, second), first.size
    is_wide = any(isinstance(form, Factored) and form.rank > _MOST_FACTORS for form in pair)
    is_small = size <= SMALL and not any(isinstance(form, Latent) for form in pair)
    if is_small or (is_wide and size <= MAX_DIMENSION) or any(type(x) is Dense for x in pair):
        return Dense(first.dense().matrices + second.dense().matrices, TRUSTED, first.checks)
    return as_latent(first).plus(as_latent(second))  # type: ignore[return-value]


def joined(forms: Sequence[Structure]) -> Structure:
    """The sum of the terms of a matrix argument."""
    if len(forms) == 1 and not isinstance(forms[0], Part):
        return forms[0]
    return functools.reduce(_plus, [x.built() if isinstance(x, Part) else x for x in forms])
