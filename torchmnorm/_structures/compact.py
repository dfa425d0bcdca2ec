"""What the forms that hold a few numbers for each component share."""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torchmnorm._inputs.arguments import Reader
from torchmnorm._methods import BoxMethod
from torchmnorm._numerics.masks import may_hold, with_nan
from torchmnorm._runtime.limits import AUTO_QUADRATURE, MAX_DIMENSION
from torchmnorm._runtime.report import FAULTS, Fault
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures.base import Structure
from torchmnorm._structures.dense import Dense


class Compact(Structure):
    """The first axis of a row is the components' in each tensor. The last tensor holds variances.

    A subclass gives `PUBLIC`, `written_out` and `unchecked_variances`. The kernels check each
    matrix as they use it, and any other method starts from `sound`.
    """

    PUBLIC: ClassVar[type[Any]]  # takes the same tensors

    @property
    def size(self) -> int:
        return getattr(self, [*self.AXES][-1]).shape[-1]

    def unchecked_variances(self) -> Tensor:
        raise NotImplementedError

    def is_finite(self) -> Tensor:
        return self.mapped(lambda tensor, _: tensor.detach()).unchecked_variances().isfinite()

    def is_nonnegative(self) -> Tensor:
        """Whether each component's own parameters are valid, if they are finite."""
        return getattr(self, [*self.AXES][-1]) >= 0

    def sound(self) -> tuple[Self, Tensor | None]:
        """The form in float64, and its bad components as for `with_nan`, whose entries are made
        harmless. When validating, raises for those."""
        form, checks = self.mapped(lambda tensor, _: tensor.double()), self.checks
        finite = form.is_finite()
        bad = ~(finite & form.is_nonnegative())
        if not may_hold(bad):
            return form, None
        if checks.validate:
            for holds, fault in ((finite, Fault.SIGMA_NOT_FINITE), (~bad, Fault.NEGATIVE_DIAGONAL)):
                checks.require(holds.all(-1), FAULTS[fault].replace("{sigma}", checks.matrix))
            return form, None
        return form.mapped(lambda x, axes: torch.where(bad[(..., *[None] * (axes - 1))], 1, x)), bad

    def marked(self, bad: Tensor | None) -> Self:
        """The same form, with NaN in the rows that `sound` has found bad."""
        name, tensors = [*self.AXES][-1], self.tensors()
        return self.with_tensors(
            tensors | {name: with_nan(tensors[name], bad, axes=1, result_axes=1)}
        )

    def check(self) -> None:
        self.sound()

    def dense(self) -> Dense:
        if self.size > MAX_DIMENSION:
            raise ValueError(
                f"this needs {self.checks.matrix} written out, which takes at most {MAX_DIMENSION} "
                f"components, and the {self.PUBLIC.__name__} has {self.size}"
            )
        form, bad = self.sound()
        return Dense(with_nan(form.written_out(), bad, axes=1, result_axes=2), TRUSTED, self.checks)

    def result(self, reader: Reader) -> Any:
        return self.PUBLIC(*[reader.result(tensor.clone()) for tensor in self.tensors().values()])

    def for_boxes(self, method: BoxMethod) -> Structure:
        # Quadrature shares its work on a dense matrix between the rows.
        return self.dense() if self.size <= AUTO_QUADRATURE else self

    def variances(self) -> Tensor:
        form, bad = self.sound()
        return with_nan(form.unchecked_variances(), bad, axes=1, result_axes=1)
