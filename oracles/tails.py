"""Families of boxes on which to count how often an error bound covers."""

import warnings

import numpy as np
import torch

import torchmnorm as tm

from . import likelihoods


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


# The weights of EP's bound were fitted to the first of these, and never to the second.
FITTED = {"clusters": _clusters, "one factor": _one_factor, "contrasts": _contrasts}
FITTED |= {k: lambda g, m, k=k: likelihoods.correlation(g, m, k) for k in likelihoods.MATRICES}
HELD_OUT = {"nested": _nested, "separable": _separable, "spatial": _spatial, "Brownian": _brownian}
MATRICES = FITTED | HELD_OUT
BOXES = ("joint tails", *likelihoods.BOXES)


def rows(seed, m, n, matrix, kind):
    """`lower`, `upper` and `sigma` for n rows, each with a matrix of its own."""
    g = np.random.default_rng([seed, m, list(MATRICES).index(matrix), BOXES.index(kind)])
    found = []
    for _ in range(n):
        sigma = MATRICES[matrix](g, m)
        np.fill_diagonal(sigma, 1)
        if kind == "joint tails":
            upper = g.normal(-g.uniform(1, 7), g.choice([0, 0.1, 0.4]), m)
            found.append((np.full(m, -np.inf), upper, sigma))
        else:
            found.append((*likelihoods.box(g, sigma, kind), sigma))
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
