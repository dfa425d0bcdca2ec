"""Stored answers, and the one way in which the tests and the sweep score the library on them."""

import json
from pathlib import Path

import numpy as np

import torchmnorm as tm


def load(name):
    return [json.loads(line) for line in (Path(__file__).parent / f"{name}.jsonl").open()]


def as_box(pair):
    """A case of bivariate.jsonl in the form of boxes.jsonl. The diagonal of d_sigma is unknown."""
    rho, half = pair["rho"], pair["d_rho"] / 2
    sigma, d_sigma = [[1, rho], [rho, 1]], [[np.nan, half], [half, np.nan]]
    return {**pair, "mean": [0, 0], "sigma": sigma, "d_sigma": d_sigma}


def errors(case, **options):
    """The error in log P, the gradient's in standard units relative to its largest entry or 1, and
    the library's own bound on the first."""
    arguments = (case[name] for name in ("lower", "upper", "mean", "sigma"))
    found = tm.pmnorm_grad(*arguments, log=True, return_error=True, **options)
    sd = np.sqrt(np.diag(case["sigma"]))
    units = {"lower": sd, "upper": sd, "sigma": np.outer(sd, sd)}
    expected = np.concatenate([(np.array(case[f"d_{n}"]) * u).ravel() for n, u in units.items()])
    actual = np.concatenate([(getattr(found, n).numpy() * u).ravel() for n, u in units.items()])
    known = ~np.isnan(expected)
    gradient = np.abs(actual - expected)[known].max() / max(1, np.abs(expected[known]).max())
    return abs(found.value.item() - case["log_p"]), gradient, found.error.item()
