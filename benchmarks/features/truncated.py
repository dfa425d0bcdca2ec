"""The truncated distribution: a training step beside torch's normal, and the moments' errors."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

import torchmnorm as tm
from benchmarks.report import duration, ratio, table
from benchmarks.workloads import best_times
from oracles import large_truncated as large
from oracles import moment_losses as losses
from oracles import truncated as oracle

Cut = tm.TruncatedMultivariateNormal
KINDS = {
    0: "bulk",
    6: "6 sd out",
    1e4: "10,000 sd out",
    "narrow": "widths 1e-2 to 1e-8",
    "correlated": "correlations near 0.96",
}


def _step(make: Callable[..., Distribution], loc: Tensor, root: Tensor) -> None:
    loc, root = loc.detach().requires_grad_(), root.detach().requires_grad_()
    make(loc, scale_tril=root).rsample().square().sum().backward()


def training_step(sizes: tuple[int, ...] = (1, 3, 8), batch: int = 256) -> str:
    rows = []
    for m in sizes:
        generator = torch.Generator().manual_seed(m)
        loc = torch.randn(batch, m, generator=generator)
        factor = torch.randn(batch, m, m + 2, generator=generator)
        root = torch.linalg.cholesky(factor @ factor.mT / (m + 2) + 0.3 * torch.eye(m))
        makers = MultivariateNormal, partial(Cut, lower=0), partial(Cut, lower=-1, upper=1)
        plain, *ours = best_times(*(partial(_step, make, loc, root) for make in makers))
        cells = [f"{duration(seconds)} ({ratio(seconds / plain)})" for seconds in ours]
        rows.append([str(m), duration(plain), *cells])
    return (
        f"One step builds a distribution for {batch} rows, each with its own `loc` and "
        "`scale_tril`, takes one `rsample` and its backward pass. Validation is on for all three. "
        "In brackets, the multiple of torch's time.\n\n"
        + table(["m", "torch's `MultivariateNormal`", "x ≥ 0", "-1 ≤ x ≤ 1"], rows)
    )


def _worst(m: int, kind: Any, seeds: int) -> str:
    panels = 24 if kind == "correlated" else 6
    errors = [oracle.errors(Cut, oracle.problem(m, kind, seed), panels) for seed in range(seeds)]
    return ", ".join(f"{max(*column, 1e-15):.0e}" for column in zip(*errors, strict=True))


def moments(sizes: tuple[int, ...] = (5, 20), seeds: int = 3) -> str:
    rows = [[name, *(_worst(m, kind, seeds) for m in sizes)] for kind, name in KINDS.items()]
    return (
        f"The worst of {seeds} one-factor problems, against quadrature given the factor. A cell "
        "has the errors of the mean and the covariance in truncated standard deviations, and the "
        "worst relative error of their gradients for `loc`, the loadings, the noise or the "
        "limits.\n\n" + table(["box", *(f"m = {m}" for m in sizes)], rows)
    )


FAMILIES: dict[str, Callable[[int], losses.Model]] = {
    "two factors": lambda m: losses.factors(m, 2, 0.1),
    "the same, mixed widths": lambda m: losses.factors(m, 2, 0.3, "mixed"),
    "clusters of 5, at 0.9": lambda m: losses.clusters(m, 5, 0.9),
    "clusters of 10, in a tail": lambda m: losses.clusters(m, 10, 0.7, 1.5),
    "chain at -0.8, orthant": lambda m: losses.chain(m, -0.8, 0.1, 0.0),
    "chain at 0.99": lambda m: losses.chain(m, 0.99, 0.02),
}
# The others take ten seconds each at this size.
LARGEST, AT_LARGEST = 400, ("two factors", "chain at -0.8, orthant")


def _gradient_cell(model: losses.Model) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tm.AccuracyWarning)
        slopes = losses.errors(Cut, model)[2]
    worst = (max(e for (loss, _), e in slopes.items() if loss == name) for name in losses.LOSSES)
    warned = any(issubclass(each.category, tm.AccuracyWarning) for each in caught)
    return ", ".join(f"{100 * error:.1f}" for error in worst) + " (warns)" * warned


def gradients(sizes: tuple[int, ...] = (8, 20, 100, LARGEST)) -> str:
    def cell(name: str, m: int) -> str:
        return _gradient_cell(FAMILIES[name](m)) if m < LARGEST or name in AT_LARGEST else ""

    rows = [[name, *(cell(name, m) for m in sizes)] for name in FAMILIES]
    return (
        "The losses are weighted sums of the means and of the variances, and the variance of such "
        "a sum. A cell has each one's worst gradient for `loc`, the limits, loadings, a common "
        "variance or an autocorrelation, in percent of its largest entry.\n\n"
        + table(["matrix", *(f"m = {m}" for m in sizes)], rows)
    )


LARGE: list[Callable[[int], large.Case]] = [
    lambda m: large.clusters(1, m, 0.4),
    lambda m: large.clusters(1, m, 0.9, lower=2.0),
    large.factors,
    lambda m: large.chain(m, 0.97, 0.2),
    lambda m: large.clusters(m // 25, 25, 0.95, lower=2.5),
    lambda m: large.clusters(m // 5, 5, 0.9, width=1.0),
]


def _large_errors(case: large.Case) -> tuple[float, float]:
    d = Cut(case.loc, case.sigma, case.lower, case.upper)
    return case.errors(d.mean, d.covariance_matrix)


def many_components(sizes: tuple[int, ...] = (50, 100, 400)) -> str:
    means, covariances = zip(
        *(_large_errors(make(m)) for make in LARGE for m in sizes), strict=True
    )
    return (
        f"With {sizes[0]} to {sizes[-1]} components under factors, chains and clusters, the worst "
        f"error of any mean is {max(means):.3f}, and of any covariance {max(covariances):.3f}."
    )


SPEED = {"truncated step": training_step}
ACCURACY = {
    "truncated moments": moments,
    "large truncated moments": many_components,
    "truncated gradients": gradients,
}
