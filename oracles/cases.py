"""Seeded generators of cases with their answers, in the form of boxes.jsonl."""

import numpy as np

from oracles import as_box, exact, oracle


def limits_about(rng, centres, widths):
    """Upper, lower and two-sided limits in equal shares."""
    kind = rng.integers(3, size=len(centres))
    lower = np.where(kind == 0, -np.inf, centres)
    return lower, np.where(kind == 1, np.inf, np.where(kind == 0, centres, centres + widths))


def factor_model(rng, m, rank=2):
    """Loadings and unique variances of a correlation matrix."""
    loadings, diag = 0.7 * rng.normal(size=(m, rank)), rng.uniform(0.3, 1, m)
    variance = (loadings**2).sum(1) + diag
    return loadings / np.sqrt(variance)[:, None], diag / variance


def factor_case(rng, m, regime):
    loadings, diag = factor_model(rng, m, rng.integers(1, 3))
    draw = loadings @ rng.normal(size=loadings.shape[1]) + np.sqrt(diag) * rng.normal(size=m)
    centres = draw if regime == "bulk" else rng.uniform(2, 7) * rng.normal(size=m)
    lower, upper = limits_about(rng, centres, rng.uniform(1, 3, m))
    if regime == "bulk":
        lower, upper = lower - 0.5, upper + 0.5
    sd, mean = np.exp(rng.normal(size=m)), rng.normal(size=m)
    lower, upper, loadings, diag = lower * sd, upper * sd, loadings * sd[:, None], diag * sd**2
    box = {"lower": lower + mean, "upper": upper + mean, "mean": mean}
    sigma = loadings @ loadings.T + np.diag(diag)
    return {**box, "sigma": sigma, **oracle.factor(lower, upper, loadings, diag)}


def cell_case(rng, m, regime):
    """An ordinal answer: intervals of one scale about a draw, the outer levels open-ended."""
    loadings, diag = factor_model(rng, m)
    draw = loadings @ rng.normal(size=2) + np.sqrt(diag) * rng.normal(size=m)
    centres = draw if regime == "cell" else rng.uniform(2, 7) * rng.normal(size=m)
    widths = 10 ** rng.uniform(-1, 0.3) * rng.uniform(0.5, 1.5, m)
    lower = centres - widths * rng.random(m)
    upper, is_outer = lower + widths, (rng.random(m) < 0.4) & (np.arange(m) > 0)
    lower = np.where(is_outer & (centres < 0), -np.inf, lower)
    upper = np.where(is_outer & (centres > 0), np.inf, upper)
    box = {"lower": lower, "upper": upper, "mean": np.zeros(m)}
    sigma = loadings @ loadings.T + np.diag(diag)
    return {**box, "sigma": sigma, **oracle.factor(lower, upper, loadings, diag)}


def pair_case(rng, regime):
    rho, centres, widths = rng.uniform(-0.95, 0.95), rng.normal(size=2), rng.uniform(0.3, 3, 2)
    if regime == "high correlation":
        gap = 10 ** rng.uniform(-10, -1)
        rho = np.sign(rho) * (1 - gap)
        if rng.random() < 0.5:
            centres[1] = rho * centres[0] + 5 * np.sqrt(gap) * rng.normal()
    elif regime == "tail":
        centres *= 10 ** rng.uniform(0.5, 3.3)
    elif regime == "narrow":
        widths = 10 ** rng.uniform(-20, -2, 2)
        centres = np.where(widths < 1e-14, 0, 2 * centres)
    lower, upper = limits_about(rng, centres, widths)
    pair = {"lower": lower, "upper": upper, "rho": rho}
    return as_box({**pair, **oracle.bivariate(lower, upper, rho)})


def one_factor_case(rng, m, regime):
    """Loadings and variances have few bits, so that sigma is exactly the oracle's matrix."""
    loadings = rng.integers(8, 40, m) / 32 * rng.choice([-1, 1], m)
    diag, centres, widths = rng.integers(8, 40, m) / 32, rng.normal(size=m), rng.uniform(0.3, 3, m)
    if regime == "nearly singular":
        diag = np.where(np.arange(m) < rng.integers(2, m + 1), 2.0 ** -rng.integers(8, 34, m), diag)
        if rng.random() < 0.6:
            centres = loadings * rng.normal() + 3 * np.sqrt(diag) * centres
    elif regime == "far tail":
        centres *= 10 ** rng.uniform(1, 4.5)
    elif regime == "narrow":
        widths = 10 ** rng.uniform(-20, -2, m)
        centres = np.where(widths < 1e-14, 0, 2 * centres)
    lower, upper = limits_about(rng, centres, widths)
    box = {"lower": lower, "upper": upper, "mean": np.zeros(m)}
    sigma = np.outer(loadings, loadings) + np.diag(diag)
    return {**box, "sigma": sigma, **exact.one_factor(lower, upper, loadings, diag)}


def chain_case(rng, m):
    """A Markov chain with correlations of both signs, in shuffled order; limits are a draw."""
    links = rng.uniform(0.3, 0.9, m - 1) * rng.choice([-1, 1], m - 1)
    sigma = np.eye(m)
    for i in range(1, m):
        sigma[i, :i] = sigma[:i, i] = links[i - 1] * sigma[i - 1, :i]
    upper, order = np.linalg.cholesky(sigma) @ rng.normal(size=m), rng.permutation(m)
    log_p = exact.markov_chain(np.full(m, -np.inf), upper, links)["log_p"]
    return {"upper": upper[order], "sigma": sigma[np.ix_(order, order)], "log_p": log_p}
