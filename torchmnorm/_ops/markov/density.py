"""The normal density under a Markov covariance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.density import DensityOperator
from torchmnorm._ops.markov.kalman import Filter, Steps
from torchmnorm._runtime.operator import Outputs, operator
from torchmnorm._runtime.report import Fault, Report
from torchmnorm._runtime.rows import by_row


def _filter(sigma: Tensor) -> Filter:
    everything = torch.ones(sigma.shape[1], dtype=torch.bool)
    return Filter(Steps.unpack(sigma.double()), everything)


@operator("markov_density")
class MarkovDensity(DensityOperator):
    log: bool
    validate: bool
    names: str

    def _faults(self) -> Tensor:
        """Each row's. A later one here overrides an earlier one."""
        steps, n = Steps.unpack(self.sigma), self.count_rows()
        of_matrix = {
            Fault.NEGATIVE_DIAGONAL: ((steps.innovation < 0) | (steps.noise < 0)).any(1),
            Fault.SIGMA_NOT_FINITE: ~self.sigma.isfinite().all(2).all(1),
        }
        if (steps.innovation + steps.noise == 0).any():
            of_matrix = {Fault.SINGULAR: _filter(self.sigma).singular, **of_matrix}
        found = {Fault.POINT_NAN: self.x.isnan().any(1)}
        if self.mean is not None:
            found[Fault.MEAN_NOT_FINITE] = ~self.mean.isfinite().all(1)
        faults = torch.zeros(n, dtype=torch.int16)
        for fault, rows in (
            found | {k: by_row(v, self.index) for k, v in of_matrix.items()}
        ).items():
            faults.masked_fill_(rows.expand(n), fault)
        return faults

    def compute(self, outputs: Outputs) -> None:
        faults = self._faults()
        if faults.any():
            self.announce(Report(torch.nn.functional.pad(faults[:, None], (0, 2))))
        with torch.no_grad():
            value = self.changed({"x": self.x.double()}).formula(None, 0)
            outputs[0].copy_(torch.where(faults != 0, math.nan, value))

    def gradients(self, weight: Tensor, known: Any, outputs: Sequence[Tensor | None]) -> None:
        if not self.validate:
            weight = torch.where((self._faults() != 0) & (weight != 0), math.nan, weight)
        self.by_formula(weight, known, [], outputs)

    def measure(self, deviation: Tensor) -> tuple[Tensor, Tensor]:
        own = _filter(self.sigma)
        is_shared = self.index is None or len(self.sigma) == 1
        by_rows = own if is_shared else _filter(by_row(self.sigma, self.index))
        return by_rows.measure(deviation)[0], own.log_determinant
