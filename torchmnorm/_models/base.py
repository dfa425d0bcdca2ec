"""The protocol of every model: what the functions, distributions and layers ask of one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._structures import BoxRequest, Structure
from torchmnorm._structures.prefixes import Prefixes

#: The model of the scores, their limits, and the map from scores to values.
InScores = tuple["Model", Tensor, Tensor, Callable[[Tensor], Tensor]]


class Model:
    """A batch of random vectors, as one call has read them. Each rests on a normal's `matrix`.

    Vectors come from a `Reader` and are `(..., size)`. Results are in float64, with no more batch
    axes than they need. A model leaves out the members that it has no method for.
    """

    matrix: Structure

    @property
    def size(self) -> int:
        return self.matrix.size

    @property
    def checks(self) -> Checks:
        return self.matrix.checks

    @property
    def batch(self) -> tuple[int, ...]:
        raise NotImplementedError

    def check(self) -> None:
        """Raises now for what a later call would find wrong. Called only when validating."""
        raise NotImplementedError

    def density(self, x: Tensor, *, log: bool, name: str = "x") -> Tensor:
        """`name` is what the caller knows x as."""
        raise NotImplementedError

    def box(
        self, lower: Tensor | None, upper: Tensor | None, request: BoxRequest
    ) -> tuple[Tensor, Any]:
        """As `Structure.box`. A limit of None is infinite."""
        raise NotImplementedError

    def censored(self, lower: Tensor, upper: Tensor, request: BoxRequest) -> Tensor:
        """The log-likelihood of rows with observed, censored and missing entries."""
        raise NotImplementedError

    def sequential(self, lower: Tensor, upper: Tensor, request: BoxRequest) -> Tensor:
        """The terms `(..., size)` of `censored`: each entry's, given the earlier ones."""
        prefixes = Prefixes(self.batch, lower, upper)
        totals = prefixes.call(self.censored, *prefixes.limits(lower, upper), request)
        return prefixes.terms(totals, lower, upper)

    def in_scores(self, lower: Tensor, upper: Tensor) -> InScores | None:
        """None unless the components are increasing functions of another model's."""
        return None

    def transformed(self, linear: Tensor) -> Model:
        """A X, of which only `box` may be asked."""
        raise NotImplementedError("linear is available for the normal and Student's t only")

    def marginalize(self, keep: Sequence[int]) -> Model:
        raise NotImplementedError

    def condition(self, given: Sequence[int], values: Tensor) -> Model:
        """The other components, in increasing order."""
        raise NotImplementedError

    def draw(
        self,
        reader: Reader,
        shape: Sequence[int],
        batch: Sequence[int],
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`(*shape, *batch, size)`, differentiable where the model has a way."""
        raise NotImplementedError

    def mean(self) -> Tensor:
        raise NotImplementedError

    def mode(self) -> Tensor:
        raise NotImplementedError

    def variances(self) -> Tensor:
        return self.covariance().diagonal(0, -2, -1)

    def covariance(self) -> Tensor:
        raise NotImplementedError

    def entropy(self) -> Tensor:
        raise NotImplementedError
