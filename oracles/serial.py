"""One factor with autoregressive errors: a dense matrix that is no few factors plus noise.

x = mean + loadings f + e + noise, where f is standard normal and e is a chain of unit variance.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

import torchmnorm as tm

NOISE, LAG_ONE = 0.4, 0.55
# The limit of every component, in its sds. Labels are drawn from the model.
BOXES = {
    "labels": None,
    "lower tail": -2.0,
    "orthant": 0.0,
    "upper tail": 1.5,
    "far upper tail": 2.5,
}
_STEP = 0.2  # half the noise, at which the trapezoid rule has all its digits


def sigma(loadings, lag_one):
    index = torch.arange(len(loadings))
    errors = lag_one ** (index[:, None] - index).abs() + NOISE**2 * torch.eye(len(index)).double()
    return loadings.outer(loadings) + errors


def _weights(x, sd=1.0):
    return (-0.5 * (x / sd) ** 2).exp() / (sd * math.sqrt(2 * math.pi))


def log_p(mean, labels, loadings, lag_one):
    """Of x > 0 where the label is true, and x < 0 elsewhere. Autograd gives its derivatives.

    For each f on a grid, a forward filter on a grid of e.
    """
    step = _STEP / loadings.max().item()
    factor = step * torch.arange(-int(7 / step), int(7 / step) + 1, dtype=torch.float64)
    error = _STEP * torch.arange(-35, 36, dtype=torch.float64)
    move = _STEP * _weights(error - lag_one * error[:, None], (1 - lag_one**2).sqrt())
    ahead = step * _STEP * _weights(factor)[:, None] * _weights(error)
    for shift, loading, label in zip(mean, loadings, labels, strict=True):
        score = (shift + loading * factor[:, None] + error) / NOISE
        ahead = ahead * torch.special.ndtr(score if label else -score) @ move
    return ahead.sum().log()


class Row(NamedTuple):
    mean: torch.Tensor
    labels: np.ndarray
    loadings: torch.Tensor

    def _ours(self, mean, labels, loadings, lag_one, **options):
        limits = np.where(labels, 0, -np.inf), np.where(labels, np.inf, 0)
        return tm.pmnorm(*limits, mean, sigma(loadings, lag_one), log=True, **options)

    def errors(self, **options):
        """Of the gradients for the mean and the loadings, over each one's largest entry.

        Next are those for the log of the factor's sd and for the autocorrelation. Each is over
        itself, or over the smaller of 1 and |log P| if that is larger.
        """
        lag_one = torch.tensor(LAG_ONE, dtype=torch.float64)
        mean, *rest = leaves = [
            x.clone().requires_grad_() for x in (self.mean, self.loadings, lag_one)
        ]
        values = self._ours(mean, self.labels, *rest, **options), log_p(mean, self.labels, *rest)
        found, exact = (torch.autograd.grad(value, leaves) for value in values)
        by_entry = [
            (a - b).abs().max() / b.abs().max() for a, b in zip(found[:2], exact[:2], strict=True)
        ]
        sums = (found[1] @ self.loadings, exact[1] @ self.loadings), (found[2], exact[2])
        least = min(-values[1].item(), 1)
        return np.array([*by_entry, *(abs(a - b) / max(abs(b), least) for a, b in sums)])


def row(seed, m, rho, box):
    """`rho` is about the share of each variance that the factor has."""
    g = np.random.default_rng([seed, m])
    loadings = torch.tensor((rho / (1 - rho)) ** 0.5 * g.uniform(0.6, 1.2, m))
    matrix = sigma(loadings, torch.tensor(LAG_ONE, dtype=torch.float64))
    sd = matrix.diagonal().sqrt()
    if BOXES[box] is not None:
        return Row(-BOXES[box] * sd, np.zeros(m, bool), loadings)
    mean = 0.5 * sd * torch.tensor(g.normal(size=m))
    x = mean + torch.linalg.cholesky(matrix) @ torch.tensor(g.normal(size=m))
    return Row(mean, (x > 0).numpy(), loadings)
