"""The layout that the operators share.

A row argument is `(n, m)`, or `(1, m)` if all rows share it. Matrices are `(k, m, m)`: one for all
rows, one per row, or the one that an `index` of shape `(n,)` names. Nothing shared is expanded.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchmnorm._runtime.operator import Arguments, replace

# The `bits` of a matrix that was derived from a checked one, and needs no second check.
TRUSTED = 0
DOUBLE_BITS = 52


def eigenvalue_tolerance(bits: int, m: int) -> float:
    """How far below zero rounding to `bits` of mantissa can put a correlation's eigenvalue."""
    if bits == TRUSTED:
        return 1e30
    return max(1e-12, 2.0**-bits * (8 if bits > 10 else 1)) * math.sqrt(m)


def count_rows(*tensors: Tensor | None) -> int:
    for tensor in tensors:
        if tensor is not None and tensor.shape[0] != 1:
            return tensor.shape[0]
    return 1


def contiguous(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def matrix_index(matrices: Tensor, index: Tensor | None, n: int) -> Tensor:
    """Each row's matrix, spelled out."""
    if index is not None:
        return index
    return torch.arange(matrices.shape[0], device=matrices.device).expand(n)


def by_row(tensor: Tensor, index: Tensor | None) -> Tensor:
    """Whatever is stored per matrix, in a form that broadcasts against the rows."""
    return tensor if index is None or tensor.shape[0] == 1 else tensor[index]


def sum_like(gradient: Tensor, argument: Tensor) -> Tensor:
    """Sums the rows' gradients for a row argument that they share."""
    return gradient.sum(0, keepdim=True) if argument.shape[0] == 1 else gradient


def symmetric(matrices: Tensor) -> Tensor:
    return 0.5 * (matrices + matrices.mT)


class Merged:
    """The arguments of `size` calls under `vmap`, as those of one call with `size * n` rows.

    An argument in `separate` is not shared between the calls, since each needs its own gradient.
    """

    def __init__(
        self,
        a: Arguments,
        size: int,
        batched: Collection[str],
        rows: Sequence[str],
        matrices: str,
        separate: Collection[str] = (),
    ) -> None:
        def leading(name: str) -> Tensor:
            tensor = getattr(a, name)
            return tensor if name in batched else tensor.expand(size, *tensor.shape)

        present = [name for name in (*rows, matrices, "index") if getattr(a, name) is not None]
        if others := set(batched) - set(present):
            raise ValueError(f"vmap over {', '.join(sorted(others))} is not supported")
        self.size = size
        self.lengths = {name: leading(name).shape[1] for name in present}
        lengths = [self.lengths["index"]] if "index" in present else self.lengths.values()
        self.n = n = next((length for length in lengths if length != 1), 1)

        changes = {}
        for name in rows:
            shared = name in present and self.lengths[name] == 1 and getattr(a, name).ndim == 2
            if name in present and (name in batched or name in separate or not shared):
                tensor = leading(name)
                changes[name] = tensor.expand(size, n, *tensor.shape[2:]).flatten(0, 1)
        count, own = self.lengths[matrices], matrices in batched or matrices in separate
        if own:
            changes[matrices] = leading(matrices).flatten(0, 1)
        if "index" in present or (count != n if own else count != 1):
            device = getattr(a, matrices).device
            index = leading("index") if "index" in present else torch.arange(count, device=device)
            offsets = torch.arange(size, device=device)[:, None] * (count if own else 0)
            changes["index"] = (index + offsets).expand(size, n).flatten()
        self.arguments = replace(a, **changes)

    def split_rows(self, output: Tensor) -> Tensor:
        return output.unflatten(0, (self.size, self.n))

    def split_gradient(self, name: str, gradient: Tensor) -> Tensor:
        if gradient.ndim == 3:
            return gradient.unflatten(0, (self.size, self.lengths[name]))
        gradient = self.split_rows(gradient)
        return gradient.sum(1, keepdim=True) if self.lengths[name] != self.n else gradient


def merge_leading(a: Arguments, size: int, batched: Collection[str], *names: str) -> Arguments:
    """The same for arguments whose first axes match one another."""
    changes = {}
    for name in names:
        tensor = getattr(a, name)
        changes[name] = (tensor if name in batched else tensor.expand(size, *tensor.shape)).flatten(
            0, 1
        )
    return replace(a, **changes)


def split_leading(outputs: Sequence[Tensor], size: int) -> tuple[Tensor, ...]:
    return tuple(out.unflatten(0, (size, out.shape[0] // max(size, 1))) for out in outputs)
