"""Where a distribution's model comes from: its arguments, or a parent and one step.

A source holds what the caller gave, and is read in each call. So a distribution and all that
derive from it follow an optimiser's steps, and nothing between the steps is rounded.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torchmnorm._arguments import Reader, broadcast_batches, snapshot
from torchmnorm._checks import Checks
from torchmnorm._copula import read_marginals
from torchmnorm._model import Model
from torchmnorm._structures import MatrixArgument, read_matrix


class Source:
    def read(self, *, validate: bool) -> tuple[Reader, Any]:
        """The model as it is now: a `Model`, or another with its `condition` and `marginalize`."""
        raise NotImplementedError

    def without_marginals(self) -> Source | None:
        """The source of a normal with the same means and variances, if they are known."""
        return None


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


class Marginalized(Source):
    """The components `keep` of a parent."""

    def __init__(self, parent: Source, keep: Sequence[int]) -> None:
        self.parent = parent
        self.keep = keep

    def read(self, *, validate: bool) -> tuple[Reader, Any]:
        reader, model = self.parent.read(validate=validate)
        return reader, model.marginalize(self.keep)

    def without_marginals(self) -> Source | None:
        parent = self.parent.without_marginals()
        return None if parent is None else Marginalized(parent, self.keep)


class Conditioned(Source):
    """A parent's other components, where those in `given` are at `values`."""

    def __init__(self, parent: Source, given: Sequence[int], values: Any) -> None:
        self.parent = parent
        self.given = given
        self.values = snapshot(values)

    def read(self, *, validate: bool) -> tuple[Reader, Any]:
        reader, model = self.parent.read(validate=validate)
        why = f"one entry for each of given_ind = {self.given}"
        values = reader.vector("given_x", self.values, len(self.given), why, scalar=False)
        return reader, model.condition(self.given, reader.settle(values))
