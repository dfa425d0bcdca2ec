"""Fit three negative binomial regressions to the NMES1988 counts, apart and joined by a copula."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.distributions import NegativeBinomial

import torchmnorm as tm

FILE = Path(__file__).parent / "data" / "visits.csv"
NAMES = FILE.read_text().partition("\n")[0].split(",")
TABLE = torch.from_numpy(np.loadtxt(FILE, delimiter=",", skiprows=1))
COUNTS, REGRESSORS = TABLE[:, :3], TABLE[:, 3:]
# Standardised regressors save the optimiser most of its steps.
SCALES = REGRESSORS.std(0)
DESIGN = torch.cat([torch.ones_like(TABLE[:, :1]), (REGRESSORS - REGRESSORS.mean(0)) / SCALES], 1)


def margins(beta: Tensor, log_size: Tensor) -> list[NegativeBinomial]:
    """A count has the mean mu = exp(x'beta) and the variance mu + mu^2 / size."""
    logits = DESIGN @ beta - log_size
    return [NegativeBinomial(log_size[i].exp(), logits=logits[:, i]) for i in range(3)]


def maximise(log_likelihoods: Callable[[], Tensor], parameters: list[Tensor]) -> float:
    optimiser = torch.optim.LBFGS(parameters, max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = -log_likelihoods().mean()
        value.backward()
        return value

    optimiser.step(loss)
    return log_likelihoods().sum().item()


def main() -> None:
    beta = torch.zeros(DESIGN.shape[1], 3, dtype=torch.float64, requires_grad=True)
    log_size = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    correlation = tm.nn.Correlation(3, dtype=torch.float64)

    def independent() -> Tensor:
        pairs = zip(margins(beta, log_size), COUNTS.T, strict=True)
        return torch.stack([margin.log_prob(count) for margin, count in pairs]).sum(0)

    def joined() -> Tensor:
        return tm.GaussianCopula(correlation(), margins(beta, log_size)).log_prob(COUNTS)

    apart = maximise(independent, [beta, log_size])
    together = maximise(joined, [beta, log_size, *correlation.parameters()])

    print(f"Negative binomial regressions in a Gaussian copula: {len(COUNTS)} people\n")
    print(f"{'':15}", *(f"{name:>10}" for name in NAMES[:3]))
    labels = [*NAMES[3:], "size", *(f"rho {name}" for name in NAMES[:3])]
    rows = torch.cat([beta[1:] / SCALES[:, None], log_size.exp()[None], correlation()])
    for label, row in zip(labels, rows.tolist(), strict=True):
        print(f"{label:15}", *(f"{number:10.4f}" for number in row))
    print(f"\nlog-likelihood, independent {apart:.3f}\nlog-likelihood, copula      {together:.3f}")


if __name__ == "__main__":
    main()
