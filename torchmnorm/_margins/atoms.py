"""Margins with atoms that no kernel knows: tables of masses, samples, and extra zeros."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.layout import pick, stack_columns
from torchmnorm._margins.by_cdf import Caller
from torchmnorm._margins.continuous import number, score_of_tails
from torchmnorm._margins.families import Count, Family, Scores
from torchmnorm._margins.mixtures import log_sum, mixed_log_mass, mixed_score, score_of_sums
from torchmnorm._margins.public import at_rank, rank
from torchmnorm._numerics.masks import guarded, guarded_log, may_hold
from torchmnorm._numerics.roots import least_count
from torchmnorm._numerics.special import log1mexp
from torchmnorm._ops.special.normal import log_cdf, score_of_tail
from torchmnorm._runtime.checks import require, warn_of_rows
from torchmnorm._runtime.operator import is_eager

_SHORTEST, _TRACED, _LONGEST = 32, 1024, 2**16  # tables of a count; a trace cannot choose its own
_MOST_ENTRIES = 2**25  # of the tables of all rows
_BULK = 1e-3  # a tail this large may be taken as 1 less the rest


def _scores_in(log_masses: Tensor, x: Tensor) -> Scores:
    """Of the count x, where the last axis holds the counts from 0."""
    counts = torch.arange(log_masses.shape[-1], device=x.device)

    def score(below: Tensor) -> Tensor:
        sides = (torch.where(side, 0, -math.inf) for side in (below, ~below))
        return score_of_sums(*(log_sum(log_masses, side) for side in sides))

    low, high = score(counts < x[..., None]), score(counts <= x[..., None])
    return Scores(low, high, pick(log_masses, x.long()))


class Levels(Count):
    def most(self) -> float:
        return self.parameters[0].shape[-1] - 1

    def scores(self, x: Tensor) -> Scores:
        return _scores_in(self.parameters[0].log_softmax(-1), x)


class ByLogProb(Count):
    """Both tails are sums over a table of the masses, which grows until the rest does not count."""

    def __init__(self, margin: Distribution, reader: Reader, name: str) -> None:
        self.margin, self.call = margin, Caller(margin, (), reader, name)
        self.least, self.last = map(number, self.call.ends(margin.support) or (0, 1))

    def most(self) -> Tensor:
        return self.last

    def inner_point(self) -> Tensor:
        return self.least

    def contains(self, x: Tensor) -> Tensor:
        return super().contains(x) & (x >= self.least)

    def _table(self, size: int) -> Tensor:
        batch = self.margin.batch_shape
        counts = self.call.own.settle(torch.arange(size, dtype=torch.float64, device="cpu"))
        counts = counts.view(size, *[1] * len(batch)).expand(size, *batch)
        held = counts.clamp(self.least, self.last)
        found = self.call(self.margin.log_prob, held).double()
        return guarded(held != counts, found, -math.inf).movedim(0, -1)

    def scores(self, x: Tensor) -> Scores:
        rows = max(1, math.prod(torch.broadcast_shapes(x.shape, self.margin.batch_shape)))
        size = _SHORTEST if is_eager(x) else _TRACED
        while True:
            table = self._table(size)
            total = table.logsumexp(-1, keepdim=True)
            rest = log1mexp(total.clamp(max=-1e-15))
            later = torch.arange(size, device=x.device) > x[..., None]
            tail = table.where(later, -math.inf).logsumexp(-1, keepdim=True)
            whole = (table[..., -1:] <= tail - 30) & (total.abs() < 1e-4)
            enough = (whole | (tail.logaddexp(rest) > math.log(_BULK)) | total.isnan())[..., 0]
            enough = enough & (x < size)
            grows = is_eager(x) and size < _LONGEST and size * rows < _MOST_ENTRIES
            if not grows or enough.all():
                break
            size *= 2
        require(~(total > 1e-3), f"the masses of {self.name} add up to more than 1")
        require(x < size, f"{self.name} is summed from its log_prob, here only below {size}")
        rough = self.in_rows(~enough & (rest[..., 0] < -20))
        problem = " has lost digits of its upper tail in row {row}. Use one of torch's families"
        warn_of_rows(rough, self.name + problem)
        rest = torch.where(whole, -math.inf, rest)
        table = torch.cat([table.expand(*rest.shape[:-1], size), rest], -1)
        return _scores_in(table - table.logsumexp(-1, keepdim=True), x)

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        most = torch.zeros_like(z) + self.least
        for _ in range(_LONGEST.bit_length()):
            if not may_hold(short := self.cdf_score(most) < z):
                break
            most = torch.where(short, (2 * most + 1).minimum(self.last), most)
        return least_count(lambda k: self.cdf_score(k.maximum(self.least)), z, most).maximum(
            self.least
        )


class Ranks(Family):
    """An `Empirical`, from its sorted values and their count."""

    discrete = True

    def _rank(self, x: Tensor, *, right: bool) -> Tensor:
        return (
            rank(self.parameters[0], x.detach(), right=right).double().minimum(self.parameters[1])
        )

    def _score(self, ranks: Tensor) -> Tensor:
        count = self.parameters[1]
        return score_of_tails((ranks / count).log(), ((count - ranks) / count).log())

    def contains(self, x: Tensor) -> Tensor:
        return self._rank(x, right=True) > self._rank(x, right=False)

    def inner_point(self) -> Tensor:
        return self.parameters[0][..., 0]

    def scores(self, x: Tensor) -> Scores:
        low, high = self._rank(x, right=False), self._rank(x, right=True)
        return Scores(
            self._score(low), self._score(high), ((high - low) / self.parameters[1]).log()
        )

    def up_to(self, x: Tensor) -> Tensor:
        return self._score(self._rank(x.nan_to_num(math.inf), right=True))

    def below(self, x: Tensor) -> Tensor:
        return self._score(self._rank(x, right=False))

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        ordered, count = self.parameters
        return at_rank(ordered, (log_cdf(z).exp() * count).ceil().minimum(count))


class Inflated(Family):
    """A mixture of a base and the point 0."""

    def __init__(self, base: Family, gate: Tensor) -> None:
        self.base, self.discrete = base, base.discrete
        self.log_weights = stack_columns([guarded_log(1 - gate), guarded_log(gate)])

    def _mixed(self, z: Tensor, with_zero: Tensor) -> Tensor:
        own = torch.where(with_zero, math.inf, -math.inf).double()
        return mixed_score(self.log_weights, stack_columns([z, own]))

    def contains(self, x: Tensor) -> Tensor:
        return self.base.contains(x) | (x == 0)

    def inner_point(self) -> float:
        return 0.0

    def up_to(self, x: Tensor) -> Tensor:
        return self._mixed(self.base.up_to(x), ~(x < 0))

    def below(self, x: Tensor) -> Tensor:
        return self._mixed(self.base.below(x), x > 0)

    def scores(self, x: Tensor) -> Scores:
        base, zero, origin = self.base, x == 0, x.new_zeros(())
        held = ~zero | (base.contains(origin) & base.discrete)
        inner: Any = base.inner_point()
        low, high, log_mass = base.scores(torch.where(held, x, inner))
        low = self._mixed(torch.where(zero, base.below(origin), low), x > 0)
        high = self._mixed(torch.where(zero, base.up_to(origin), high), x >= 0)
        masses = stack_columns([log_mass, origin])
        return Scores(
            low, high, mixed_log_mass(self.log_weights, stack_columns([held, zero]), masses)
        )

    def quantile(self, z: Tensor, dtype: torch.dtype) -> Tensor:
        origin = z.new_zeros(())
        right = z > self.up_to(origin)
        zero = ~right & (z > self.below(origin))
        log_tail = log_cdf(torch.where(right, -z, z)) - self.log_weights[..., 0]
        own = score_of_tail(torch.where(zero, -1, log_tail).clamp(max=-1e-300), right)
        return torch.where(zero, 0, self.base.quantile(own, dtype))
