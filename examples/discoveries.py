"""A series of counts: negative binomial margins, joined by an autoregressive Gaussian copula."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.distributions import NegativeBinomial

import torchmnorm as tm

FILE = Path(__file__).parent / "data" / "discoveries.csv"
COUNTS = torch.from_numpy(np.loadtxt(FILE, delimiter=",", skiprows=1)[:, 1])


def log_likelihood(mean: Tensor, size: Tensor, rho: Tensor) -> Tensor:
    """A count has the variance mean + mean^2 / size."""
    margin = NegativeBinomial(size, logits=(mean / size).log())
    copula = tm.GaussianCopula(tm.Markov.ar1(len(COUNTS), rho), [margin] * len(COUNTS))
    return copula.log_prob(COUNTS)


def fit() -> tuple[Tensor, Tensor, Tensor]:
    free = torch.tensor([1.0, 1.5, 0.0], dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([free], tolerance_grad=1e-4, line_search_fn="strong_wolfe")

    def parameters() -> tuple[Tensor, Tensor, Tensor]:
        return free[0].exp(), free[1].exp(), free[2].tanh()

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = -log_likelihood(*parameters())
        value.backward()
        return value

    optimiser.step(loss)
    free.requires_grad_(False)
    return parameters()


def main() -> None:
    mean, size, rho = fit()
    print(f"Great discoveries in {len(COUNTS)} years\n")
    print(f"mean {mean:.4f}\nsize {size:.4f}\nrho  {rho:.4f}")
    print(f"\nlog-likelihood {log_likelihood(mean, size, rho):.4f}")


if __name__ == "__main__":
    main()
