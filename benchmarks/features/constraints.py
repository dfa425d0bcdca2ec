"""Polytopes: Tukey's test beside SciPy, and Markov chains beside BoTorch's."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scipy import stats
from torch import Tensor

import torchmnorm as tm
from benchmarks.report import duration, ratio, table
from oracles import families
from oracles.polytopes import all_pairs, ordered_table


def _timed(f: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return f(), time.process_time() - start


def effective_draws(chains: Tensor) -> float:
    """The median over the components of (steps, chains, m), by Geyer's initial positive sequence.

    Deviations are from the mean of all chains, so chains that have not met count for little.
    """
    steps = len(chains) // 2 * 2
    spectrum = torch.fft.rfft(chains - chains.mean((0, 1)), 2 * steps, dim=0).abs().square()
    covariances = torch.fft.irfft(spectrum.mean(1), dim=0)[:steps]
    pairs = (covariances / covariances[0]).view(steps // 2, 2, -1).sum(1)
    lags = 2 * (pairs * (pairs > 0).cumprod(0)).sum(0) - 1
    return float(steps * chains.shape[1] / lags.median())


def _regions() -> dict[str, tuple[Tensor, Tensor, bool]]:
    """Each has a covariance, the A of A x >= 0, and whether that is a box."""
    regions = {}
    for m in (100, 600):
        case = families.process(0, m, 0.95, 0.5)
        signs = torch.from_numpy(case["lower"]).isfinite() * 2.0 - 1
        regions[f"classifier, m = {m}"] = (
            torch.from_numpy(case["sigma"]),
            signs.double().diag(),
            True,
        )
    regions["ordered 6 x 6 table"] = torch.eye(36).double(), ordered_table(6, 6)[0], False
    return regions


def chains(draws: int = 2000, peer_steps: int = 5000, peer_chains: int = 16) -> str:
    rows = []
    for name, (sigma, linear, is_box) in _regions().items():
        torch.manual_seed(0)
        free, positive = tm.MultivariateNormalBox(0, sigma), linear.diagonal() > 0
        box = torch.where(positive, 0, -torch.inf), torch.where(positive, torch.inf, 0)
        d = free.truncate(*box) if is_box else free.truncate(0, None, linear=linear)
        found, seconds = _timed(partial(d.sample_chain, [draws]))
        rate = effective_draws(found.view(-1, 4, len(sigma))) / seconds
        rows.append([name, f"{rate:,.0f}", "", ""])
        if importlib.util.find_spec("botorch"):
            from botorch.utils.probability import LinearEllipticalSliceSampler

            sampler = LinearEllipticalSliceSampler(
                (-linear, linear.new_zeros(len(linear), 1)),
                interior_point=found[-1, :, None],
                covariance_matrix=sigma,
                num_chains=peer_chains,
            )
            found, seconds = _timed(partial(sampler.draw, peer_steps))
            other = effective_draws(found.view(peer_steps, peer_chains, -1)) / seconds
            rows[-1][2:] = f"{other:,.0f}", ratio(rate / other)
    return (
        f"Effective draws for each second of CPU time, as the median over the components, from one "
        f"run. `sample_chain` takes {draws:,} draws with its defaults, set-up and warm-up "
        f"included. BoTorch's `LinearEllipticalSliceSampler` takes {peer_steps:,} steps of "
        f"{peer_chains} chains from one of those draws, and its set-up is not timed.\n\n"
        + table(["region", "`sample_chain`", "BoTorch", "ratio"], rows)
    )


def tukey(groups: int = 20, df: int = 40) -> str:
    rows, linear = [], all_pairs(groups)
    for spread in (1, 3):
        means = spread * torch.randn(groups, generator=torch.Generator().manual_seed(0)).double()
        q = (linear @ means).abs()
        limit, sigma = q[:, None].expand(-1, len(q)), torch.eye(groups)
        call = partial(tm.pmvt, -limit, limit, None, sigma, df, linear=linear, complement=True)
        found, seconds = _timed(call)
        exact = torch.from_numpy(stats.studentized_range.sf(q, groups, df))
        error = (found / exact).log().abs().max()
        rows.append([f"{exact.min():.1g}", duration(seconds), f"{error:.0e}"])
    return (
        f"All {len(linear)} p-values of Tukey's test for {groups} groups and {df} degrees of "
        "freedom, in CPU time, against SciPy's studentized range.\n\n"
        + table(["least p-value", "time", "worst error in log p"], rows)
    )


SPEED = {"tukey": tukey, "chains": chains}
