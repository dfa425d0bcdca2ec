"""Dense matrices above five components: Hessians, gradients for parameters, and error bounds."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.report import median_and_worst, table
from oracles import clusters, panels, tails

METHODS = {'`"auto"`': "auto", "`GHK()`": "ghk", "`EP()`": "ep"}
# For each size, the seeds of each family and correlation.
PANEL_SEEDS = {7: 6, 25: 4, 100: 2, 400: 1}
# The oracle for two factors takes minutes above this size.
MOST_WITH_TWO_FACTORS = 25
# The number of clusters and their size.
CLUSTERS = ((4, 25), (20, 5), (4, 100), (40, 10), (4, 250), (4, 1024))
BOUND_ROWS = {6: 30, 12: 30, 24: 15, 64: 5}


def _heard(call: Callable[[], Any]) -> tuple[Any, bool]:
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), bool(caught)


def _panel_errors(rows: list[panels.Panel], exact: list[Any], method: str) -> list[str]:
    found, warned = zip(*(_heard(partial(r.derivatives, method=method)) for r in rows), strict=True)
    pairs = list(zip(found, exact, strict=True))
    gradient = np.array([panels.gradient_error(ours[0], true[0]) for ours, true in pairs])
    hessian = np.array([panels.hessian_error(ours[1], true[1]) for ours, true in pairs])
    within = f"{(hessian <= 0.02).mean():.0%}"
    return [median_and_worst(gradient), median_and_worst(hessian), within, str(sum(warned))]


def hessians() -> str:
    lines = []
    for m, seeds in PANEL_SEEDS.items():
        families = panels.FAMILIES if m <= MOST_WITH_TWO_FACTORS else panels.ONE_DIMENSIONAL
        for rho in (0.6, 0.95):
            rows = [panels.panel(1 + k, name, m, rho) for name in families for k in range(seeds)]
            exact = [row.exact_derivatives() for row in rows]
            for name, method in METHODS.items():
                errors = _panel_errors(rows, exact, method)
                lines.append([str(m), str(rho), name, str(len(rows)), *errors])
    header = ["m", "correlation", "method", "rows", "gradient", "Hessian", "within 2%", "warn"]
    return table(header, lines)


def large_gradients() -> str:
    lines = []
    for count, size in CLUSTERS:
        for kind in clusters.BOXES:
            row = clusters.clusters(1, count, size, 0.9, kind)
            errors, warned = _heard(row.errors)
            largest = f"{abs(row.d_sigma).max():.1g}"
            cells = [*(f"{error:.0e}" for error in errors), "yes" if warned else ""]
            lines.append([f"{count} of {size:,}", kind, largest, *cells])
    header = ["clusters", "box", "largest entry", "mean", "`sigma`", "loadings", "log sd", "warns"]
    return table(header, lines)


def bounds() -> str:
    lines = []
    for matrix in tails.MATRICES:
        line = [matrix, "yes" if matrix in tails.FITTED else "no"]
        for kind in tails.BOXES:
            found = [tails.covered(1, m, n, matrix, kind) for m, n in BOUND_ROWS.items()]
            line.append(" / ".join(f"{share:.0%}" for share in np.hstack(found).mean(1)))
        lines.append(line)
    return table(["matrix", "fitted to", *tails.BOXES], lines)


ACCURACY = {"hessians": hessians, "large gradients": large_gradients, "bounds": bounds}
