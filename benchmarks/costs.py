"""The library against itself: other kinds of call, threads, growth, and the special functions."""

from __future__ import annotations

import math
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchmnorm as tm
from benchmarks.report import duration, table
from benchmarks.workloads import best_time, best_times, draws_and_sigma, with_gradient
from tests.reference import cases
from torchmnorm import _C
from torchmnorm._ops.special import Special
from torchmnorm._plumbing.extension import run_kernel

ROWS = {2: 10**6, 3: 10**5, 4: 2000, 5: 1000, 10: 1000}
OPPOSED, SINGULAR = "the same, against negative correlations", "nearly singular: rank 2 plus 1e-4"


def log_cdf(x: Tensor, sigma: Tensor) -> Tensor:
    return tm.pmnorm(None, x, None, sigma, log=True)


def timed(f: Callable[..., object], *arguments: object, **options: object) -> float:
    return best_time(partial(f, *arguments, **options))


def bulk_time(m: int) -> float:
    torch.set_num_threads(1)
    return timed(log_cdf, *draws_and_sigma(m, ROWS[m]))


def in_new_process(expression: str, **variables: str) -> float:
    command = [sys.executable, "-c", f"from benchmarks.costs import *; print({expression})"]
    return float(subprocess.check_output(command, env=os.environ | variables))


def _nearly_singular(m: int, n: int) -> tuple[Tensor, Tensor]:
    loadings = torch.from_numpy(cases.factor_model(np.random.default_rng(m), m)[0])
    sigma = loadings @ loadings.T + 1e-4 * torch.eye(m)
    return tm.rmnorm(n, None, sigma, generator=torch.Generator().manual_seed(0)), sigma


def _opposed(m: int, n: int) -> tuple[Tensor, Tensor]:
    rho = -0.6 / (m - 1)
    sigma = rho + (1 - rho) * torch.eye(m, dtype=torch.float64)
    return tm.rmnorm(n, None, sigma, generator=torch.Generator().manual_seed(0)), sigma


