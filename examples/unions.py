"""A panel probit of union membership, with a random intercept and autoregressive errors."""

from __future__ import annotations

from pathlib import Path

import torch
from torch import Tensor

import torchmnorm as tm

FILE = Path(__file__).parent / "data" / "unions.csv"
LINES = [line.split(",") for line in FILE.read_text().split()[1:]]
BLACK, MARRIED, UNION = (
    torch.tensor([[*map(float, line[k])] for line in LINES], dtype=torch.float64) for k in range(3)
)
MEN = torch.tensor([float(line[3]) for line in LINES], dtype=torch.float64)
NAMES = ["intercept", "married", "black", "rho", "sd of the intercept"]


def log_likelihoods(theta: Tensor) -> Tensor:
    """Of each history. `theta` is shared, or has a row for each."""
    intercept, married, black, rho, sd = theta.split(1, -1)
    sigma = tm.Markov.ar1(8, rho[..., 0]) + tm.LowRank(sd[..., None] * torch.ones(8, 1), 0.0)
    mean = intercept + married * MARRIED + black * BLACK
    return -tm.nn.MultivariateProbitLoss("none")(mean, sigma, UNION)


def log_likelihood(theta: Tensor) -> Tensor:
    return MEN @ log_likelihoods(theta)


def fit(theta: Tensor) -> Tensor:
    """By the method of Berndt, Hall, Hall and Hausman, which needs each history's gradient."""
    for _ in range(50):
        rows = theta.expand(len(MEN), -1)
        scores = torch.func.grad(lambda own: log_likelihoods(own).sum())(rows)
        step = torch.linalg.solve(scores.T * MEN @ scores, MEN @ scores)
        theta = theta + step
        if step.abs().max() < 1e-5:
            return theta
    raise RuntimeError("the fit did not converge")


def standard_errors(theta: Tensor) -> Tensor:
    hessian = torch.autograd.functional.hessian(log_likelihood, theta)
    return torch.linalg.inv(-hessian).diagonal().sqrt()


def main() -> None:
    theta = fit(torch.tensor([-1.0, 0.0, 0.5, 0.5, 1.0], dtype=torch.float64))
    print(f"A panel probit of union membership: {MEN.sum():.0f} men in 8 years\n")
    for name, estimate, error in zip(NAMES, theta, standard_errors(theta), strict=True):
        print(f"{name:20} {estimate:8.4f} ({error:.4f})")
    print(f"\nlog-likelihood {log_likelihood(theta):.4f}")


if __name__ == "__main__":
    main()
