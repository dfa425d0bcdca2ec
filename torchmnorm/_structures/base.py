"""What every form of a covariance matrix can do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._inputs.checks import Checks
from torchmnorm._methods import Method
from torchmnorm._ops.box.kernel import BoxRequest
from torchmnorm._ops.box.observed import log_density
from torchmnorm._runtime.rows import TRUSTED

if TYPE_CHECKING:
    from torchmnorm._structures.dense import Dense


class StructuredMatrix:
    """The base of public classes that stand for a covariance matrix. They keep their arguments
    as given, and are read in each call."""

    def _read(self, reader: Reader, checks: Checks) -> Structure:
        raise NotImplementedError


class Observed(NamedTuple):
    """What each row's observed components say about that row."""

    distance: Tensor  # their squared Mahalanobis distance
    log_determinant: Tensor  # of their covariance; NaN in a bad row
    shift: Tensor  # of the others' mean, (..., size); any finite number where observed
    rest: Structure  # the others' covariance; the observed components stay, to be left unbounded


class Structure:
    """A batch of covariance matrices, read and on the CPU.

    A form gives `AXES`, `size`, `with_tensors` and `dense`. The rest falls back on the dense
    form, and a subclass overrides what it can do better. Vectors are `(..., size)` in float32 or
    float64, and broadcast against the batch. A mean of None is zero. Results are in float64.
    """

    #: The attributes that hold the form's tensors, and how many axes each has in one row.
    AXES: ClassVar[dict[str, int]]
    checks: Checks

    @property
    def size(self) -> int:
        """The number of components."""
        raise NotImplementedError

    def with_tensors(self, tensors: dict[str, Tensor]) -> Structure:
        """The same form, holding other values of `tensors()`."""
        raise NotImplementedError

    def dense(self) -> Dense:
        """The covariance matrices written out."""
        raise NotImplementedError

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.AXES}

    @property
    def batch(self) -> tuple[int, ...]:
        shapes = {name: getattr(self, name).shape[:-axes] for name, axes in self.AXES.items()}
        return broadcast_batches(shapes)

    def new_zeros(self, *shape: int) -> Tensor:
        """In float64, on the meta device if the structure is there."""
        return next(iter(self.tensors().values())).new_zeros(shape).double()

    def settled(self, reader: Reader) -> Structure:
        """See `Reader.settle`."""
        if not reader.on_meta:
            return self
        return self.with_tensors({name: reader.settle(t) for name, t in self.tensors().items()})

    def result(self, reader: Reader) -> Any:
        """The covariance as the caller would pass it, in new memory."""
        return self.dense().result(reader)

    def gradient_result(self, reader: Reader, gradients: dict[str, Tensor]) -> Any:
        """The gradients for `tensors()`, in the form of the caller's argument."""
        (gradient,) = gradients.values()
        return reader.result(gradient)

    def check(self) -> None:
        """Raises now for an invalid matrix. Called only when validating."""
        self.dense().check()

    def variances(self) -> Tensor:
        return self.dense().variances()

    def divided_by(self, sd: Tensor) -> Structure:
        """The covariance of X / sd, for a positive and finite sd."""
        return self.dense().divided_by(sd)

    def marginalize(self, keep: Sequence[int]) -> Structure:
        return self.dense().marginalize(keep)

    def condition(
        self, given: Sequence[int], rest: Sequence[int], deviation: Tensor
    ) -> tuple[Tensor, Structure]:
        """The shift of the mean of the `rest`, and their covariance, where the `given` components
        lie `deviation` from their means."""
        return self.dense().condition(given, rest, deviation)

    def density(self, x: Tensor, mean: Tensor | None, *, log: bool, name: str) -> Tensor:
        """`name` is what the caller knows x as."""
        return self.dense().density(x, mean, log=log, name=name)

    def box(
        self,
        lower: Tensor | None,
        upper: Tensor | None,
        mean: Tensor | None,
        method: Method,
        request: BoxRequest,
    ) -> tuple[Tensor, Tensor | None]:
        """The probability, and its error bound if the request asks for that."""
        return self.dense().box(lower, upper, mean, method, request)

    def observe(self, observed: Tensor, deviation: Tensor) -> Observed:
        """Conditions each row on its own `observed` components, which lie `deviation` from their
        means. `deviation` is 0 elsewhere."""
        return self.dense().observe(observed, deviation)

    def censored(
        self,
        observed: Tensor,
        deviation: Tensor,
        lower: Tensor,
        upper: Tensor,
        mean: Tensor,
        method: Method,
    ) -> Tensor:
        """The log density of the observed components, plus the log probability of the others'
        box given them. See `observe`."""
        seen, checks = self.observe(observed, deviation), self.checks
        request = BoxRequest(
            TRUSTED, log=True, validate=checks.validate, names=checks.names("upper")
        )
        limits = torch.where(observed, -math.inf, lower), torch.where(observed, math.inf, upper)
        log_p = seen.rest.box(*limits, mean + seen.shift, method, request)[0]
        return log_density(seen.distance, seen.log_determinant, observed) + log_p

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""
        return self.size

    def correlate(self, noise: Tensor) -> Tensor:
        """Draws with mean 0, from standard normal `noise` of shape `(..., noise_size)`."""
        return self.dense().correlate(noise)

    def cholesky(self, purpose: str) -> Tensor:
        """The lower Cholesky factor. A singular matrix is a bad row, which has no `purpose`."""
        return self.dense().cholesky(purpose)

    def precision(self) -> Tensor:
        return self.dense().precision()

    def log_determinant(self, purpose: str) -> Tensor:
        return 2 * self.cholesky(purpose).diagonal(0, -2, -1).log().sum(-1)

    def as_torch(self, mean: Tensor, purpose: str) -> Distribution:
        """One of torch's own normal distributions, in float64."""
        return MultivariateNormal(mean, scale_tril=self.cholesky(purpose), validate_args=False)


class SquareForm(Structure):
    """A form that is one `(..., m, m)` tensor, which came with `bits` of mantissa."""

    AXES: ClassVar[dict[str, int]] = {"matrices": 2}

    def __init__(self, matrices: Tensor, bits: int, checks: Checks) -> None:
        self.matrices = matrices
        self.bits = bits
        self.checks = checks

    @property
    def size(self) -> int:
        return self.matrices.shape[-1]

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.matrices.shape[:-2])

    def with_tensors(self, tensors: dict[str, Tensor]) -> Structure:
        return type(self)(tensors["matrices"], self.bits, self.checks)

    def censored(self, *arguments: Any) -> Tensor:  # type: ignore[override]
        return self.dense().censored(*arguments)
