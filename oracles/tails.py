"""Families of boxes on which to count how often an error bound covers."""

import warnings

import numpy as np
import torch

import torchmnorm as tm

from . import cases, likelihoods


def _clusters(g, m):
    """Two to four clusters, whose factors are correlated."""
    group = np.arange(m) % g.integers(2, min(4, m // 3) + 1)
    within, link = g.uniform(0.5, 0.96), g.uniform(0, 0.7)
    return within * np.where(group[:, None] == group, 1, link)


def _one_factor(g, m):
    loadings = g.uniform(0.3, 0.98) ** 0.5 * g.uniform(g.choice([0.6, 1]), 1, m)
    return np.outer(loadings, loadings)


def _nested(g, m):
    """Pupils in classes in schools."""
    shares, index = g.uniform(0.7, 0.97) * g.dirichlet([2, 2, 2]), np.arange(m)
    sizes = m, -(-m // 2), g.integers(2, 5)
    return sum(s * (index[:, None] // n == index // n) for s, n in zip(shares, sizes, strict=True))


def _separable(g, m):
    """A few correlated outcomes over time."""
    time, outcome = np.divmod(np.arange(m), g.integers(2, 5))
    across = np.where(outcome[:, None] == outcome, 1, g.uniform(0.2, 0.9))
    return across * g.uniform(0.3, 0.95) ** abs(time[:, None] - time)


def _spatial(g, m):
    """An exponential kernel at points in a few clumps."""
    centres = g.normal(size=(4, 2))[g.integers(0, 4, m)]
    points = centres + g.uniform(0.05, 0.4) * g.normal(size=(m, 2))
    return 0.98 * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / g.uniform(0.5, 3))


def _brownian(g, m):
    """The looks of a sequential trial."""
    times = np.cumsum(g.uniform(0.5, 1.5, m))
    return np.minimum(times[:, None], times) / np.sqrt(np.outer(times, times))


def _contrasts(g, m):
    """Differences of utilities with three factors from the first one."""
    loadings = g.uniform(0.3, 2.5) * g.normal(size=(m + 1, 3))
    root = np.c_[loadings, np.eye(m + 1)]
    root = root[1:] - root[0]
    root /= np.linalg.norm(root, axis=1)[:, None]
    return root @ root.T


def _normalised(sigma):
    sd = np.sqrt(np.diag(sigma))
    return sigma / np.outer(sd, sd)


def _learned(g, m):
    """A spectrum that falls steeply, as a multi-label model's does late in training."""
    axes = np.linalg.qr(g.normal(size=(m, m)))[0]
    return _normalised(axes * np.logspace(0, -g.uniform(1, 3.5), m) @ axes.T)


def _banded(g, m):
    """A moving average of a few terms, perturbed in every entry."""
    weights = g.uniform(0.2, 1, g.integers(2, 6))
    root = sum(weight * np.eye(m, m + 5, k) for k, weight in enumerate(weights))
    root += g.uniform(0, 0.3) / np.sqrt(m) * g.normal(size=root.shape)
    return _normalised(root @ root.T + g.uniform(0.02, 0.3) * np.eye(m))


def _serial(g, m):
    """A panel's random intercept, with autoregressive errors."""
    share, index = g.uniform(0.3, 0.97), np.arange(m)
    return share + (1 - share) * g.uniform(0.2, 0.9) ** abs(index[:, None] - index)


# The weights of EP's bound were fitted to the first of these, and never to the second.
FITTED = {"clusters": _clusters, "one factor": _one_factor, "contrasts": _contrasts}
FITTED |= {k: lambda g, m, k=k: likelihoods.correlation(g, m, k) for k in likelihoods.MATRICES}
HELD_OUT = {"nested": _nested, "separable": _separable, "spatial": _spatial, "Brownian": _brownian}
HELD_OUT |= {"learned": _learned, "banded": _banded, "serial": _serial}
MATRICES = FITTED | HELD_OUT


def _below(upper):
    return np.full(len(upper), -np.inf), upper


def _joint_tails(g, sigma):
    return _below(g.normal(-g.uniform(1, 7), g.choice([0, 0.1, 0.4]), len(sigma)))


def _rare_exceedances(g, sigma):
    return _below(g.normal(g.uniform(1.8, 4), g.choice([0, 0.2, 0.6]), len(sigma)))


def _symmetric(g, sigma):
    """Simultaneous intervals."""
    reach = g.uniform(0.4, 3.2) * np.exp(g.choice([0, 0.3]) * g.normal(size=len(sigma)))
    return -reach, reach


def _noisy_labels(g, sigma):
    """Mostly negative and confidently predicted, but a tenth of them flipped."""
    m = len(sigma)
    cuts = g.normal(g.uniform(0, 1.5), g.uniform(0.3, 1.5), m)
    labels = (np.linalg.cholesky(sigma) @ g.normal(size=m) > cuts) ^ (g.random(m) < 0.1)
    return np.where(labels, cuts, -np.inf), np.where(labels, np.inf, cuts)


def _intervals(g, sigma):
    """Wide ones, with upper and lower limits among them."""
    m = len(sigma)
    lower, upper = cases.limits_about(g, g.normal(0, g.uniform(0, 1), m), g.uniform(0, 2, m))
    margin = g.uniform(0.2, 1.5)
    return lower - margin, upper + margin


BOXES = {"joint tails": _joint_tails}
BOXES |= {k: lambda g, sigma, k=k: likelihoods.box(g, sigma, k) for k in likelihoods.BOXES}
BOXES |= {"symmetric": _symmetric, "rare exceedances": _rare_exceedances}
BOXES |= {"noisy labels": _noisy_labels, "intervals": _intervals}


def rows(seed, m, n, matrix, kind):
    """`lower`, `upper` and `sigma` for n rows, each with a matrix of its own."""
    g = np.random.default_rng([seed, m, list(MATRICES).index(matrix), list(BOXES).index(kind)])
    found = []
    for _ in range(n):
        sigma = MATRICES[matrix](g, m)
        np.fill_diagonal(sigma, 1)
        found.append((*BOXES[kind](g, sigma), sigma))
    return tuple(np.array(part) for part in zip(*found, strict=True))


def covered(seed, m, n, matrix, kind):
    """For "auto" and for EP, whether each row's bound covers its error.

    These matrices have no oracle. The reference is GHK with 2^17 draws under another seed, and half
    of its own bound, which is two sds, is added to theirs.
    """
    lower, upper, sigma = rows(seed, m, n, matrix, kind)
    options = {"mean": None, "sigma": sigma, "log": True, "return_error": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a large bound is as good a case as any
        drawn, margin = tm.pmnorm(lower, upper, **options, method=tm.GHK(2**17, seed=1, rtol=1))
        found = [tm.pmnorm(lower, upper, **options, method=method) for method in ("auto", "ep")]
    return torch.stack([abs(value - drawn) <= bound + margin / 2 for value, bound in found]).numpy()
