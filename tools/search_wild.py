"""Searches wild rows for slow, non-finite or inconsistent ones.

    python -m tools.search_wild [rows] [--sizes 2 3 ...] [--first-seed 0] [--method auto]
        [--rtol 0.01] [--float32] [--jobs 2]

A finding names the row as `families.wild(seed, m)`. The rows have no known answer, so each is
compared with rows whose answers are related to its own. The exit status is 1 if anything is found,
other than in rows that the library reports as doubtful.
"""

from __future__ import annotations

import argparse
import collections
import multiprocessing
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchmnorm as tm
from oracles import families

BATCH = 32
Method = str | tm.Auto


class Rows(NamedTuple):
    lower: Tensor
    upper: Tensor
    mean: Tensor
    sigma: Tensor


class Answer(NamedTuple):
    value: Tensor
    error: Tensor
    gradient: Rows
    doubtful: Tensor


class Finding(NamedTuple):
    check: str
    m: int
    seed: int
    detail: str
    doubtful: bool = False


class Excess(NamedTuple):
    ratio: Tensor
    doubtful: Tensor  # whether the value of a row that this one is compared with is


class Tolerance(NamedTuple):
    value: float  # relative to |log P|, or to 1
    gradient: float  # relative to the largest entry, or to 1
    bounds: float  # how many error bounds two values may differ by


def tolerance_for(m: int, method: Method, dtype: torch.dtype) -> Tolerance:
    """A variance of 1e-12 magnifies the limits' round-off, and a simulated bound may fall short."""
    if m <= 3:
        table = Tolerance(1e-9, 1e-5, 1)
    elif m <= 5:
        table = Tolerance(2e-5, 2e-3, 1)
    else:
        table = Tolerance(1e-2, 5e-2, 1) if method == "gassmann" else Tolerance(0.5, 0.5, 5)
    # Each check compares two results.
    value, gradient = (4e-6, 2e-4) if dtype == torch.float32 else (0, 0)
    if isinstance(method, tm.Auto) and method.rtol is not None:
        value, gradient = max(value, 2 * method.rtol), max(gradient, 4 * method.rtol)
    return Tolerance(max(table.value, value), max(table.gradient, gradient), table.bounds)


def wild_rows(seeds: Sequence[int], m: int, dtype: torch.dtype = torch.float64) -> Rows:
    cases = [families.wild(seed, m) for seed in seeds]
    rows = Rows(*(torch.tensor(np.stack([case[key] for case in cases])) for key in Rows._fields))
    if dtype == torch.float64:
        return rows
    # Rounding must leave the matrix definite.
    sigma = rows.sigma + 8 * m * torch.finfo(dtype).eps * torch.eye(m)
    return Rows(*(tensor.to(dtype) for tensor in rows._replace(sigma=(sigma + sigma.mT) / 2)))


def value_of(rows: Rows, method: Method) -> tuple[Tensor, Tensor]:
    return tm.pmnorm(*rows, log=True, return_error=True, method=method)


def solve(rows: Rows, method: Method) -> Answer:
    leaves = Rows(*(tensor.clone().requires_grad_() for tensor in rows))
    value, error, _, doubtful = tm.pmnorm_info(*leaves, log=True, method=method)
    return Answer(value.detach(), error, Rows(*torch.autograd.grad(value.sum(), leaves)), doubtful)


def flattened(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten(1) for tensor in tensors], 1)


