"""Runs the other libraries on a piece of work, each on one thread."""

from __future__ import annotations

import functools
import importlib.metadata
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from benchmarks.workloads import Work, best_time, with_gradient

R_PACKAGES = ("mnorm", "mvtnorm", "pbivnorm", "mvnfast")
PEERS = ("torch", "SciPy", "BoTorch", *R_PACKAGES)
Result = tuple[float, np.ndarray]


@functools.cache
def version(peer: str) -> str | None:
    """None for a peer that is not installed."""
    if peer not in R_PACKAGES:
        try:
            return importlib.metadata.version(peer.lower())
        except importlib.metadata.PackageNotFoundError:
            return None
    if not shutil.which("Rscript"):
        return None
    code = f"cat(format(packageVersion('{peer}')))"
    found = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout
    # The batched functions of mvtnorm came with 1.2.
    return None if peer == "mvtnorm" and found < "1.2" else found or None


def in_r(package: str, task: str, x: Tensor, sigma: Tensor, draws: int) -> Result:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        x.numpy().tofile(folder / "x")
        sigma.numpy().tofile(folder / "sigma")
        script = Path(__file__).with_name("peers.R")
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = ["Rscript", script, folder, package, task, str(len(sigma)), str(draws)]
        subprocess.run(command, check=True, env=one_thread)
        result = np.fromfile(folder / "result")
    return result[0], result[1:]


def _botorch(x: Tensor, sigma: Tensor) -> Tensor:
    from botorch.utils.probability import MVNXPB, bvn

    lower = torch.full_like(x, -torch.inf)
    if len(sigma) == 2:
        return bvn(sigma[0, 1].expand(len(x)), *lower.T, *x.T).log()
    return MVNXPB(sigma.expand(len(x), -1, -1), torch.stack([lower, x], -1)).solve()


def _python_peer(peer: str, work: Work) -> Callable[[Tensor, Tensor], Tensor] | None:
    def by_torch(x: Tensor, sigma: Tensor) -> Tensor:
        return torch.distributions.MultivariateNormal(sigma.new_zeros(len(sigma)), sigma).log_prob(
            x
        )

    def by_scipy(x: Tensor, sigma: Tensor) -> Tensor:
        law = stats.multivariate_normal(cov=sigma, seed=0, maxpts=work.peer_draws)
        return torch.tensor(np.atleast_1d((law.logpdf if work.density else law.logcdf)(x.numpy())))

    if peer == "SciPy":
        return None if work.gradient else by_scipy
    if peer == "torch":
        return by_torch if work.density else None
    return None if work.density else _botorch


def _rows_for(peer: str, work: Work) -> int:
    """Slow peers get only the first rows, and their time is scaled up."""
    if work.density or peer == "pbivnorm":
        return len(work.x)
    if peer == "mnorm":
        return 100 if work.gradient and len(work.sigma) > 5 else len(work.x)
    return {"SciPy": 200, "BoTorch": 10_000}.get(peer, 1000)


def run(peer: str, work: Work) -> Result | None:
    """The seconds and the values; None if the peer is missing or cannot do this work."""
    if version(peer) is None or (peer == "torch" and not work.density):
        return None
    x = work.x[: _rows_for(peer, work)]
    if peer in R_PACKAGES:
        able = {
            "mnorm": True,
            "mvtnorm": not (work.density and work.gradient),
            "pbivnorm": len(work.sigma) == 2 and not work.density and not work.gradient,
            "mvnfast": work.density and not work.gradient,
        }
        if not able[peer]:
            return None
        task = ("density" if work.density else "box") + " grad" * work.gradient
        seconds, values = in_r(peer, task, x, work.sigma, work.peer_draws)
    else:
        f = _python_peer(peer, work)
        if f is None:
            return None
        call = functools.partial(with_gradient, f) if work.gradient else f
        values = call(x, work.sigma).numpy()
        seconds = best_time(lambda: call(x, work.sigma))
    return seconds * len(work.x) / len(x), values
