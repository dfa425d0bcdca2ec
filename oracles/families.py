"""Problems made from a seed. All but `wild` hold draws from their own model, and exact answers."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from oracles import oracle
from oracles.oracle import Array

INF = np.inf


def _labels(draw: Array, cut: Array) -> tuple[Array, Array]:
    return np.where(draw > cut, cut, -INF), np.where(draw > cut, INF, cut)


def process(seed: int, m: int, rho: float, noise: float) -> dict[str, Any]:
    """Gaussian process classification, shuffled. Small noise is a strong signal."""
    g = np.random.default_rng(seed)
    sigma = rho ** np.abs(np.arange(m)[:, None] - np.arange(m)) + noise**2 * np.eye(m)
    lower, upper = _labels(np.linalg.cholesky(sigma) @ g.normal(size=m), np.zeros(m))
    truth, p = oracle.chain(lower, upper, rho, noise), g.permutation(m)
    slopes = {key: truth[key][p] for key in ("d_lower", "d_upper")}
    return {"lower": lower[p], "upper": upper[p], "sigma": sigma[p][:, p], **truth, **slopes}


def low_rank(seed: int, m: int, rank: int, strength: float = 1.0) -> dict[str, Any]:
    """Labels under sigma = factor factor' + I: independent blocks of two factors or one, disguised.

    `d_factor` is the gradient of log P in `factor`.
    """
    g = np.random.default_rng(seed)
    factor = np.zeros((m, rank))
    blocks = np.array_split(g.permutation(m), (rank + 1) // 2)
    for k, rows in enumerate(blocks):
        width = min(2, rank - 2 * k)
        factor[rows, 2 * k : 2 * k + width] = strength * g.normal(0.4, 0.7, (len(rows), width))
    draw = factor @ g.normal(size=rank) + g.normal(size=m)
    lower, upper = _labels(draw, g.normal(0.5, 1, m))
    log_p, d_lower, d_upper, d_sigma = 0.0, np.zeros(m), np.zeros(m), np.zeros((m, m))
    parts = []
    for k, rows in enumerate(blocks):
        loadings = factor[rows, 2 * k : 2 * k + 2]
        part = oracle.factor(lower[rows], upper[rows], loadings, np.ones(len(rows)), step=0.7)
        log_p, d_lower[rows], d_upper[rows] = (
            log_p + part["log_p"],
            part["d_lower"],
            part["d_upper"],
        )
        parts.append((rows, part["d_sigma"]))
    d_sigma += np.outer(d_lower + d_upper, d_lower + d_upper) / 2
    for rows, block in parts:
        d_sigma[np.ix_(rows, rows)] = block
    factor = factor @ np.linalg.qr(g.normal(size=(rank, rank)))[0]
    return {
        "lower": lower,
        "upper": upper,
        "factor": factor,
        "sigma": factor @ factor.T + np.eye(m),
        "log_p": log_p,
        "d_lower": d_lower,
        "d_upper": d_upper,
        "d_sigma": d_sigma,
        "d_factor": 2 * d_sigma @ factor,
    }


def responses(seed: int, m: int, n: int, levels: int, matrix: str) -> dict[str, Any]:
    """The boxes of a probit likelihood: n rows of m outcomes, each with `levels` ordered levels.

    `matrix` is "factor" (two factors) or "chain" (full rank, shuffled). `truth(i)` gives row i's
    log P and its gradient in the limits.
    """
    g = np.random.default_rng(seed)
    p, loadings, diag = g.permutation(m), 0.5 + 0.6 * g.normal(size=(m, 2)), g.uniform(0.4, 1, m)
    if matrix == "factor":
        sigma = loadings @ loadings.T + np.diag(diag)
    else:
        sigma = 0.9 ** np.abs(p[:, None] - p) + 0.6**2 * np.eye(m)
    steps = special.ndtri(np.arange(levels + 1) / levels)
    cuts = (steps + g.normal(0.3, 0.7, (m, 1)) / (levels - 1)) * np.sqrt(np.diag(sigma))[:, None]
    draws = g.normal(size=(n, m)) @ np.linalg.cholesky(sigma).T
    level = (draws[..., None] > cuts).sum(-1)
    lower, upper = cuts[np.arange(m), level - 1], cuts[np.arange(m), level]

    def truth(i: int) -> dict[str, Any]:
        if matrix == "factor":
            return oracle.factor(lower[i], upper[i], loadings, diag)
        found = oracle.chain(lower[i, p.argsort()], upper[i, p.argsort()], 0.9, 0.6)
        return {**found, "d_lower": found["d_lower"][p], "d_upper": found["d_upper"][p]}

    return {"lower": lower, "upper": upper, "sigma": sigma, "truth": truth}


def wild(seed: int, m: int) -> dict[str, Any]:
    """A row as a diverging optimiser or a sampler's first steps make it. It has no known answer."""
    g = np.random.default_rng(seed)
    root = g.normal(size=(m, m)) * np.exp(g.normal(size=(m, m)) * g.uniform(0, 3))
    root = np.tril(root, -1) * 10 ** g.uniform(-1, 2) + np.eye(m)
    root /= np.linalg.norm(root, axis=1)[:, None]
    lower, upper = _labels(g.normal(size=m), np.zeros(m))
    closed = (lower == 0) & (g.random(m) < g.choice([0, 0.7]))
    return {
        "lower": lower,
        "upper": np.where(closed, 10 ** g.uniform(-2, 0.5, m), upper),
        "mean": g.normal(size=m) * 10 ** g.uniform(-1, 1.5),
        "sigma": root @ root.T * (1 - 1e-12) + 1e-12 * np.eye(m),
    }
