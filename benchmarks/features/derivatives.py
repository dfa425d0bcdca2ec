"""Dense matrices above five components: Hessians, gradients for parameters, and error bounds."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.report import table
from oracles import clusters, panels, serial, tails

METHODS = {'`"auto"`': "auto", "`GHK()`": "ghk", "`EP()`": "ep"}
# For each size, the seeds of each family and correlation.
PANEL_SEEDS = {7: 6, 25: 4, 100: 2, 400: 1}
# Above those, the default alone, on fewer families.
LARGE_PANELS = {1000: ("intercept", "loadings", "autoregressive"), 4096: ("intercept",)}
# The limit of every component in sds, and whether the complement is wanted.
CDFS = {"lower tail": (-3, False), "upper tail": (2, False), "complement": (2, True)}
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


def _panel_errors(rows: list[panels.Panel], exact: list[Any], **options: Any) -> str:
    found, warned = zip(*(_heard(partial(r.derivatives, **options)) for r in rows), strict=True)
    pairs = list(zip(found, exact, strict=True))
    gradient = max(panels.gradient_error(ours[0], true[0]) for ours, true in pairs)
    hessian = max(panels.hessian_error(ours[1], true[1]) for ours, true in pairs)
    return f"{gradient:.0e}, {hessian:.0e}" + f" ({sum(warned)} warn)" * any(warned)


def hessians() -> str:
    lines = []
    for m, seeds in PANEL_SEEDS.items():
        families = panels.FAMILIES if m <= MOST_WITH_TWO_FACTORS else panels.ONE_DIMENSIONAL
        for rho in (0.6, 0.95):
            rows = [panels.panel(1 + k, name, m, rho) for name in families for k in range(seeds)]
            exact = [row.exact_derivatives() for row in rows]
            errors = [_panel_errors(rows, exact, method=method) for method in METHODS.values()]
            lines.append([str(m), str(rho), str(len(rows)), *errors])
    for m, families in LARGE_PANELS.items():
        rows = [panels.panel(1, name, m, 0.9) for name in families]
        errors = _panel_errors(rows, [row.exact_derivatives() for row in rows])
        lines.append([f"{m:,}", "0.9", str(len(rows)), errors, "", ""])
    return table(["m", "correlation", "rows", *METHODS], lines)


def hessians_in_tails() -> str:
    lines, problems = [], list(itertools.product(panels.FAMILIES, (8, 24), (0.6, 0.92)))
    for name, (limit, outside) in CDFS.items():
        rows = [panels.cdf(*problem, limit) for problem in problems]
        exact = [r.exact_derivatives_outside() if outside else r.exact_derivatives() for r in rows]
        options = [{"method": method, "complement": outside} for method in METHODS.values()]
        lines.append([name, str(len(rows)), *(_panel_errors(rows, exact, **x) for x in options)])
    return table(["box", "rows", *METHODS], lines)


def _gradient_line(name: str, rows: list[Any]) -> list[str]:
    errors, warned = zip(*(_heard(row.errors) for row in rows), strict=True)
    return [name, *(f"{error:.0e}" for error in np.max(errors, 0)), str(sum(warned))]


def large_gradients() -> str:
    lines = [
        _gradient_line(box, [clusters.clusters(1, *sizes, 0.9, box) for sizes in CLUSTERS])
        for box in clusters.BOXES
    ]
    return table(["box", "mean", "`sigma`", "loadings", "log sd", "warnings"], lines)


def serial_gradients() -> str:
    problems = list(itertools.product((12, 30, 100), (0.6, 0.95)))
    lines = [
        _gradient_line(box, [serial.row(1, *problem, box) for problem in problems])
        for box in serial.BOXES
    ]
    return table(["box", "mean", "loadings", "log sd", "autocorrelation", "warnings"], lines)


def bounds() -> str:
    shares: dict[bool, list[np.ndarray]] = {True: [], False: []}
    for matrix in tails.MATRICES:
        for kind in tails.BOXES:
            found = [tails.covered(1, m, n, matrix, kind) for m, n in BOUND_ROWS.items()]
            shares[matrix in tails.FITTED].append(np.hstack(found).mean(1))
    return (
        f'For each kind of matrix and box, the bounds of `"auto"` and `EP()` cover at least '
        f"{np.min(shares[True]):.0%} of {sum(BOUND_ROWS.values())} rows in the families that EP's "
        f"bound was fitted to, and {np.min(shares[False]):.0%} in the others."
    )


ACCURACY = {
    "hessians": hessians,
    "hessians in tails": hessians_in_tails,
    "large gradients": large_gradients,
    "serial gradients": serial_gradients,
    "bounds": bounds,
}
