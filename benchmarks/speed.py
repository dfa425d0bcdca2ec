"""Times the library beside its peers, and rewrites the figures of docs/performance.md.

With arguments, runs only those sections.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure

import torchmnorm as tm
from benchmarks import costs, peers, workloads
from benchmarks.report import duration, machine, publish, save, table
from benchmarks.workloads import Work, best_time, best_times, draws_and_sigma, with_gradient

Results = list[tuple[Work, dict[str, peers.Result]]]


def measure(works: list[Work]) -> Results:
    results = []
    for work in works:
        found = {}
        for peer in peers.PEERS:
            try:
                found[peer] = peers.run(peer, work)
            except Exception as error:
                print(f"{peer} failed on {work.name}: {error}", file=sys.stderr, flush=True)
        ours = best_time(work.ours), work.ours().numpy()
        results.append((work, {"torchmnorm": ours, **{p: r for p, r in found.items() if r}}))
        print(f"measured {work.name}", file=sys.stderr, flush=True)
    return results


def compare(results: Results) -> str:
    def error(work: Work, values: np.ndarray) -> str:
        errors = work.errors(values)
        return " / ".join(f"{e:.0e}" for e in [np.median(errors), errors.max()][len(errors) == 1 :])

    rows = []
    for work, found in results:
        ours = found["torchmnorm"][0]
        for name, (seconds, values) in found.items():
            first = name == "torchmnorm"
            goal = f"{work.target[1]}x" if work.target and work.target[0] == name else ""
            ratio = "" if first else f"{seconds / ours:,.1f}x"
            rows.append(
                [work.name * first, name, duration(seconds), ratio, goal, error(work, values)]
            )
    return table(["work", "library", "time", "ours is faster by", "goal", "error in the log"], rows)


def plot(results: Results, name: str, title: str) -> None:
    figure = Figure((8.5, 1.3 + 0.33 * len(results)), layout="constrained")
    axes = figure.subplots()
    for k, (peer, marker) in enumerate(zip(peers.PEERS, "os^DvPX", strict=True)):
        points = [
            (f[peer][0] / f["torchmnorm"][0], i) for i, (_, f) in enumerate(results) if peer in f
        ]
        if points:
            axes.scatter(
                *zip(*points, strict=True), label=peer, marker=marker, color=f"C{k}", zorder=2
            )
    axes.axvline(1, color="black")
    axes.set_yticks(range(len(results)), [work.name for work, _ in results])
    axes.set(xscale="log", xlabel="the peer's time over torchmnorm's, on one thread", title=title)
    axes.xaxis.set_major_formatter("{x:,g}x")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    save(figure, name)


def versions() -> str:
    found = {peer: peers.version(peer) for peer in peers.PEERS}
    text = f"Measured on {machine()}. Peers: " + ", ".join(
        f"{p} {v}" for p, v in found.items() if v
    )
    missing = [peer for peer, version in found.items() if not version]
    return text + "." + f" Skipped, as not installed: {', '.join(missing)}." * bool(missing)


def batches() -> str:
    results = measure(workloads.headline())
    plot(results, "speed.png", "Batches of log densities and log probabilities")
    return compare(results)


def single() -> str:
    results = measure(workloads.single_problems())
    plot(results, "speed-single.png", "One large problem")
    return compare(results)


def step() -> str:
    x, sigma = draws_and_sigma(3, 256)
    inputs = (torch.zeros_like(x), sigma.repeat(256, 1, 1))
    steps = (
        lambda loc, s: tm.MultivariateNormalBox(loc, s).log_cdf(x),
        lambda loc, s: torch.distributions.MultivariateNormal(loc, s).log_prob(x),
    )
    ours, theirs = best_times(*(lambda f=f: with_gradient(f, *inputs) for f in steps))
    return (
        f"With 256 rows, m = 3 and a `sigma` per row, building the distribution, `log_cdf` and "
        f"`backward` take {duration(ours)}. torch's `log_prob` on the same shapes takes "
        f"{duration(theirs)}, {theirs / ours:.1f}x as long."
    )


def marginals() -> str:
    x, sigma = draws_and_sigma(2, 10**6)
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
            theirs = peers.in_r("mnorm", f"{name} grad", x, sigma, 1000)[0]
            row[2:] = duration(theirs), f"{theirs / ours:.1f}x"
        rows.append(row)
    return table(["marginal", "torchmnorm", "mnorm", "ours is faster by"], rows)


SECTIONS: dict[str, Callable[[], str]] = {
    "versions": versions,
    "batches": batches,
    "single": single,
    "step": step,
    "marginals": marginals,
    "variants": costs.variants,
    "censored": costs.censored,
    "threads": costs.threads,
    "growth": costs.growth,
    "floors": costs.floors,
}


def main() -> None:
    torch.set_num_threads(1)
    for name in sys.argv[1:] or SECTIONS:
        publish("performance.md", name, SECTIONS[name]())


if __name__ == "__main__":
    main()
