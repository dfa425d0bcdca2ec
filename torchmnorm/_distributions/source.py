"""Where a distribution's model comes from: its arguments, and the steps taken from them.

A source holds what the caller gave, and is read in each call. So a distribution and all that
derive from it follow an optimiser's steps, and nothing between the steps is rounded.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, broadcast_batches, snapshot
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.standardised import read_marginals
from torchmnorm._models.base import Model
from torchmnorm._models.normal import Normal
from torchmnorm._models.student import Student
from torchmnorm._structures import read_matrix

Arguments = dict[str, Any]
# One call of `condition`: the parent's components, their values, and given_ind as it was passed.
Given = tuple[list[int], Any, list[int]]


def with_one_matrix(others: Arguments, **matrices: Any) -> Arguments:
    """A constructor's arguments to keep, of whose `matrices` exactly one is not None."""
    given = [name for name, value in matrices.items() if value is not None]
    if len(given) != 1:
        *names, last = matrices
        raise ValueError(
            f"exactly one of {', '.join(names)} and {last} must be given, and {len(given)} are"
        )
    arguments = {**others, "matrix": matrices[given[0]]}
    return {"form": given[0], **{name: snapshot(value) for name, value in arguments.items()}}


def _read_normal(reader: Reader, arguments: Arguments, validate: bool) -> Normal:
    name = arguments["form"]
    matrix = read_matrix(reader, arguments["matrix"], Checks(validate, "loc", name))
    why = f"one entry for each component of {name}"
    loc = reader.vector("loc", arguments["loc"], matrix.size, why)
    marginals = read_marginals(reader, arguments.get("marginal"), matrix.size)
    if marginals:
        shapes = {f"marginal[{i}]": e[1].shape[:-1] for i, e in enumerate(marginals) if e}
        broadcast_batches({"loc": loc.shape[:-1], name: matrix.batch, **shapes})
        marginals = [e and (e[0], reader.settle(e[1])) for e in marginals]
    return Normal(reader.settle(loc), matrix.settled(reader)).with_marginals(marginals)


def _read_student(reader: Reader, arguments: Arguments, validate: bool) -> Student:
    df = reader.tensor("df", arguments["df"])
    normal = _read_normal(reader, arguments, validate)
    return Student(normal, reader.settle(df))


#: How each family reads its arguments. Pickles hold the keys.
FAMILIES: dict[str, Callable[[Reader, Arguments, bool], Model]] = {
    "normal": _read_normal,
    "student": _read_student,
}


class Source(NamedTuple):
    """The components `keep` of a family's member, or all of them, given the values of others.

    Steps merge, so that a long chain of them costs one conditioning.
    """

    family: str
    arguments: Arguments
    keep: list[int] | None = None
    given: tuple[Given, ...] = ()

    def _in_parent(self, components: Sequence[int]) -> list[int]:
        return [i if self.keep is None else self.keep[i] for i in components]

    def marginalize(self, keep: Sequence[int]) -> Source:
        return self._replace(keep=self._in_parent(keep))

    def condition(self, given: Sequence[int], rest: Sequence[int], values: Any) -> Source:
        step = self._in_parent(given), snapshot(values), list(given)
        return self._replace(keep=self._in_parent(rest), given=(*self.given, step))

    def _values(self, reader: Reader) -> Tensor:
        parts = []
        for components, values, given_ind in self.given:
            why = f"one entry for each of given_ind = {given_ind}"
            parts.append(reader.vector("given_x", values, len(components), why, scalar=False))
        if len(parts) == 1:
            return reader.settle(parts[0])
        batch = broadcast_batches({f"given_x {k}": part.shape[:-1] for k, part in enumerate(parts)})
        return torch.cat([reader.settle(part).double().expand(*batch, -1) for part in parts], -1)

    def whole(self) -> Source:
        return self._replace(keep=None, given=())

    def embed(self, reader: Reader, limit: Tensor, size: int, fill: float) -> Tensor:
        """A limit for the `whole`, with the given values, and `fill` for what is left out."""
        places = [*(self.keep or ()), *(i for step in self.given for i in step[0])]
        parts = [limit.double(), *([self._values(reader).double()] if self.given else [])]
        batch = broadcast_batches({k: part.shape[:-1] for k, part in enumerate(parts)})
        known = torch.cat([part.expand(*batch, -1) for part in parts], -1)
        index = torch.tensor(places, device=known.device)
        return known.new_full((*batch, size), fill).index_copy(-1, index, known)

    def read(self, reader: Reader, *, validate: bool) -> Model:
        model = FAMILIES[self.family](reader, self.arguments, validate)
        if self.keep is None or not self.given:
            return model if self.keep is None else model.marginalize(self.keep)
        given = [component for step in self.given for component in step[0]]
        used = self.keep + given
        if len(used) < model.size or self.keep != sorted(self.keep):
            model, given = model.marginalize(used), list(range(len(self.keep), len(used)))
        return model.condition(given, self._values(reader))
