"""Reads a copula's `margins`: finds each one's family, and checks its parameters."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.by_cdf import ByCdf, defines
from torchmnorm._margins.families import FAMILIES, Family
from torchmnorm._numerics.masks import guarded, guarded_log, may_hold
from torchmnorm._runtime.private import is_given_logits


def _family_name(d: Distribution) -> str | None:
    """A subclass with a `log_prob` of its own is another distribution, unless it keeps the name,
    as Pyro's do."""
    for name in FAMILIES:
        base = getattr(torch.distributions, name)
        if isinstance(d, base) and (type(d).log_prob is base.log_prob or type(d).__name__ == name):
            return name
    return None


def check_margins(margins: Any, m: int) -> tuple[Distribution, ...]:
    """Raises unless these are m distributions of one number each, of kinds that can serve."""
    if not isinstance(margins, (list, tuple)):
        raise TypeError(
            f"margins must be a list of {m} torch distributions, one for each component, and is "
            f"{type(margins).__name__}"
        )
    if len(margins) != m:
        raise ValueError(
            f"margins must have {m} entries, one for each component of correlation, and has "
            f"{len(margins)}"
        )
    for i, d in enumerate(margins):
        if isinstance(d, Distribution) and d.event_shape:
            raise TypeError(
                f"margins[{i}] must be the distribution of one number, and is {type(d).__name__} "
                f"with event_shape {tuple(d.event_shape)}. {_SUPPORTED}"
            )
        if not (isinstance(d, Distribution) and (_family_name(d) or _is_continuous_with_cdf(d))):
            raise TypeError(f"margins[{i}] is {type(d).__name__}. {_SUPPORTED}")
    return tuple(margins)


_SUPPORTED = (
    f"A margin is an instance of torch.distributions' {', '.join(FAMILIES)}, or of another "
    "continuous distribution that has a cdf"
)


def _is_continuous_with_cdf(d: Distribution) -> bool:
    support: Any = d.support
    return defines(d, "cdf") and not support.is_discrete


def _parameter(reader: Reader, d: Any, key: str, name: str) -> Tensor:
    if key != "logits" or is_given_logits(d):
        return reader.tensor(f"{key} of {name}", getattr(d, key)).double()
    # torch's own logits are rounded to the dtype of probs, and clamped.
    probs = reader.tensor(f"probs of {name}", d.probs).double()
    invalid, certain = ~((probs >= 0) & (probs <= 1)), probs == 1
    probs = guarded(invalid | certain, probs, 0.5)
    logits = guarded_log(probs) - (-probs).log1p()
    return guarded(invalid, guarded(certain, logits, math.inf), math.nan)


def read_margins(
    reader: Reader, margins: tuple[Distribution, ...], checks: Checks
) -> tuple[list[Family], Tensor | None]:
    """The families, and the rows with an invalid parameter if there may be any."""
    families: list[Family] = []
    faults = []
    for i, d in enumerate(margins):
        name, kind = f"margins[{i}]", _family_name(d)
        if kind is None:
            families.append(ByCdf(d, reader, name))
            continue
        parameters = []
        for key, domain in FAMILIES[kind].DOMAINS.items():
            value = reader.settle(_parameter(reader, d, key, name))
            invalid = ~domain.holds(value)
            if may_hold(invalid):
                problem = f"{name} is invalid in row {{row}}: {key} must be {domain.description}"
                checks.require(~invalid, problem)
                value = torch.where(invalid, 1, value)
                faults.append(invalid)
            parameters.append(value)
        families.append(FAMILIES[kind](*parameters))
    return families, functools.reduce(torch.logical_or, faults) if faults else None
