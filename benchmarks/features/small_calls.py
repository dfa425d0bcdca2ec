"""One row of three components, with validation on, where the time is that of the Python path."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

import torchmnorm as tm
from benchmarks.report import duration, table
from benchmarks.workloads import best_times, draws_and_sigma


def one_row() -> str:
    (x,), sigma = draws_and_sigma(3, 1)
    mean = torch.zeros_like(x)
    leaves = [tensor.clone().requires_grad_() for tensor in (mean, sigma)]

    def pmnorm(mean: Tensor, sigma: Tensor) -> Tensor:
        return tm.pmnorm(None, x, mean, sigma, log=True)

    calls = {
        "torch's `MultivariateNormal` without validation, and `log_prob`": lambda: (
            MultivariateNormal(mean, sigma, validate_args=False).log_prob(x)
        ),
        "`pmnorm`": lambda: pmnorm(mean, sigma),
        "`pmnorm` with its backward pass": lambda: pmnorm(*leaves).backward(),
        "`pmvt`": lambda: tm.pmvt(None, x, mean, sigma, 5, log=True),
        "`qmvt`": lambda: tm.qmvt(0.95, mean, sigma, 5),
    }
    times = best_times(*calls.values())
    rows = [
        [name, duration(seconds), f"{seconds / times[0]:.2g}"]
        for name, seconds in zip(calls, times, strict=True)
    ]
    return table(["one row, m = 3", "time", "in units of the first"], rows)


SPEED = {"one row": one_row}
