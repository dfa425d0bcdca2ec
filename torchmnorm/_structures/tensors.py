"""The tensors behind a form of a covariance, and work on their rows a piece at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.layout import some_rows
from torchmnorm._runtime.operator import is_plain
from torchmnorm._runtime.pieces import PIECE_ENTRIES, renumbered, unrecorded


class BatchedTensors:
    #: The constructor's tensors, which are attributes too, and how many axes each has in one row.
    AXES: ClassVar[dict[str, int]]
    checks: Checks

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.AXES}

    def with_tensors(self, tensors: dict[str, Tensor]) -> Self:
        """The same form, holding other values of `tensors()`."""
        return type(self)(**tensors, checks=self.checks)  # type: ignore[call-arg]

    def mapped(self, change: Callable[[Tensor, int], Tensor]) -> Self:
        """The same form, with `change(tensor, axes)` for each tensor."""
        return self.with_tensors({k: change(getattr(self, k), n) for k, n in self.AXES.items()})

    @property
    def batch(self) -> tuple[int, ...]:
        shapes = {name: getattr(self, name).shape[:-axes] for name, axes in self.AXES.items()}
        return broadcast_batches(shapes)

    def new_zeros(self, *shape: int) -> Tensor:
        """In float64, on the meta device if the structure is there."""
        return next(iter(self.tensors().values())).new_zeros(shape).double()

    def settled(self, reader: Reader) -> Self:
        """See `Reader.settle`."""
        return self.mapped(lambda tensor, _: reader.settle(tensor)) if reader.on_meta else self

    def by_pieces(
        self,
        function: Callable[..., Tensor],
        vectors: Sequence[Tensor],
        entries: int,
        shape: Sequence[int] = (),
    ) -> Tensor:
        """`function(self, *vectors)`, which gives that `shape` and holds `entries` for each row."""
        batch = broadcast_batches(dict(enumerate([self.batch, *(v.shape[:-1] for v in vectors)])))
        n, tensors = math.prod(batch), [*self.tensors().values(), *vectors]
        if not is_plain(*tensors) or n * entries <= 2 * PIECE_ENTRIES:
            return function(self, *vectors)
        # Half: the allocator then holds on to half as much, and it takes about as long.
        step = max(1, PIECE_ENTRIES // (2 * entries))
        axes = [*self.AXES.values(), *[1] * len(vectors)]
        # A split has one backward pass for all its parts, where slices would each have one.
        own = [x.numel() == n * math.prod(x.shape[-k:]) for x, k in zip(tensors, axes, strict=True)]
        parts = [
            x.reshape(n, *x.shape[-k:]).split(step) if is_own else [x] * math.ceil(n / step)
            for x, k, is_own in zip(tensors, axes, own, strict=True)
        ]

        def piece(rows: slice, *given: Tensor) -> Tensor:
            triples = zip(given, axes, own, strict=True)
            found = [x if is_own else some_rows(x, k, batch, rows) for x, k, is_own in triples]
            form = self.with_tensors(dict(zip(self.AXES, found, strict=False)))
            try:
                return function(form, *found[len(self.AXES) :]).expand(
                    rows.stop - rows.start, *shape
                )
            except ValueError as error:
                raise renumbered(error, lambda row: rows.start + row) from None

        pieces = [partial(piece, slice(first, min(first + step, n))) for first in range(0, n, step)]
        return torch.cat([unrecorded(*each) for each in zip(pieces, *parts, strict=True)]).view(
            (*batch, *shape)
        )
