"""Boxes under any number of factors, where each component loads on one and all are equally
correlated. Given their common part the clusters are independent, so two nested grids integrate it.
The loadings are then turned at random, which leaves no zero in them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from oracles.oracle import LOG_SQRT_2PI, Array, log_interval


class Linked(NamedTuple):
    lower: Array
    upper: Array
    loadings: Array  # component i has loadings[i] on factor i % rank, and a noise of variance 1
    rank: int
    link: float  # the correlation of the factors
    turn: Array  # a root of their covariance

    @property
    def factor(self) -> Array:
        return self.loadings[:, None] * self.turn[np.arange(len(self.loadings)) % self.rank]

    @property
    def sd(self) -> Array:
        return np.sqrt(1 + self.loadings**2)

    def _cluster(self, own: slice, common: Array, move: Array) -> list[Array]:
        """Given each value of the common part: log P, and the means of z, s, s z and s' + s^2."""
        sd = math.exp(move[2])
        slopes = self.loadings[own] * math.exp(move[1]) / sd
        low, high = ((x - move[0] * self.sd)[own] / sd for x in (self.lower, self.upper))
        # Where all limits face one way, few bind at once.
        binding = len(slopes) if np.isfinite(low).any() else min(len(slopes), 25)
        step = min(0.1, 0.6 / math.sqrt(1 + (slopes**2).max() * binding))
        coarse = np.arange(-20, 20, 16 * step)[:, None]
        heights = log_interval(low - coarse * slopes, high - coarse * slopes).sum(1, keepdims=True)
        heights -= 0.5 * coarse**2
        kept = coarse[heights > heights.max() - 45]
        z = np.arange(kept[0] - 16 * step, kept[-1] + 16 * step, step)[:, None]
        ends = low - z * slopes, high - z * slopes
        log_mass = log_interval(*ends)
        at_low, at_high = (np.exp(-0.5 * x**2 - LOG_SQRT_2PI - log_mass) for x in ends)
        excess = np.nan_to_num(ends[0]) * at_low - np.nan_to_num(ends[1]) * at_high
        spread = math.sqrt(1 - self.link)
        terms = log_mass.sum(1) - 0.5 * ((z.T - common[:, None]) / spread) ** 2
        log_p = special.logsumexp(terms, 1)
        shares, shift = np.exp(terms - log_p[:, None]), (at_low - at_high) / sd
        means = [shares @ x for x in (z, shift, shift * z, excess / sd**2)]
        return [log_p + math.log(step / spread) - LOG_SQRT_2PI, *means]

    def solve(self, move: Array | None = None, *, complement: bool = False) -> dict[str, Array]:
        """log P, or log(1 - P) above 1e-8, and its gradients. `move` has the mean, in sds, and the
        logarithms of the scales of the loadings and of the noise. `d_move` is for those."""
        move, m = np.zeros(3) if move is None else move, len(self.loadings)
        grid = np.arange(-16, 16, 0.15 * math.sqrt(1 - self.link)) if self.link else np.zeros(1)
        clusters = [slice(k, m, self.rank) for k in range(self.rank)]
        parts = [self._cluster(own, math.sqrt(self.link) * grid, move) for own in clusters]
        terms = special.log_softmax(-0.5 * grid**2) + sum(part[0] for part in parts)
        value, shares = special.logsumexp(terms), special.softmax(terms)
        if complement:
            value, shares = math.log(-math.expm1(value)), -shares / math.expm1(-value)
        d_mean, d_diag, by_factor = np.zeros(m), np.zeros(m), np.zeros((m, self.rank))
        factors = np.hstack([part[1] for part in parts])
        for k, (own, (_, _, shift, moment, excess)) in enumerate(zip(clusters, parts, strict=True)):
            d_mean[own], d_diag[own] = shares @ shift, 0.5 * shares @ excess
            by_factor[own] = (shift.T * shares) @ factors
            by_factor[own, k] = shares @ moment
        d_factor = by_factor @ np.linalg.inv(self.turn).T
        scales = np.exp([0, move[1], 2 * move[2]])
        d_move = np.array([d_mean @ self.sd, (d_factor * self.factor).sum(), 2 * d_diag.sum()])
        found = {"d_mean": d_mean, "d_factor": d_factor, "d_diag": d_diag}
        return found | {"value": np.array(value), "d_move": scales * d_move}

    def hessian(self, *, complement: bool = False) -> Array:
        """In `move`, by differences of the gradient."""
        ends = [
            [self.solve(h * unit, complement=complement)["d_move"] for unit in np.eye(3)]
            for h in (1e-4, -1e-4)
        ]
        return np.subtract(*ends) / 2e-4


def linked(kind: str, m: int, rank: int, strength: float, link: float = 0, seed: int = 0) -> Linked:
    """`kind` is "orthant" or "tail", whose loadings are equal; or "labels", "likely" or "rare",
    whose loadings vary. The last two have every upper limit about 2 and 4 sds above the mean."""
    g = np.random.default_rng(seed)
    root = np.linalg.cholesky(link + (1 - link) * np.eye(rank))
    turn = root @ np.linalg.qr(g.normal(size=(rank, rank)))[0]
    loadings = strength * (np.ones(m) if kind in ("orthant", "tail") else g.uniform(0.6, 1.4, m))
    sd, lower = np.sqrt(1 + loadings**2), np.full(m, -np.inf)
    if kind == "labels":
        cut = g.normal(0.3, 0.5, m) * np.sqrt(sd)
        latent = loadings * (root @ g.normal(size=rank))[np.arange(m) % rank] + g.normal(size=m)
        lower, upper = np.where(latent > cut, cut, lower), np.where(latent > cut, np.inf, cut)
    else:
        reach = {"orthant": (0, 0), "tail": (-4, -2), "likely": (1.5, 2.5), "rare": (3.5, 4.5)}
        upper = g.uniform(*reach[kind]) * sd
    return Linked(lower, upper, loadings, rank, link, turn)
