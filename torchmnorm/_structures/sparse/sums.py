"""The sum of any terms, in the best form that holds it."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from torchmnorm._runtime.limits import MAX_DIMENSION
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures.base import Structure
from torchmnorm._structures.dense import Dense
from torchmnorm._structures.low_rank import Factored
from torchmnorm._structures.sparse.latent import SMALL, Latent
from torchmnorm._structures.sparse.part import Part, as_latent

# Each observation holds the square of its number of effects, so more factors do better written out.
_MOST_FACTORS = 32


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
