"""The library against itself: other kinds of call, threads and growth."""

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
from benchmarks.report import duration, ratio, table
from benchmarks.workloads import best_time, best_times, draws_and_sigma, responses, with_gradient
from oracles import cases
from torchmnorm import _C

ROWS = {2: 200_000, 3: 40_000, 4: 2000, 5: 500, 10: 500}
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
        for name, seconds in times.items():
            found.setdefault(name, []).append(ratio(seconds / base))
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
        f"patterns. That is {ratio(together / every)} the time of one call for each of the 243 "
        f"patterns, and {ratio(together / observed)} that of one for each of the 32 sets of "
        "observed entries."
    )


def threads() -> str:
    works = {f"m = {m}, {n:,} rows": (*draws_and_sigma(m, n), "auto") for m, n in ROWS.items()}
    works = {name: (None, *work) for name, work in works.items()}
    for m in (10, 25, 100):
        work = responses(m, 2, "chain")
        works[f"labels, m = {m}, {len(work.x):,} rows"] = (work.lower, work.x, work.sigma, "auto")
    for m, draws in ((50, 16384), (512, 8192)):
        chain = cases.chain_case(np.random.default_rng(m), m)
        works[f"one row, m = {m}, {draws:,} draws"] = (
            None,
            chain["upper"],
            chain["sigma"],
            tm.GHK(draws),
        )

    def run(count: int, lower: Tensor, x: Tensor, sigma: Tensor, method: str | tm.GHK) -> None:
        torch.set_num_threads(count)
        tm.pmnorm(lower, x, None, sigma, log=True, method=method)

    rows = []
    for name, work in works.items():
        two, one = best_times(*(partial(run, count, *work) for count in (2, 1)))
        rows.append([name, ratio(one / two)])
    return table(["work", "gain from two"], rows)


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
    for m, n in ((2, 200_000), (5, 20_000), (10, 20_000)):
        sizes = (draws_and_sigma(m, k) for k in (n, 10 * n))
        small, large = best_times(*(partial(with_gradient, log_cdf, *s) for s in sizes))
        # A fixed threshold stops the allocator from reusing memory that is already resident.
        peaks = [
            in_new_process(f"peak_memory({m}, {k})", MALLOC_MMAP_THRESHOLD_="65536")
            for k in (n, 10 * n)
        ]
        memory = f"{peaks[0] / 1e6:.1f} to {peaks[1] / 1e6:.1f} MB, {ratio(peaks[1] / peaks[0])}"
        rows.append([f"m = {m}, {n:,} to {10 * n:,} rows", ratio(large / small), memory])
    return table(["value and gradients", "time", "peak memory"], rows)
