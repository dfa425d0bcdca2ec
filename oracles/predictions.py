"""Rows of labels drawn from their own model, with the oracle's ratios of boxes as the answers."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch

import torchmnorm as tm
from oracles import oracle


@dataclasses.dataclass
class Labels:
    mean: torch.Tensor  # (n, m)
    sigma: torch.Tensor
    low_rank: tm.LowRank | None
    complete: torch.Tensor
    target: torch.Tensor  # the same, with NaN for the unknown labels
    log_box: Callable  # the oracle's log P(lower < X < upper) for a mean of 0

    def probability(self, row, label, level=(0, np.inf), edges=(-np.inf, 0, np.inf)):
        """That the latent `label` is in `level`, given the row's known labels."""
        known, mean = ~self.target[row].isnan().numpy(), self.mean[row].numpy()
        levels, edges = self.complete[row].long().numpy(), np.asarray(edges)
        lower = np.where(known, edges[levels], -np.inf)
        upper = np.where(known, edges[levels + 1], np.inf)
        log_known = self.log_box(lower - mean, upper - mean)
        lower[label], upper[label] = level
        return np.exp(self.log_box(lower - mean, upper - mean) - log_known)

    def unknown(self, row):
        return self.target[row].isnan().nonzero()[:, 0].tolist()


def _drawn(g, sigma, low_rank, log_box, n, known, edges):
    m = len(sigma)
    mean = g.normal(-0.5, 1, (n, m))
    latent = mean + g.normal(size=(n, m)) @ np.linalg.cholesky(sigma).T
    complete = np.searchsorted(edges, latent) - 1.0
    target = np.where(g.random((n, m)).argsort(1) < known, complete, np.nan)
    mean, sigma, complete, target = map(torch.from_numpy, (mean, sigma, complete, target))
    return Labels(mean, sigma, low_rank, complete, target, log_box)


def factor(seed, n, m, known, strength=1.0, rank=2, edges=(-np.inf, 0, np.inf)):
    """sigma = F F' + I, with F as in `families.low_rank`. Each row knows other labels."""
    g = np.random.default_rng(seed)
    loadings, diag = strength * g.normal(0.4, 0.7, (m, rank)), np.ones(m)

    def log_box(lower, upper):
        kept = np.isfinite(lower) | np.isfinite(upper)
        if not kept.any():
            return 0.0
        return oracle.factor(lower[kept], upper[kept], loadings[kept], diag[kept], 0.7)["log_p"]

    low_rank = tm.LowRank(torch.from_numpy(loadings), torch.from_numpy(diag))
    return _drawn(g, loadings @ loadings.T + np.eye(m), low_rank, log_box, n, known, edges)


def chain(seed, n, m, known, rho=0.9, noise=0.6, edges=(-np.inf, 0, np.inf)):
    """A matrix of full rank, as in `families.process`."""
    sigma = rho ** np.abs(np.arange(m)[:, None] - np.arange(m)) + noise**2 * np.eye(m)

    def log_box(lower, upper):
        return oracle.chain(lower, upper, rho, noise)["log_p"]

    return _drawn(np.random.default_rng(seed), sigma, None, log_box, n, known, edges)
