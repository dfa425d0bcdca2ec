"""Exact complements in log space, for any distance: one factor, and Tukey's contrasts."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from scipy import special

from oracles.oracle import LOG_SQRT_2PI, Array, log_interval


def one_factor(lower: Array, upper: Array, loadings: Array) -> dict[str, Any]:
    """log(1 - P) and its gradients, for unit variances and the correlations loadings loadings'.

    Given the factor, 1 - P is a sum over the first component to leave. The trapezoid rule does the
    rest.
    """
    sd = np.sqrt(1 - loadings**2)
    step = 0.5 / math.sqrt(1 + ((loadings / sd) ** 2).sum())
    reach = 10 + max(0, min(-lower.max(), upper.min()))
    f = np.arange(-reach, reach, step)[:, None]
    a, b = (lower - f * loadings) / sd, (upper - f * loadings) / sd
    inside, prior = log_interval(a, b), math.log(step) - f * f / 2 - LOG_SQRT_2PI
    leaves = np.logaddexp(special.log_ndtr(a), special.log_ndtr(-b))
    log_q = special.logsumexp(prior + leaves + inside.cumsum(1) - inside)
    weight = prior + inside.sum(1, keepdims=True) - log_q
    at_a, at_b = (-z * z / 2 - LOG_SQRT_2PI - inside - np.log(sd) for z in (a, b))
    pull = np.exp(weight / 2 + at_a) - np.exp(weight / 2 + at_b)
    at_a, at_b = np.exp(weight + at_a), np.exp(weight + at_b)
    second = pull.T @ pull
    bend = np.nan_to_num(a, neginf=0) * at_a - np.nan_to_num(b, posinf=0) * at_b
    np.fill_diagonal(second, bend.sum(0) / sd)
    sigma = np.outer(loadings, loadings)
    np.fill_diagonal(sigma, 1)
    return {
        "sigma": sigma,
        "log_q": float(log_q),
        "d_lower": at_a.sum(0),
        "d_upper": -at_b.sum(0),
        "d_sigma": -second / 2,
    }


def tukey(groups: int, limit: float) -> dict[str, Any]:
    """All standardised differences of independent normals within +-limit, by their range."""

    def log_q(limit: float) -> float:
        span, step = limit * math.sqrt(2), 0.05
        top = np.arange(-12, 12 + span, step)
        below, log_far = special.log_ndtr(top), special.log_ndtr(top - span) - special.log_ndtr(top)
        all_near = (groups - 1) * np.log1p(-np.exp(np.clip(log_far, -40, -1e-15)))
        some_far = np.log(-np.expm1(all_near)) + np.minimum(log_far + 40, 0)
        log_density = math.log(groups * step) - top * top / 2 - LOG_SQRT_2PI + (groups - 1) * below
        return float(special.logsumexp(log_density + some_far))

    contrasts = np.array([a - b for a, b in itertools.combinations(np.eye(groups), 2)])
    slope = (log_q(limit + 1e-4) - log_q(limit - 1e-4)) / 2e-4 / (2 * len(contrasts))
    return {
        "sigma": contrasts @ contrasts.T / 2,
        "log_q": log_q(limit),
        "d_lower": np.full(len(contrasts), -slope),
        "d_upper": np.full(len(contrasts), slope),
    }
