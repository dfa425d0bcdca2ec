"""The benchmarks' inputs, their exact answers, and the clock."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import torchmnorm as tm
from tests.reference import cases, load, oracle


def best_time(f: Callable[[], object], budget: float = 0.6) -> float:
    """The fastest of at least three runs, or of one if that alone takes several seconds."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        f()
        times.append(time.perf_counter() - start)
        if times[-1] > 3:
            break
    return min(times)


def best_times(*fs: Callable[[], object]) -> list[float]:
    """Takes turns, so that a slow spell of the machine does not fall on one side of a ratio."""
    return np.min([[best_time(f, 0.15) for f in fs] for _ in range(5)], 0).tolist()


def with_gradient(f: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    value = f(*(tensor.detach().requires_grad_() for tensor in inputs))
    value.sum().backward()
    return value.detach()


@dataclasses.dataclass
class Work:
    """Log densities at the rows of `x`, or log probabilities below them."""

    name: str
    x: Tensor
    sigma: Tensor
    exact: np.ndarray  # for the first rows
    density: bool = False
    gradient: bool = False
    draws: int | None = None  # for every method that takes a number of draws
    peer_draws: int = 1000
    target: tuple[str, float] | None = None  # the peer to beat, and by how much

    def ours(self) -> Tensor:
        def f(x: Tensor, sigma: Tensor) -> Tensor:
            if self.density:
                return tm.dmnorm(x, None, sigma, log=True)
            method = tm.GHK(self.draws) if self.draws else "auto"
            return tm.pmnorm(None, x, None, sigma, log=True, method=method)

        return with_gradient(f, self.x, self.sigma) if self.gradient else f(self.x, self.sigma)

    def errors(self, values: np.ndarray) -> np.ndarray:
        count = min(len(values), len(self.exact))
        return np.nan_to_num(np.abs(values[:count] - self.exact[:count]), nan=np.inf, posinf=np.inf)


def _factors(m: int) -> tuple[np.ndarray, np.ndarray]:
    if m == 2:
        return np.full((2, 1), 0.5**0.5), np.full(2, 0.5)
    return cases.factor_model(np.random.default_rng(m), m)


def draws_and_sigma(m: int, n: int) -> tuple[Tensor, Tensor]:
    """One two-factor correlation matrix (0.5 for a pair), and draws from it."""
    loadings, diag = _factors(m)
    sigma = loadings @ loadings.T + np.diag(diag)
    x = np.random.default_rng(0).normal(size=(n, m)) @ np.linalg.cholesky(sigma).T
    return torch.from_numpy(x), torch.from_numpy(sigma)


@functools.cache
def _exact(m: int, density: bool) -> np.ndarray:
    x, sigma = (tensor.numpy() for tensor in draws_and_sigma(m, 1000))
    if density:
        return stats.multivariate_normal(cov=sigma).logpdf(x)
    return np.array([oracle.factor(np.full(m, -np.inf), row, *_factors(m))["log_p"] for row in x])


def batch(
    m: int, n: int, target: tuple[str, float] | None, density: bool = False, gradient: bool = False
) -> Work:
    name = f"{'density' if density else 'P'}, m = {m}, {n:,} rows{' + grad' * gradient}"
    return Work(name, *draws_and_sigma(m, n), _exact(m, density), density, gradient, target=target)


def headline() -> list[Work]:
    return [
        batch(5, 10**6, ("mnorm", 8), density=True),
        batch(5, 10**6, ("torch", 4), density=True, gradient=True),
        batch(100, 10**5, ("torch", 6), density=True),
        batch(2, 10**6, ("mnorm", 12)),
        batch(2, 10**6, ("mnorm", 10), gradient=True),
        batch(3, 10**5, ("mnorm", 10)),
        batch(3, 10**5, ("mnorm", 10), gradient=True),
        batch(4, 1000, ("mnorm", 15)),
        batch(5, 1000, ("mnorm", 15)),
        batch(5, 1000, ("mnorm", 15), gradient=True),
        batch(10, 1000, ("mnorm", 4)),
        batch(10, 1000, ("mvtnorm", 15), gradient=True),
    ]


def single_problems() -> list[Work]:
    works = []
    for case in load("equicorrelated"):
        m, exact = case["m"], np.array([case["log_p"]])
        sigma = case["rho"] + (1 - case["rho"]) * torch.eye(m, dtype=torch.float64)
        x = sigma.new_full((1, m), case["upper"])
        name = f"table {case['table']}, m = {m}"
        works.append(Work(name, x, sigma, exact, peer_draws=20_000, target=("mnorm", 5)))
    for m in (50, 200):
        chain = cases.chain_case(np.random.default_rng(m), m)
        x, sigma = torch.from_numpy(chain["upper"][None]), torch.from_numpy(chain["sigma"])
        exact = np.array([chain["log_p"]])
        works.append(Work(f"Markov chain, m = {m}", x, sigma, exact, draws=16384, peer_draws=16384))
    return works