def relative_gap(a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
    return (flattened(a) - flattened(b)).abs().amax(1) / flattened(a).abs().amax(1).clamp(min=1)


def rearranged(rows: Rows) -> Rows:
    """The components in reverse order, and every other one mirrored.

    Gradients change in the same way.
    """
    lower, upper, mean = (vector.flip(1) for vector in rows[:3])
    sign = 1.0 - 2 * (torch.arange(mean.shape[1]) % 2)
    return Rows(
        torch.where(sign < 0, -upper, lower),
        torch.where(sign < 0, -lower, upper),
        sign * mean,
        rows.sigma.flip(1, 2) * torch.outer(sign, sign),
    )


def cut_through(rows: Rows, answer: Answer) -> Tensor:
    """A point inside each interval: the truncated mean, unless round-off has put that outside."""
    centre = rows.mean + (rows.sigma @ answer.gradient.mean[..., None])[..., 0]
    step = 0.3 * (rows.upper - rows.lower).clamp(max=1)
    inside = torch.where(rows.lower.isfinite(), rows.lower + step, rows.upper - step)
    return torch.where((rows.lower < centre) & (centre < rows.upper), centre, inside)


def excesses(rows: Rows, answer: Answer, seeds: Sequence[int], method: Method) -> dict[str, Excess]:
    """For each check, the discrepancies over what is allowed."""
    m = rows.mean.shape[1]
    value, error, gradient, _ = answer
    tolerance, size = tolerance_for(m, method, value.dtype), value.abs().clamp(min=1)
    chosen = torch.tensor(seeds)[:, None] % m == torch.arange(m)

    def over_bounds(gap: Tensor, other_error: Tensor, more: Tensor | float = 0.0) -> Tensor:
        allowed = torch.minimum(tolerance.bounds * (error + other_error), tolerance.value * size)
        return gap / (allowed + more)

    other = solve(rearranged(rows), method)
    found = {
        "rearranged": Excess(over_bounds((value - other.value).abs(), other.error), other.doubtful)
    }
    gap = relative_gap(rearranged(gradient), other.gradient)
    found["rearranged gradient"] = Excess(gap / tolerance.gradient, other.doubtful)

    cut = cut_through(rows, answer)
    below = solve(rows._replace(upper=torch.where(chosen, cut, rows.upper)), method)
    above = solve(rows._replace(lower=torch.where(chosen, cut, rows.lower)), method)
    total, share = torch.logaddexp(below.value, above.value), (below.value - above.value).sigmoid()
    either, total_error = below.doubtful | above.doubtful, above.error.lerp(below.error, share)
    found["halves"] = Excess(over_bounds((value - total).abs(), total_error), either)
    halves = [flattened(half.gradient[2:]) for half in (above, below)]
    gap = (torch.lerp(*halves, share[:, None]) - flattened(gradient[2:])).abs().amax(1)
    # The shares come from rounded values.
    gap -= (halves[0] - halves[1]).abs().amax(1) * size * torch.finfo(value.dtype).eps / 4
    largest = flattened(gradient).abs().amax(1).clamp(min=1)
    found["halves' gradient"] = Excess(gap / largest / tolerance.gradient, either)

    lower, upper = rows.lower.masked_fill(chosen, -np.inf), rows.upper.masked_fill(chosen, np.inf)
    wider = tm.pmnorm_info(lower, upper, rows.mean, rows.sigma, log=True, method=method)
    found["above a marginal"] = Excess(
        over_bounds(value - wider.value, wider.error), wider.doubtful
    )

    # log P is concave in the mean, so no value lies above a tangent plane.
    steepest = flattened(gradient[:3]).abs().amax(1).clamp(min=1)
    rise = 0.01 * size
    step = chosen * (rise / steepest * (1 - 2 * (torch.tensor(seeds) // m % 2)))[:, None]
    mean = rows.mean + step
    moved = tm.pmnorm_info(*rows._replace(mean=mean), log=True, method=method)
    gap = moved.value - value - (gradient.mean * (mean - rows.mean)).sum(1)
    ratio = over_bounds(gap, moved.error, tolerance.gradient * rise)
    found["above the gradient's plane"] = Excess(ratio, moved.doubtful)
    return found


def gradients_warn(seed: int, m: int, method: Method, dtype: torch.dtype) -> bool:
    """A backward pass warns of a whole batch, so the row is checked again on its own."""
    rows = wild_rows([seed], m, dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        excesses(rows, solve(rows, method), [seed], method)
    return any(issubclass(warning.category, tm.AccuracyWarning) for warning in caught)


def inconsistent(seeds: Sequence[int], rows: Rows, answer: Answer, method: Method) -> list[Finding]:
    m = rows.mean.shape[1]
    finite = flattened([answer.value[:, None], *answer.gradient]).isfinite().all(1)
    if not finite.all():
        return [Finding("not finite", m, seeds[k], "") for k in (~finite).nonzero()[:, 0]]
    findings = []
    for check, (excess, doubtful) in excesses(rows, answer, seeds, method).items():
        for k in (~(excess <= 1)).nonzero()[:, 0]:
            result = f"log P {answer.value[k]:.8g} ± {answer.error[k]:.1g}"
            reported = bool(doubtful[k] | answer.doubtful[k])
            if "gradient" in check and not reported:
                reported = gradients_warn(seeds[k], m, method, rows.mean.dtype)
            detail = f"{excess[k]:.2g} times over; {result}"
            findings.append(Finding(check, m, seeds[k], detail, reported))
    return findings


def timed(rows: Rows, method: Method) -> tuple[Answer, float]:
    start = time.process_time()
    answer = solve(rows, method)
    return answer, time.process_time() - start


def slow(seeds: Sequence[int], rows: Rows, method: Method, seconds: float) -> Iterator[Finding]:
    for k, seed in enumerate(seeds):
        took = timed(Rows(*(tensor[k : k + 1] for tensor in rows)), method)[1]
        if took > seconds:
            yield Finding("slow", rows.mean.shape[1], seed, f"{took:.3f} s")


def search(
    seeds: Sequence[int],
    m: int,
    method: Method = "auto",
    seconds: float = np.inf,
    dtype: torch.dtype = torch.float64,
) -> Iterator[Finding]:
    """The findings among `families.wild(seed, m)`. A row is slow if it takes over `seconds`."""
    for first in range(0, len(seeds), BATCH):
        batch = seeds[first : first + BATCH]
        rows = wild_rows(batch, m, dtype)
        answer, took = timed(rows, method)
        if took > seconds:
            yield from slow(batch, rows, method, seconds)
        yield from inconsistent(batch, rows, answer, method)


def search_size(m: int, options: argparse.Namespace) -> bool:
    """Prints what it finds. Gives whether the library reported all of that as doubtful."""
    method = options.method if options.rtol is None else tm.Auto(options.rtol)
    dtype = torch.float32 if options.float32 else torch.float64
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    solve(wild_rows([0], 2), method)  # the first call imports
    seeds = range(options.first_seed, options.first_seed + -(-options.rows // len(options.sizes)))
    counts: collections.Counter[str] = collections.Counter()
    for finding in search(seeds, m, method, options.seconds, dtype):
        counts["doubtful" if finding.doubtful else finding.check] += 1
        if not finding.doubtful:
            print(f"wild({finding.seed}, {m}): {finding.check}: {finding.detail}", flush=True)
    print(f"{len(seeds)} rows of {m} components:", dict(counts) or "nothing found", flush=True)
    return counts.keys() <= {"doubtful"}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", type=int, nargs="?", default=1_000_000)
    parser.add_argument("--sizes", type=int, nargs="+", default=range(2, 13))
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seconds", type=float, default=0.25, help="CPU time with gradients")
    parser.add_argument("--rtol", type=float, help="makes the method Auto(rtol)")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--jobs", type=int, help="sizes at once; by default one for each core")
    options = parser.parse_args()
    largest_first = sorted(options.sizes, reverse=True)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        return int(not all([*pool.map(partial(search_size, options=options), largest_first)]))


if __name__ == "__main__":
    sys.exit(main())
