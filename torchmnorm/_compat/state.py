"""Reads the distributions that release 0.1 pickled (format 1 in tests/releases)."""

from __future__ import annotations

from typing import Any

from torchmnorm._distributions.source import Parameters, Source
from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._models.normal import Model
from torchmnorm._structures import Dense, MatrixArgument


class Stored(Source):
    """A derived distribution of format 1, which holds its model and not its parent."""

    def __init__(self, reader: Reader, fields: tuple[Any, ...], moments: Source | None) -> None:
        self.reader = reader
        self.fields = fields
        self.moments = moments

    def read(self, *, validate: bool) -> tuple[Reader, Model]:
        mean, sigma, bits, _, margins, names = self.fields
        matrix = Dense(sigma, bits, Checks(validate, *names.split()))
        return self.reader.fork(), Model(mean, matrix, margins)

    def without_marginals(self) -> Source | None:
        return self.moments


def normal_state(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `MultivariateNormalBox`, from those of any release."""
    if "_source" in state:
        return state
    state = dict(state)
    matrix = MatrixArgument(state.pop("_form"), state.pop("_matrix"))
    source: Source = Parameters(state.pop("_loc"), matrix, state.pop("_marginal"))
    derived, conditioned = state.pop("_derived"), state.pop("_conditioned")
    if derived is not None:
        source = Stored(derived[0], derived[1], None if conditioned else source)
    del state["_normal"]
    return {**state, "_source": source}
