"""Fit the multivariate probit to the Six Cities wheeze data, with standard errors."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchmnorm as tm

TABLE = torch.from_numpy(
    np.loadtxt(Path(__file__).parent / "data" / "six_cities.csv", delimiter=",", skiprows=1)
)
SMOKE, WHEEZE, CHILDREN = TABLE[:, :1], TABLE[:, 1:5] == 1, TABLE[:, 5]
AGE = torch.arange(-2.0, 2.0)  # years from 9
DESIGN = torch.stack(torch.broadcast_tensors(torch.ones(1), AGE, SMOKE, AGE * SMOKE), -1)
PAIRS = tuple(torch.triu_indices(4, 4, 1))


def log_likelihood(beta: Tensor, rho: Tensor) -> Tensor:
    """A child wheezes at an age where that age's latent normal is positive."""
    above = rho.new_zeros(4, 4).index_put(PAIRS, rho)
    lower, upper = torch.where(WHEEZE, 0, -math.inf), torch.where(WHEEZE, math.inf, 0)
    return tm.pmnorm(lower, upper, DESIGN @ beta, torch.eye(4) + above + above.T, log=True)


def fit() -> tm.FitResult:
    return tm.fit(log_likelihood, {"beta": [0] * 4, "rho": [0] * 6}, weights=CHILDREN)


def main() -> None:
    print(f"Multivariate probit: wheeze in {CHILDREN.sum():.0f} children at four ages")
    print("beta: intercept, age, smoke, age x smoke; rho: the pairs of ages, row by row\n")
    print(fit())


if __name__ == "__main__":
    main()
