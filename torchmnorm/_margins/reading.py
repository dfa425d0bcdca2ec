"""Reads a copula's `margins`: finds each one's family, and checks its parameters."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    ComposeTransform,
    Distribution,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    constraints,
)
from torch.distributions.utils import probs_to_logits

from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.atoms import ByLogProb, Inflated, Levels, Ranks
from torchmnorm._margins.by_cdf import ByCdf, ByTransform, defines, has_sign, owner
from torchmnorm._margins.catalogue import FAMILIES, LOGIT_BELOW_1, MAPS, POSITIVE, Domain
from torchmnorm._margins.continuous import number
from torchmnorm._margins.families import Family
from torchmnorm._margins.maps import Inverse, Map, mapped
from torchmnorm._margins.mixtures import CountMixture, Mixture
from torchmnorm._margins.public import Empirical, ZeroInflated
from torchmnorm._numerics.masks import guarded, guarded_log, may_hold
from torchmnorm._runtime.checks import warn_of_rows
from torchmnorm._runtime.private import is_given_logits, is_inverse

_DEPENDENT = type(constraints.dependent)  # the compiler cannot trace `is_dependent`
_SHARE = Domain(lambda x: (x >= 0) & (x <= 1), "from 0 to 1", 0.5)
_SUPPORTED = (
    "A margin is one of torch.distributions' Poisson, NegativeBinomial, Geometric, Binomial, "
    "Bernoulli and Categorical, one of its continuous families on the line, an Empirical, a "
    "ZeroInflated, another count whose support says so, another continuous distribution that has a "
    "cdf, a monotone transform of a continuous margin, or a mixture"
)
_OURS = (Empirical, ZeroInflated)
_OTHERS = (TransformedDistribution, MixtureSameFamily, Categorical, *_OURS)


def _is_count(d: Any) -> bool:
    return owner(d, "support") is not Distribution and d.support.is_discrete


def _kind(d: Distribution) -> type | None:
    """The class of torch's that d is followed as. A subclass with a `log_prob` of its own is
    another distribution, but Pyro's only rewrite torch's formulas."""
    for kind in type(d).__mro__:
        if kind in FAMILIES or kind in _OTHERS:
            definer = owner(d, "log_prob")
            same = issubclass(kind, definer) or definer.__module__ == "pyro.distributions.torch"
            has_own_cdf = kind is TransformedDistribution and owner(d, "cdf") is not kind
            return kind if same and not (has_own_cdf and _obstacle_in_transforms(d)) else None
    return None


def _parts(transforms: list[Transform]) -> list[Transform]:
    nested = (_parts(t.parts) if isinstance(t, ComposeTransform) else [t] for t in transforms)
    return [part for parts in nested for part in parts]


def _obstacle_in_transforms(d: Any) -> str | None:
    for t in _parts(d.transforms):
        if not has_sign(t):
            return f"{type(t).__name__} is not monotone, or has no sign"
    obstacle = _obstacle(d.base_dist)
    if obstacle is None and (_is_count(d.base_dist) or _kind(d.base_dist) in _OURS):
        return f"its base {type(d.base_dist).__name__} is discrete"
    return obstacle


def _obstacle(d: Any) -> str | None:
    """Why a distribution cannot serve."""
    kind, name = _kind(d), type(d).__name__
    if d.event_shape:
        return f"{name} has the event_shape {tuple(d.event_shape)}, and not that of one number"
    if kind is TransformedDistribution:
        return _obstacle_in_transforms(d)
    if kind is MixtureSameFamily:
        part = d.component_distribution
        return f"it mixes {type(part).__name__}" if _kind(part) in _OURS else _obstacle(part)
    if kind is ZeroInflated:
        return _obstacle(d.base)
    if kind is None and _is_count(d):
        is_binary = isinstance(d.support, type(constraints.boolean))
        least = getattr(d.support, "lower_bound", 0 if is_binary else -math.inf)
        if not isinstance(least, Tensor) and least < 0:
            return f"the support of {name} reaches below 0"
        return f"{name} has no log_prob" if owner(d, "log_prob") is Distribution else None
    if kind is None and not defines(d, "cdf"):
        return f"{name} has no cdf"
    parent = owner(d, "cdf")
    if kind is None and parent in FAMILIES:
        problem = f"{name} has its own log_prob and the cdf of {parent.__name__}"
        warn_of_rows(number(1) > 0, f"{problem}. Unless the two agree, define its cdf too")
    return None


def check_margins(margins: Any, m: int) -> tuple[Distribution, ...] | Distribution:
    """Raises unless these are distributions for m numbers, of kinds that can serve."""
    if isinstance(margins, Distribution):
        if obstacle := _obstacle(margins):
            raise TypeError(f"margins is {type(margins).__name__}: {obstacle}. {_SUPPORTED}")
        if margins.batch_shape[-1:] not in ((), (1,), (m,)):
            raise ValueError(
                f"the last batch axis of margins must have {m} entries, one for each component of "
                f"correlation, and its batch shape is {tuple(margins.batch_shape)}"
            )
        return margins
    if not isinstance(margins, (list, tuple)):
        raise TypeError(
            f"margins must be a torch distribution or a list of {m}, one for each component, and "
            f"is {type(margins).__name__}"
        )
    if len(margins) != m:
        raise ValueError(
            f"margins must have {m} entries, one for each component of correlation, and has "
            f"{len(margins)}"
        )
    for i, d in enumerate(margins):
        obstacle = _obstacle(d) if isinstance(d, Distribution) else "it is not a distribution"
        if obstacle is not None:
            raise TypeError(f"margins[{i}] is {type(d).__name__}: {obstacle}. {_SUPPORTED}")
    return tuple(margins)


class _Reading(NamedTuple):
    """Reads one margin, and adds its bad rows to `faults`."""

    reader: Reader
    checks: Checks
    name: str
    faults: list[Tensor]
    component_axes: int = 0  # one for each mixture that this is inside, and for a whole series

    def require(self, invalid: Tensor, problem: str) -> None:
        for _ in range(min(self.component_axes, invalid.ndim)):
            invalid = invalid.any(-1)
        self.checks.require(~invalid, f"{self.name} is invalid in row {{row}}: {problem}")
        self.faults.append(invalid)

    def tensor(self, d: Any, key: str) -> Tensor:
        return self.reader.tensor(f"{key} of {self.name}", getattr(d, key)).double()

    def logits(self, d: Any) -> Tensor:
        """Those that torch derives from `probs` are rounded to their dtype, and clamped."""
        given, binary = is_given_logits(d), not isinstance(d, Categorical)
        if given:
            return self.tensor(d, "logits")
        probs = self.tensor(d, "probs")
        invalid, certain = ~((probs >= 0) & (probs <= 1)), (probs == 1) & binary
        probs = guarded(invalid | certain, probs, 0.5)
        logits = guarded_log(probs) - (-probs).log1p() if binary else guarded_log(probs)
        logits = guarded(invalid, guarded(certain, logits, math.inf), math.nan)
        if given is False:
            return logits
        if d.probs.requires_grad != d.logits.requires_grad:  # one was derived under no_grad
            return logits if d.probs.requires_grad else self.tensor(d, "logits")
        tolerance = 4 * torch.finfo(d.probs.dtype).eps
        derived = probs_to_logits(d.probs, binary).isclose(d.logits, tolerance, 0)
        return logits.where(self.reader.tensor("probs", derived) > 0, self.tensor(d, "logits"))

    def parameter(self, d: Any, key: str, domain: Domain = POSITIVE) -> Tensor:
        value = self.reader.settle(self.logits(d) if key == "logits" else self.tensor(d, key))
        invalid = ~domain.holds(value)
        if not may_hold(invalid):
            return value
        self.require(invalid, f"{key} must be {domain.description}")
        return torch.where(invalid, domain.stand_in, value)

    def maps(self, t: Transform) -> list[Map]:
        if type(t) in MAPS:
            return MAPS[type(t)](functools.partial(self.parameter, t))
        if is_inverse(t) and type(t.inv) in MAPS:
            return [s.of if isinstance(s, Inverse) else Inverse(s) for s in self.maps(t.inv)[::-1]]
        return [ByTransform(t, self.reader, self.name)]

    def transformed(self, d: TransformedDistribution) -> Family:
        family: Any = self.family(d.base_dist)
        for t in _parts(d.transforms):
            for step in self.maps(t):
                if step.domain is not None:
                    low, high = map(number, family.ends or (-math.inf, math.inf))
                    outside = (low < step.domain[0]) | (high > step.domain[1])
                    name = f"{type(t.inv).__name__}.inv" if is_inverse(t) else type(t).__name__
                    self.require(outside, f"{name} is given values outside its domain")
                family = mapped(family, step)
        return family  # type: ignore[no-any-return]

    def mixture(self, d: MixtureSameFamily) -> Family:
        inner = self._replace(component_axes=self.component_axes + 1)
        log_weights = inner.parameter(d.mixture_distribution, "logits", LOGIT_BELOW_1)
        log_weights = log_weights - log_weights.logsumexp(-1, keepdim=True)
        components: Any = inner.family(d.component_distribution)
        return (CountMixture if components.discrete else Mixture)(log_weights, components)

    def by_cdf(self, d: Distribution) -> Family:
        """Its `arg_constraints` say what is invalid. A copy takes the stand-ins."""
        declared = owner(d, "arg_constraints") is not Distribution
        for key, rule in (d.arg_constraints if declared else {}).items():
            value = d.__dict__.get(key)
            if not isinstance(value, Tensor) or isinstance(rule, _DEPENDENT) or rule.event_dim:
                continue
            invalid = ~rule.check(value)
            if may_hold(invalid):
                self.require(self.reader.tensor(key, invalid) > 0, f"{key} breaks its constraint")
                one, d = value.new_ones(()), copy.copy(d)
                setattr(d, key, torch.where(invalid, one.where(rule.check(one), 0.5), value))
        return (ByLogProb if _is_count(d) else ByCdf)(d, self.reader, self.name)

    def family(self, d: Any) -> Family:
        kind = _kind(d)
        if kind is None:
            return self.by_cdf(d)
        if kind is TransformedDistribution:
            return self.transformed(d)
        if kind is MixtureSameFamily:
            return self.mixture(d)
        if kind is Categorical:
            inner = self._replace(component_axes=self.component_axes + 1)
            return Levels(inner.parameter(d, "logits", LOGIT_BELOW_1))
        if kind is Empirical:
            return Ranks(*(self.reader.settle(self.tensor(d, key)) for key in ("ordered", "count")))
        if kind is ZeroInflated:
            return Inflated(self.named(d.base), self.parameter(d, "gate", _SHARE))
        return FAMILIES[kind](functools.partial(self.parameter, d))

    def named(self, d: Distribution) -> Family:
        family = self.family(d)
        family.name, family.is_whole = self.name, self.component_axes > 0
        return family


def read_margins(
    reader: Reader, margins: Sequence[Distribution] | Distribution, checks: Checks
) -> tuple[list[Family], Tensor | None]:
    """The families, and the rows with an invalid parameter if there may be any."""
    faults: list[Tensor] = []
    if isinstance(margins, Distribution):
        families = [_Reading(reader, checks, "margins", faults, 1).named(margins)]
    else:
        families = [
            _Reading(reader, checks, f"margins[{i}]", faults).named(d)
            for i, d in enumerate(margins)
        ]
    return families, functools.reduce(torch.logical_or, faults) if faults else None
