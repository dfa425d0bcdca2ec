"""The Hessian of log P in the covariances of `oracle.chain`'s matrix.

A derivative of P in sigma[i, j] is one in mean[i] and one in mean[j] (Plackett 1954). Given the
chain's states, each acts on one component's mass, so the same filter gives them all.
"""

import itertools
import math

import numpy as np
from scipy import stats

from oracles import oracle


def chain(lower, upper, rho, noise, pairs):
    """`pairs` lists the entries (i, j) with i != j. Each moves together with its mirror image."""
    jump = math.sqrt(1 - rho * rho)
    h = 0.5 * min(jump, noise, 0.5)
    x = np.arange(-int(9 / h), int(9 / h) + 1) * h
    move = h * stats.norm.pdf(x, rho * x[:, None], jump)
    a, b = (((limit[:, None] - x) / noise).clip(-40, 40) for limit in (lower, upper))
    at_a, at_b = stats.norm.pdf(a), stats.norm.pdf(b)
    mass = np.exp(oracle.log_interval(a, b))
    by_order = np.stack([mass, (at_a - at_b) / noise, (a * at_a - b * at_b) / noise**2])

    def derivatives(components):
        orders = np.array([np.bincount(each, minlength=len(lower)) for each in components])
        ahead = h * stats.norm.pdf(x)
        for k in range(len(lower)):
            filtered = ahead * by_order[orders[:, k], k]
            ahead = filtered @ move
        return filtered.sum(1)

    p = derivatives(np.zeros((1, 0), int))
    first = derivatives(pairs) / p
    second = derivatives([[*u, *v] for u, v in itertools.product(pairs, repeat=2)]) / p
    return second.reshape(len(pairs), -1) - np.outer(first, first)
