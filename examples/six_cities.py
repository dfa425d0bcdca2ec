"""Fit the multivariate probit to the Six Cities wheeze data, with standard errors."""

from __future__ import annotations

import math
import time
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
NAMES = ["intercept", "age", "smoke", "age x smoke"]
NAMES += [f"rho {i + 1}{j + 1}" for i, j in zip(*PAIRS, strict=True)]


def log_likelihood(beta: Tensor, sigma: Tensor) -> Tensor:
    """A child wheezes at an age where that age's latent normal is positive."""
    lower, upper = torch.where(WHEEZE, 0, -math.inf), torch.where(WHEEZE, math.inf, 0)
    return CHILDREN @ tm.pmnorm(lower, upper, DESIGN @ beta, sigma, log=True)


def fit() -> Tensor:
    """The four coefficients, then the six correlations."""
    beta = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    correlation = tm.nn.Correlation(4, dtype=torch.float64)
    parameters = [beta, *correlation.parameters()]
    optimiser = torch.optim.LBFGS(parameters, max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = -log_likelihood(beta, correlation())
        value.backward()
        return value

    optimiser.step(loss)
    return torch.cat([beta, correlation()[PAIRS]]).detach()


def at_estimates(estimates: Tensor) -> Tensor:
    above = estimates.new_zeros(4, 4).index_put(PAIRS, estimates[4:])
    return log_likelihood(estimates[:4], torch.eye(4) + above + above.T)


def main() -> None:
    torch.optim.SGD([torch.zeros(1)])  # the first optimiser imports much of torch; do not time that
    start = time.perf_counter()
    estimates = fit()
    seconds = time.perf_counter() - start
    errors = (-torch.func.hessian(at_estimates)(estimates)).inverse().diagonal().sqrt()
    print(f"Multivariate probit: wheeze in {CHILDREN.sum():.0f} children at four ages\n")
    print(f"{'':12} {'estimate':>9} {'std. error':>11}")
    for name, estimate, error in zip(NAMES, estimates, errors, strict=True):
        print(f"{name:12} {estimate:9.4f} {error:11.4f}")
    print(f"\nlog-likelihood {at_estimates(estimates):.5f}\nfitted in {seconds:.2f} s")


if __name__ == "__main__":
    main()
