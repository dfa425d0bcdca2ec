"""Lan and DeMets's boundaries for a sequential trial with 50 looks at the data."""

from __future__ import annotations

import math

import torch
from torch import Tensor

import torchmnorm as tm


def boundaries(times: Tensor, alpha: float = 0.025) -> Tensor:
    """One-sided limits for the z statistic, at these shares of the information.

    They spend alpha as O'Brien and Fleming's do: 2 Phi(Phi^-1(alpha / 2) / sqrt(t)) by time t.
    """
    z = torch.special.ndtri(times.new_tensor(alpha / 2))
    spent = 2 * torch.special.log_ndtr(z / times.sqrt()).exp()
    limits = times.new_empty(0)  # of the score, which is a Brownian motion
    for k, chance in enumerate(spent.diff(prepend=times.new_zeros(1))):
        sigma = tm.Markov.brownian(times[: k + 1])
        upper = torch.cat([limits, times.new_tensor([math.inf])])
        lower = torch.full_like(upper, -math.inf)
        lower[k] = -torch.special.ndtri(chance) * times[k].sqrt()
        # Newton's method, on the log of the chance of a first crossing at this look.
        for _ in range(8):
            found = tm.pmnorm_grad(lower, upper, None, sigma, log=True, wrt="lower")
            assert found.lower is not None
            step = (chance.log() - found.value) / found.lower[k]
            lower[k] += step
            if step.abs() < 1e-6:
                break
        limits = torch.cat([limits, lower[k:]])
    return limits / times.sqrt()


def main() -> None:
    times = torch.arange(1, 51, dtype=torch.float64) / 50
    limits = boundaries(times)
    print("look  boundary")
    for look in (1, 2, 5, 10, 20, 30, 40, 50):
        print(f"{look:4} {limits[look - 1]:9.4f}")
    sigma = tm.Markov.brownian(times)
    alpha = tm.pmnorm(None, limits * times.sqrt(), None, sigma, complement=True)
    print(f"\nchance of a false alarm {alpha:.6f}")


if __name__ == "__main__":
    main()
