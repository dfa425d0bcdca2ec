"""Fit three negative binomial regressions to the NMES1988 counts, apart and joined by a copula."""

from __future__ import annotations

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


def independent(beta: Tensor, log_size: Tensor) -> Tensor:
    pairs = zip(margins(beta, log_size), COUNTS.T, strict=True)
    return torch.stack([margin.log_prob(count) for margin, count in pairs]).sum(0)


def correlation(rho: Tensor) -> Tensor:
    above = rho.new_zeros(3, 3).index_put(tuple(torch.triu_indices(3, 3, 1)), rho)
    return torch.eye(3) + above + above.T


def joined(beta: Tensor, log_size: Tensor, rho: Tensor) -> Tensor:
    return tm.GaussianCopula(correlation(rho), margins(beta, log_size)).log_prob(COUNTS)


def main() -> None:
    first = tm.fit(independent, {"beta": np.zeros((DESIGN.shape[1], 3)), "log_size": [0, 0, 0]})
    second = tm.fit(joined, {**first.estimate, "rho": [0, 0, 0]})
    beta, log_size, rho = second.estimate.values()
    apart, together = first.log_likelihood, second.log_likelihood

    print(f"Negative binomial regressions in a Gaussian copula: {len(COUNTS)} people\n")
    print(f"{'':15}", *(f"{name:>10}" for name in NAMES[:3]))
    labels = [*NAMES[3:], "size", *(f"rho {name}" for name in NAMES[:3])]
    rows = torch.cat([beta[1:] / SCALES[:, None], log_size.exp()[None], correlation(rho)])
    for label, row in zip(labels, rows.tolist(), strict=True):
        print(f"{label:15}", *(f"{number:10.4f}" for number in row))
    print(f"\nlog-likelihood, independent {apart:.3f}\nlog-likelihood, copula      {together:.3f}")


if __name__ == "__main__":
    main()
