"""Times the library beside its peers, and rewrites the figures of docs/performance.md.

With arguments, runs only those sections.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np
import torch

import torchmnorm as tm
from benchmarks import costs, peers, workloads
from benchmarks.report import (
    duration,
    feature_sections,
    machine,
    median_and_worst,
    publish,
    ratio,
    table,
)
from benchmarks.workloads import Work, best_time, best_times, draws_and_sigma, with_gradient


def compare(works: list[Work]) -> str:
    rows = []
    for work in works:
        ours = peers.Result(best_time(work.ours), work.ours().numpy())
        for name, result in {"torchmnorm": ours, **peers.run_all(work)}.items():
            rows.append(
                [
                    work.name if result is ours else "",
                    name,
                    duration(result.seconds) + " †" * result.scaled,
                    "" if result is ours else ratio(result.seconds / ours.seconds),
                    median_and_worst(work.errors(result.values)),
                ]
            )
    return table(["work", "library", "time", "ours is faster by", "error in the log"], rows)


def versions() -> str:
    found = {peer: peers.version(peer) for peer in peers.PEERS}
    text = f"Measured on {machine()}. Peers: " + ", ".join(
        f"{p} {v}" for p, v in found.items() if v
    )
    missing = [peer for peer, version in found.items() if not version]
    return text + "." + f" Skipped, as not installed: {', '.join(missing)}." * bool(missing)


def small_calls() -> str:
    x, sigma = draws_and_sigma(3, 256)
    inputs = (torch.zeros_like(x), sigma.repeat(256, 1, 1))
    steps = (
        lambda loc, s: tm.MultivariateNormalBox(loc, s).log_cdf(x),
        lambda loc, s: torch.distributions.MultivariateNormal(loc, s).log_prob(x),
    )
    ours, theirs = best_times(*(lambda f=f: with_gradient(f, *inputs) for f in steps))
    return (
        "With 256 such rows and a `sigma` per row, building the distribution, `log_cdf` and "
        f"`backward` take {duration(ours)}; torch's `log_prob` on the same shapes takes "
        f"{ratio(theirs / ours)} as long."
    )


def marginals() -> str:
    x, sigma = draws_and_sigma(2, 10**5)
    kinds = {
        "logistic": (lambda p: tm.marginals.Logistic(), []),
        "student": (lambda p: tm.marginals.StudentT(p[0]), [5.0]),
        "pgn": (tm.marginals.PGN, [0.5, -0.2]),
    }
    rows = []
    for name, (make, values) in kinds.items():
        parameters = torch.tensor(values, dtype=torch.float64)

        def f(
            x: torch.Tensor, s: torch.Tensor, p: torch.Tensor, make: Callable = make
        ) -> torch.Tensor:
            return tm.pmnorm(None, x, None, s, marginal=[make(p), make(p)], log=True)

        ours = best_time(lambda f=f, p=parameters: with_gradient(f, x, sigma, p))
        row = [type(make(parameters)).__name__, duration(ours), "", ""]
        if peers.version("mnorm"):
            theirs = peers.in_r("mnorm", f"{name} grad", Work(name, x, sigma, np.empty(0))).seconds
            row[2:] = duration(theirs), ratio(theirs / ours)
        rows.append(row)
    return table(["marginal", "torchmnorm", "mnorm", "ours is faster by"], rows)


SECTIONS: dict[str, Callable[[], str]] = {
    "versions": versions,
    "batches": lambda: compare(workloads.batches()),
    "single": lambda: compare(workloads.single_problems()),
    "small calls": small_calls,
    "marginals": marginals,
    "variants": costs.variants,
    "censored": costs.censored,
    "threads": costs.threads,
    "growth": costs.growth,
    **feature_sections("SPEED"),
}


def main() -> None:
    torch.set_num_threads(1)
    for name in sys.argv[1:] or SECTIONS:
        publish("performance.md", name, SECTIONS[name]())


if __name__ == "__main__":
    main()
