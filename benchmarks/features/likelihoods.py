"""The rows of a probit likelihood: "auto" and EP beside the peers, and ordinal cells."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchmnorm as tm
from benchmarks import peers
from benchmarks.report import duration, median_and_worst, ratio, save, table
from benchmarks.workloads import Work, best_time, best_times, responses, with_gradient
from oracles import families, likelihoods
from oracles.hessian import chain as chain_hessian

SIZES = (10, 25, 100)
RESPONSES = [(levels, matrix) for levels in (2, 6) for matrix in ("factor", "chain")]


def _with_gradients(work: Work) -> Tensor:
    def f(mean: Tensor, sigma: Tensor) -> Tensor:
        return tm.pmnorm(work.lower, work.x, mean, sigma, log=True, method=work.method)

    return with_gradient(f, torch.zeros_like(work.x), work.sigma)


def beside_mnorm() -> str:
    rows = []
    for auto in (responses(m, *kind) for m in SIZES for kind in RESPONSES):
        n, theirs = len(auto.x), peers.run("mnorm", auto)
        row = [auto.name, "", ""]
        if theirs:
            row[1] = duration(theirs.seconds / n)
            row[2] = median_and_worst(auto.errors(theirs.values))
        for work in (auto, dataclasses.replace(auto, method="ep")):
            value, both = best_times(work.ours, partial(_with_gradients, work))
            faster = f", {ratio(theirs.seconds / value)}" if theirs else ""
            error = median_and_worst(work.errors(work.ours().numpy()))
            row += [duration(value / n) + faster, error, ratio(both / value)]
        rows.append(row)
    ours = ["error", "with gradients"]
    return table(["rows", "mnorm", "error", '`"auto"`', *ours, "`EP()`", *ours], rows)


def cells() -> str:
    rows = []
    for matrix in ("factor", "chain"):
        works = [responses(5, levels, matrix) for levels in (2, 3, 6)]
        times = best_times(*(partial(_with_gradients, work) for work in works))
        for work, seconds in zip(works, times, strict=True):
            error = median_and_worst(work.errors(work.ours().numpy()))
            slower = "" if work is works[0] else ratio(seconds / times[0])
            rows.append([work.name, duration(seconds / len(work.x)), slower, error])
    return table(["rows", "value and gradients", "over labels", "error"], rows)


def _points(work: Work) -> dict[str, list[tuple[float, float]]]:
    """For each library or method, the seconds a row and the median error of some settings."""

    def point(seconds: float, values: np.ndarray, *_: object) -> tuple[float, float]:
        return seconds / len(work.x), float(np.median(work.errors(values)))

    def ours(method: str | tm.GHK | tm.EP, rows: int) -> tuple[float, float]:
        own = dataclasses.replace(work.first(rows), method=method)
        return point(best_time(own.ours, 0.2) * len(work.x) / len(own.x), own.ours().numpy())

    found = {
        'ours: "auto"': [ours("auto", len(work.x))],
        "ours: EP without and with pairs": [ours(tm.EP(p), len(work.x)) for p in (False, True)],
        "ours: GHK": [ours(tm.GHK(draws), 20) for draws in (128, 1024, 8192)],
    }
    for draws, names in ((100, ["mnorm"]), (1000, peers.PEERS), (4000, ["mnorm"])):
        for peer, result in peers.run_all(
            dataclasses.replace(work, peer_draws=draws), names
        ).items():
            found.setdefault(peer, []).append(point(*result))
    return found


def error_against_time() -> str:
    figure = Figure((11, 4.4), layout="constrained")
    found = {m: _points(responses(m, 2, "chain")) for m in SIZES}
    names = list(dict.fromkeys(name for points in found.values() for name in points))
    for axes, m in zip(figure.subplots(1, len(SIZES), sharey=True), SIZES, strict=True):
        for name, points in found[m].items():
            k = names.index(name)
            style = {"marker": "*osD^vPX<>"[k], "markersize": 7 if k else 15, "color": f"C{k}"}
            seconds, errors = np.array(points).T
            axes.plot(seconds * 1e6, errors, label=name, zorder=2 + (k == 0), **style)
        axes.set(xscale="log", yscale="log", xlabel="µs a row, on one thread", title=f"{m} labels")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("median error in log P")
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=5)
    save(figure, "error-against-time.png")

    def cell(points: list[tuple[float, float]]) -> str:
        return f"{duration(points[0][0])}, {points[0][1]:.0e}" if points else ""

    others = [name for name in names if name in peers.PEERS and name != "mnorm"]
    rows = [[name, *(cell(found[m].get(name, [])) for m in SIZES)] for name in others]
    return table(["time a row, median error", *(f"m = {m}" for m in SIZES)], rows)


def hessian() -> str:
    rows, pairs = [], tuple(torch.tril_indices(10, 10, -1))
    for levels, n in ((2, 1), (6, 1), (2, 100), (6, 100)):
        work = responses(10, levels, "chain").first(n)

        def total(change: Tensor, method: str | tm.GHK, work: Work = work) -> Tensor:
            below = torch.zeros_like(work.sigma).index_put(pairs, change)
            sigma = work.sigma + below + below.T
            return tm.pmnorm(work.lower, work.x, None, sigma, log=True, method=method).sum()

        zero, plain = torch.zeros(45, dtype=torch.float64), tm.GHK(1024, tilt=False)
        second = partial(torch.autograd.functional.hessian, partial(total, method="auto"), zero)
        one_pass = partial(with_gradient, partial(total, method=plain), zero)
        seconds, unit = best_times(second, one_pass)
        error = ""
        if n == 1:
            order = likelihoods.chain_order(work.sigma.numpy())
            limits = (limit[0].numpy()[order] for limit in (work.lower, work.x))
            places = order.argsort()[np.array(pairs).T]
            exact = torch.from_numpy(chain_hessian(*limits, 0.9, 0.6, places))
            error = f"{(second() - exact).abs().max() / exact.abs().max():.0e}"
        rows.append([f"{levels} levels", str(n), duration(seconds), f"{seconds / unit:.2g}", error])
    return table(["m = 10, chain", "rows", "time", "in passes of GHK", "error"], rows)


def _summary(found: Any, exact: dict[str, np.ndarray]) -> list[str]:
    error = np.abs(found.value.numpy() - exact["log_p"])
    slopes = np.hstack([found.lower.numpy(), found.upper.numpy()])
    expected = np.hstack([exact["d_lower"], exact["d_upper"]])
    gradient = np.abs(slopes - expected).max(1) / np.maximum(1, np.abs(expected).max(1))
    covered = error <= found.error.numpy() + exact.get("error", 0)
    return [
        str(len(error)),
        *(f"{v:.0e}" for v in (np.median(error), np.quantile(error, 0.99), gradient.max())),
        f"{covered.mean():.0%}",
    ]


def _stacked(truths: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {key: np.array([t[key] for t in truths]) for key in ("log_p", "d_lower", "d_upper")}


def _responses(m: int, matrix: str) -> list[str]:
    cases = [families.responses(seed, m, 10, 2 + 4 * (seed % 2), matrix) for seed in range(6)]
    truths = [case["truth"](row) for case in cases for row in range(10)]
    lower, upper = (np.vstack([case[key] for case in cases]) for key in ("lower", "upper"))
    sigma = np.repeat([case["sigma"] for case in cases], 10, 0)
    found = tm.pmnorm_grad(lower, upper, None, sigma, log=True, return_error=True)
    return _summary(found, _stacked(truths))


def _others(m: int, matrix: str, kind: str) -> list[str]:
    lower, upper, sigma = likelihoods.rows(7, m, {10: 60, 25: 30, 100: 8}[m], matrix, kind)
    at = partial(tm.pmnorm_grad, lower, upper, None, sigma, log=True, wrt=["lower", "upper"])
    if matrix == "autoregressive":
        truths = map(likelihoods.autoregressive_truth, lower, upper, sigma)
        return _summary(at(return_error=True), _stacked(list(truths)))
    drawn = at(method=tm.GHK(2**16, seed=1, gradient="pathwise"))
    exact = {"log_p": drawn.value, "d_lower": drawn.lower, "d_upper": drawn.upper}
    exact = {key: tensor.numpy() for key, tensor in exact.items()}
    # The reference's own error, which no bound of ours answers for.
    exact["error"] = {10: 2e-5, 25: 1e-4, 100: 5e-4}[m]
    return _summary(at(return_error=True), exact)


def accuracy() -> str:
    rows = []
    for m in SIZES:
        rows += [[str(m), name, "responses", *_responses(m, name)] for name in ("factor", "chain")]
        for matrix in likelihoods.MATRICES:
            rows += [
                [str(m), matrix, kind, *_others(m, matrix, kind)] for kind in likelihoods.BOXES
            ]
    header = [
        "m",
        "matrix",
        "boxes",
        "rows",
        "median",
        "99 in 100",
        "worst gradient",
        "bound covers",
    ]
    return table(header, rows)


SPEED = {
    "likelihoods": beside_mnorm,
    "cells": cells,
    "error against time": error_against_time,
    "hessian": hessian,
}
ACCURACY = {"likelihoods": accuracy}
