"""Stored answers, and the one way in which the tests and the sweep score the library on them."""

import json
from pathlib import Path

import numpy as np

import torchmnorm as tm

DATA = Path(__file__).with_name("data")


def load(name):
    return [json.loads(line) for line in (DATA / f"{name}.jsonl").open()]


def as_box(pair):
    """A case of bivariate.jsonl in the form of boxes.jsonl. The diagonal of d_sigma is unknown."""
    rho, half = pair["rho"], pair["d_rho"] / 2
    sigma, d_sigma = [[1, rho], [rho, 1]], [[np.nan, half], [half, np.nan]]
    return {**pair, "mean": [0, 0], "sigma": sigma, "d_sigma": d_sigma}


def stored_boxes():
    return [as_box(pair) for pair in load("bivariate")] + load("boxes")


def gradient_error(case, lower, upper, sigma):
    """In standard units, relative to the largest entry or to 1 if that is larger."""
    sd = np.sqrt(np.diag(case["sigma"]))

    def standard(lower, upper, sigma):
        parts = np.array(lower) * sd, np.array(upper) * sd, np.array(sigma) * np.outer(sd, sd)
        return np.concatenate([part.ravel() for part in parts])

    expected = standard(case["d_lower"], case["d_upper"], case["d_sigma"])
    known = ~np.isnan(expected)
    difference = np.abs(standard(lower, upper, sigma) - expected)[known]
    return difference.max() / max(1, np.abs(expected[known]).max())


def allowed(case):
    """The promised errors in log P and in the gradient, for a stored case with default options."""
    m, size = len(case["mean"]), max(1, abs(case["log_p"]))
    if m > 5:
        return 3e-3, 2e-2
    return (1e-5 * size, 1e-3) if m > 3 and case["regime"] == "tail" else (1e-10 * size, 1e-7)


def errors(case, **options):
    """The errors in log P and in the gradient, and the library's own bound on the first."""
    arguments = (case[name] for name in ("lower", "upper", "mean", "sigma"))
    found = tm.pmnorm_grad(*arguments, log=True, return_error=True, **options)
    gradient = gradient_error(case, *(t.numpy() for t in (found.lower, found.upper, found.sigma)))
    return abs(found.value.item() - case["log_p"]), gradient, found.error.item()
