"""Where a distribution's model comes from: its arguments, or a parent and one step.

A source holds what the caller gave, and is read in each call. So a distribution and all that
derive from it follow an optimiser's steps, and nothing between the steps is rounded.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, broadcast_batches, snapshot
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.standardised import read_marginals
from torchmnorm._models.normal import Model
from torchmnorm._structures import MatrixArgument, read_matrix


class Source:
    def read(self, *, validate: bool) -> tuple[Reader, Any]:
        """The model as it is now: a `Model`, or another with its `condition` and `marginalize`."""
        raise NotImplementedError

    def without_marginals(self) -> Source | None:
        """The source of a normal with the same means and variances, if they are known."""
        return None

    def marginalize(self, keep: Sequence[int]) -> Source:
        return Derived(self, keep)

    def condition(self, given: Sequence[int], rest: Sequence[int], values: Any) -> Source:
        return Derived(self, rest, (Given(given, snapshot(values), list(given)),))


class Parameters(Source):
    """A normal distribution's own arguments."""

    def __init__(self, loc: Any, matrix: MatrixArgument, marginal: Any = None) -> None:
        self.loc = loc
        self.matrix = matrix
        self.marginal = marginal

    def read(self, *, validate: bool) -> tuple[Reader, Model]:
        reader, name = Reader(), self.matrix.name
        matrix = read_matrix(reader, self.matrix.value, Checks(validate, "loc", name))
        loc = reader.vector("loc", self.loc, matrix.size, f"one entry for each component of {name}")
        marginals = read_marginals(reader, self.marginal, matrix.size)
        if marginals:
            shapes = {f"marginal[{i}]": e[1].shape[:-1] for i, e in enumerate(marginals) if e}
            broadcast_batches({"loc": loc.shape[:-1], name: matrix.batch, **shapes})
            marginals = [e if e is None else (e[0], reader.settle(e[1])) for e in marginals]
        return reader, Model(reader.settle(loc), matrix.settled(reader)).with_marginals(marginals)

    def without_marginals(self) -> Source:
        return Parameters(self.loc, self.matrix)


class Given(NamedTuple):
    """The arguments of one call of `condition`."""

    components: Sequence[int]  # of the parent
    values: Any
    given_ind: list[int]  # as the caller numbered them

    def read(self, reader: Reader) -> Tensor:
        why = f"one entry for each of given_ind = {self.given_ind}"
        return reader.vector("given_x", self.values, len(self.components), why, scalar=False)


class Derived(Source):
    """The components `keep` of a parent, given the values of some others.

    Further steps merge with this one, so that a long chain of them costs one conditioning.
    """

    def __init__(self, parent: Source, keep: Sequence[int], given: tuple[Given, ...] = ()) -> None:
        self.parent = parent
        self.keep = list(keep)
        self.given = given

    def marginalize(self, keep: Sequence[int]) -> Source:
        return Derived(self.parent, [self.keep[i] for i in keep], self.given)

    def condition(self, given: Sequence[int], rest: Sequence[int], values: Any) -> Source:
        step = Given([self.keep[i] for i in given], snapshot(values), list(given))
        return Derived(self.parent, [self.keep[i] for i in rest], (*self.given, step))

    def _values(self, reader: Reader) -> Tensor:
        parts = [step.read(reader) for step in self.given]
        if len(parts) == 1:
            return reader.settle(parts[0])
        batch = broadcast_batches({f"given_x {k}": part.shape[:-1] for k, part in enumerate(parts)})
        return torch.cat([reader.settle(part).double().expand(*batch, -1) for part in parts], -1)

    def read(self, *, validate: bool) -> tuple[Reader, Any]:
        reader, model = self.parent.read(validate=validate)
        if not self.given:
            return reader, model.marginalize(self.keep)
        given = [component for step in self.given for component in step.components]
        used = self.keep + given
        if len(used) < model.size or self.keep != sorted(self.keep):
            model, given = model.marginalize(used), list(range(len(self.keep), len(used)))
        return reader, model.condition(given, self._values(reader))

    def without_marginals(self) -> Source | None:
        parent = None if self.given else self.parent.without_marginals()
        return None if parent is None else Derived(parent, self.keep)
