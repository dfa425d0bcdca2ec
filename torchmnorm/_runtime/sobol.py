"""Scrambled Sobol direction numbers, from which the kernels make their points."""

from __future__ import annotations

import functools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmnorm._runtime import private

BITS = 30  # kSobolBits in csrc/api/box.h
# Nearly every call uses seed 0, so it gets the best of 500 scrambles, judged by the errors of
# values and gradients on factor, autoregressive and Wishart matrices of 6 to 20 components.
_DEFAULT_STREAM = 3


@functools.lru_cache(maxsize=64)
def _scrambled(axes: int, seed: int) -> NDArray[np.int32]:
    """Joe and Kuo's numbers under a random linear scramble (Matousek 1998), then a digital shift.

    An axis gets the same numbers however many follow it.
    """
    with torch.device("cpu"), private.plain_tensors():
        plain = np.array(torch.quasirandom.SobolEngine(axes).sobolstate.tolist())
    noise = np.random.PCG64(seed ^ _DEFAULT_STREAM).random_raw((axes, BITS + 1))
    noise = (noise >> np.uint64(64 - BITS)).astype(np.int64)
    mixed = np.zeros_like(plain)
    for bit in range(BITS):
        # Each digit keeps itself, and flips a random choice of the digits below it.
        column = (1 << bit) | (noise[:, bit, None] & ((1 << bit) - 1))
        mixed ^= (plain >> bit & 1) * column
    return np.hstack([mixed, noise[:, BITS:]]).astype(np.int32)


def directions(m: int, seed: int) -> Tensor:
    """Enough axes for m components and a dominant factor."""
    return torch.from_numpy(_scrambled(max(16, 1 << m.bit_length()), seed))