def variants() -> str:
    found: dict[str, list[str]] = {}
    for m, n in ROWS.items():
        (x, sigma), (wide, joint) = draws_and_sigma(m, n), draws_and_sigma(m + 2, n)
        given = {"given_ind": [0, 1], "given_x": wide[:, :2], "log": True}
        opposed, against = _opposed(m, n)
        calls = {
            "bulk": partial(log_cdf, x, sigma),
            "opposed bulk": partial(log_cdf, opposed, against),
            "with gradients": partial(with_gradient, log_cdf, x, sigma),
            "a `sigma` per row": partial(log_cdf, x, sigma.repeat(n, 1, 1)),
            "tails: every limit less 6": partial(log_cdf, x - 6, sigma),
            OPPOSED: partial(log_cdf, opposed - 6, against),
            "tails: every limit times 8": partial(log_cdf, x * 8, sigma),
            SINGULAR: partial(log_cdf, *_nearly_singular(m, n // 10)),
            "two-sided boxes, 1.5 wide": partial(tm.pmnorm, x - 1.5, x, None, sigma, log=True),
            "given two more components": partial(
                tm.pmnorm, None, wide[:, 2:], None, joint, **given
            ),
            "float32": partial(log_cdf, x.float(), sigma.float()),
        }
        times = dict(zip(calls, best_times(*calls.values()), strict=True))
        base = times.pop("bulk")
        times[OPPOSED] *= base / times.pop("opposed bulk")
        times[SINGULAR] *= 10
        for target in reversed(_C.supported_targets()[:-1]):
            times[f"target {target}"] = in_new_process(
                f"bulk_time({m})", TORCHMNORM_CPU_TARGET=target
            )
        found.setdefault("a row in the bulk", []).append(duration(base / n))
        for name, seconds in times.items():
            found.setdefault(name, []).append(f"{seconds / base:.1f}x")
    return table(["", *(f"m = {m}" for m in ROWS)], ([name, *row] for name, row in found.items()))


def censored() -> str:
    x, sigma = draws_and_sigma(5, 10**5)
    kind = torch.randint(3, x.shape, generator=torch.Generator().manual_seed(0))
    lower, upper = torch.where(kind == 0, x, -math.inf), torch.where(kind == 2, math.inf, x)
    d = tm.MultivariateNormalBox(torch.zeros(5, dtype=torch.float64), sigma)
    together = timed(d.censored_log_prob, lower, upper)

    def by_group(codes: Tensor) -> float:
        groups = [(lower[codes == code], upper[codes == code]) for code in codes.unique()]
        return best_time(lambda: [d.censored_log_prob(*group) for group in groups])

    every, observed = (by_group((k * 3 ** torch.arange(5)).sum(1)) for k in (kind, kind == 0))
    return (
        f"`censored_log_prob` takes {duration(together)} for 100,000 rows with m = 5 and random "
        f"patterns. That is {together / every:.2f}x the time of one call for each of the 243 "
        f"patterns, and {together / observed:.2f}x that of one for each of the 32 sets of observed "
        "entries."
    )


def threads() -> str:
    works = {f"m = {m}, {n:,} rows": (*draws_and_sigma(m, n), "auto") for m, n in ROWS.items()}
    for m, draws in ((50, 16384), (200, 16384), (512, 8192)):
        chain = cases.chain_case(np.random.default_rng(m), m)
        works[f"one row, m = {m}, {draws:,} draws"] = (
            chain["upper"],
            chain["sigma"],
            tm.GHK(draws),
        )

    def run(count: int, x: Tensor, sigma: Tensor, method: str | tm.GHK) -> None:
        torch.set_num_threads(count)
        tm.pmnorm(None, x, None, sigma, log=True, method=method)

    rows = []
    for name, work in works.items():
        two, one = best_times(*(partial(run, count, *work) for count in (2, 1)))
        rows.append([name, duration(one), f"{one / two:.2f}x"])
    return table(["work", "one thread", "gain from two"], rows)


def peak_memory(m: int, n: int) -> float:
    """Bytes of resident memory that a value and its gradients add. Needs Linux."""

    def status(field: str) -> float:
        with open("/proc/self/status") as lines:
            return 1024 * next(float(line.split()[1]) for line in lines if line.startswith(field))

    x, sigma = draws_and_sigma(m, n)
    with_gradient(log_cdf, x[:100], sigma)
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before = status("VmRSS")
    with_gradient(log_cdf, x, sigma)
    return status("VmHWM") - before


def growth() -> str:
    rows = []
    for m, n in ((2, 10**6), (3, 10**5), (5, 10**4), (10, 2000)):
        sizes = (draws_and_sigma(m, k) for k in (n, 10 * n))
        small, large = best_times(*(partial(with_gradient, log_cdf, *s) for s in sizes))
        # A fixed threshold stops the allocator from reusing memory that is already resident.
        peaks = [
            in_new_process(f"peak_memory({m}, {k})", MALLOC_MMAP_THRESHOLD_="65536")
            for k in (n, 10 * n)
        ]
        memory = " to ".join(f"{peak / 1e6:.1f} MB" for peak in peaks)
        rows.append([f"m = {m}, {n:,} to {10 * n:,} rows", f"{large / small:.1f}x", memory])
    return table(["value and gradients", "time", "peak memory"], rows)


def _special_costs() -> dict[Special, float]:
    """Seconds a value, on an array that stays in cache."""
    x, result = torch.rand(2**15, dtype=torch.float64), torch.empty(2**15, dtype=torch.float64)
    kinds = (Special.EXP, Special.LOG, Special.CDF, Special.QUANTILE)
    return {kind: timed(run_kernel, "special", kind, x, result) / len(x) for kind in kinds}


def _path_calls(r: np.ndarray) -> np.ndarray:
    """The exp and Phi calls of csrc/kernels/gassmann.h, taking inner rules at the path's middle."""
    if len(r) == 1:
        return np.array([0, 1])
    variances = 1 / np.diag(np.linalg.inv(r))
    pivot, multiple = variances.argmax(), math.sqrt(max(1 - variances.max(), 1e-3))
    if len(r) == 2:
        end = math.tan(math.asin(multiple) / 2)
        return np.array([2 * math.ceil((3.6 + 13.8 * end / math.sqrt(1 - end)) / 2), 2])
    nodes, others = (
        2 * math.ceil((3.7 + 8.6 * math.atanh(multiple)) / 2),
        np.arange(len(r)) != pivot,
    )
    halfway = np.where(others[:, None] == others, r, r / 2)
    calls = _path_calls(r[others][:, others]) + np.array([nodes, 1])
    for j in np.flatnonzero(others):
        rest = others & (np.arange(len(r)) != j)
        inner = np.linalg.inv(np.linalg.inv(halfway)[rest][:, rest])
        calls += nodes * (
            _path_calls(inner / np.sqrt(np.outer(np.diag(inner), np.diag(inner))))
            + np.array([1, 0])
        )
    return calls


def floors() -> str:
    cost, rows = _special_costs(), []
    for m, n in ROWS.items():
        exps, cdfs = _path_calls(draws_and_sigma(m, 1)[1].numpy()) if m <= 5 else (1024, 1024 * m)
        quantiles = 0 if m <= 5 else 1024 * (m - 1)
        floor = np.dot([exps, 1, cdfs, quantiles], list(cost.values()))
        seconds = bulk_time(m) / n
        calls = [f"{count:,}" for count in (exps, cdfs, quantiles)]
        rows.append(
            [f"m = {m}", *calls, duration(floor), duration(seconds), f"{seconds / floor:.1f}x"]
        )
    prices = ", ".join(
        f"{n} {duration(c)}" for n, c in zip(("exp", "log", "Φ", "Φ⁻¹"), cost.values(), strict=True)
    )
    header = ["a row", "exp", "Φ", "Φ⁻¹", "their cost", "the whole call", "ratio"]
    return f"One value costs: {prices}.\n\n{table(header, rows)}"
