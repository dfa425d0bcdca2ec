"""A normal model given rows whose entries are each observed, censored or missing."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._inputs.checks import Checks
from torchmnorm._methods import Auto
from torchmnorm._models.base import Model
from torchmnorm._models.narrow import in_narrow_intervals
from torchmnorm._models.normal import Normal, split_censored
from torchmnorm._models.truncated.model import Truncated
from torchmnorm._models.truncated.moments import motion
from torchmnorm._models.truncated.polytope import InBox
from torchmnorm._models.truncated.whitened import WARMUP
from torchmnorm._numerics.masks import finite_part, guarded, may_hold, with_nan
from torchmnorm._ops.box.arguments import RULE
from torchmnorm._ops.box.moments import row_slopes
from torchmnorm._runtime.checks import warn_of_rows
from torchmnorm._runtime.limits import AUTO_QUADRATURE
from torchmnorm._runtime.private import is_watched
from torchmnorm._runtime.report import SWAPPED, Rule
from torchmnorm._structures import BoxRequest, Structure, joined
from torchmnorm._structures.dense import Dense

_LEVEL = 1e-3  # in sds: the density is level across such an interval, and its gradients cancel
_FAR = -25.0  # below this log P, quadrature is good to 1e-5, which a variance would magnify
_THIN = 5  # steps of a chain between two draws, since each is to stand alone
_CANCELS = 1e-9  # a variance below this share of the second moment has few digits left


class _Moments(NamedTuple):
    log_p: Tensor
    mean: Tensor
    variance: Tensor
    cancels: Tensor  # where the variance is a difference that has lost its digits


def _checked(variance: Tensor, prior: Normal, limits: tuple[Tensor, Tensor], auto: Auto) -> Tensor:
    """EP's variances in the rows that have limits, with the truncated distribution's derivatives
    where the matrix is regular. Those are third derivatives of log P, which its bound misses."""
    dense = prior.matrix.dense()
    lenient = Normal(prior.mean(), Dense(dense.matrices, dense.bits, Checks(validate=False)))
    found = Truncated(lenient, *limits, auto, single=True).expansion().variances()
    usable = found.isfinite() & (limits[0].isfinite() | limits[1].isfinite()).any(-1, keepdim=True)
    return torch.where(usable, variance.detach() + motion(torch.where(usable, found, 0)), variance)


class Given(Model):
    """What the posteriors share. A bad row stands as one with nothing known, until it is marked.

    A missing entry has infinite limits.
    """

    def __init__(self, prior: Model, lower: Tensor, upper: Tensor, request: BoxRequest) -> None:
        self.prior, self.matrix, self.request = prior, prior.matrix, request
        lower, upper = lower.double(), upper.double()
        self.checks.require(~(lower > upper).any(-1), SWAPPED)
        bad = ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))
        problem = "row {row} cannot occur: column {column} lies at infinity, or has one NaN limit"
        self.checks.require(~bad, problem)
        self.bad = bad if may_hold(bad) else None
        self.lower, self.upper = guarded(bad, lower, -math.inf), guarded(bad, upper, math.inf)
        self.observed, self.x, _ = split_censored(self.lower, self.upper)
        self.censored_entries = ~self.observed & (self.lower.isfinite() | self.upper.isfinite())

    @property
    def batch(self) -> tuple[int, ...]:
        return broadcast_batches(
            {"the distribution": self.prior.batch, "limits": self.x.shape[:-1]}
        )

    def finished(self, result: Tensor, where_observed: Tensor | float) -> Tensor:
        """With the observed entries as they were given, and NaN all along a bad row."""
        result, bad = finite_part(result, self.checks)
        result = with_nan(
            torch.where(self.observed, where_observed, result), bad, axes=1, result_axes=1
        )
        return with_nan(result, self.bad, axes=1, result_axes=1)

    def within(self, x: Tensor) -> Tensor:
        """Round-off may leave the limits."""
        held = x.detach().clamp(self.lower.detach(), self.upper.detach())
        return self.finished(held + (x - x.detach()), self.x)

    def possible(self, log_p: Tensor) -> Tensor:
        """0, or NaN in a row that is bad or cannot occur."""
        self.checks.require(log_p != -math.inf, "row {row} cannot occur: its probability is 0")
        return torch.where(log_p.isfinite(), 0, math.nan)

    def effects(self, terms: Sequence[Structure], k: int) -> tuple[Tensor, Tensor]:
        """The means and the variances of the own variables of term k of the matrix."""
        raise NotImplementedError


class NormalPosterior(Given):
    prior: Normal

    def _by_rest(self, function: Callable[..., Tensor], shape: Sequence[int]) -> Tensor:
        """`function(matrix, mean, lower, upper)` for the entries that are not observed, given those
        that are, which stay as free components. It gives this `shape` for each row."""

        def of_rows(form: Structure, mean: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
            observed, x, _ = split_censored(lower, upper)
            mean, bad = finite_part(mean, self.checks)
            if may_hold(observed):
                seen = form.observe(observed, torch.where(observed, x - mean, 0))
                form, mean = seen.rest, mean + seen.shift
                mean = guarded(seen.log_determinant.isnan()[..., None], mean, math.nan)
            limits = guarded(observed, lower, -math.inf), guarded(observed, upper, math.inf)
            rows = broadcast_batches({0: form.batch, 1: mean.shape[:-1], 2: x.shape[:-1]})
            mean = with_nan(mean, bad, axes=1, result_axes=1).expand(*rows, self.size)
            return function(form, mean, *limits)

        self.prior.check_loc()
        vectors = self.prior.full_loc(), self.lower, self.upper
        return self.matrix.by_pieces(of_rows, vectors, self.matrix.derived_entries(), shape)

    def _by_gradients(
        self, form: Structure, mean: Tensor, lower: Tensor, upper: Tensor, *, spread: bool
    ) -> _Moments:
        """From `Structure.box_moments`."""
        log_p, shift, variance = form.box_moments(lower, upper, mean, self.request, spread=spread)
        quiet, prior_variance = self.request._replace(warn=False), form.variances()
        centre, mended, holds = in_narrow_intervals(
            lambda low, high: form.box(low, high, mean, quiet)[0],
            (lower, upper),
            prior_variance,
            mean + shift,
            variance,
        )
        if not spread:
            return _Moments(log_p, centre, mended, holds)
        level = ~holds & ((upper - lower).square() < _LEVEL**2 * prior_variance)
        width = torch.where(level, upper, 0) - torch.where(level, lower, 0)
        cancels = (variance < _CANCELS * shift.square()) & ~holds & ~level
        return _Moments(log_p, centre, torch.where(level, width.square() / 12, mended), cancels)

    def _box_moments(
        self, form: Structure, mean: Tensor, lower: Tensor, upper: Tensor, *, spread: bool
    ) -> _Moments:
        """Rows whose gradient would not do take the truncated distribution's moments."""
        request = self.request
        if not may_hold(self.censored_entries):
            zeros = torch.zeros_like(mean)
            log_p = form.box(lower, upper, mean, request)[0]
            return _Moments(log_p, mean, form.variances() + zeros, zeros > 0)
        if not form.for_boxes(request.method).is_pathwise:
            return self._by_gradients(form, mean, lower, upper, spread=spread)

        def limits_of(rows: Tensor) -> tuple[Tensor, Tensor]:
            return torch.where(rows, lower, -math.inf), torch.where(rows, upper, math.inf)

        log_p, about = form.box(lower, upper, mean, request._replace(error=True, warn=False))
        rule, possible = about[..., RULE, None], log_p.isfinite()[..., None]
        propagated = possible & (rule == Rule.PROPAGATION)
        hard = possible & ~propagated & ((rule == Rule.SIMULATION) | (log_p[..., None] < _FAR))
        log_p, centre, variance, cancels = self._by_gradients(
            form, mean, *limits_of(~hard), spread=spread
        )
        if may_hold(hard):
            expansion = Truncated(Normal(mean, form), *limits_of(hard), request.method).expansion()
            centre = torch.where(hard, expansion.mean(), centre)
            variance = torch.where(hard, expansion.variances(), variance) if spread else variance
        moves = spread and (is_watched() or variance.requires_grad)
        if moves and isinstance(request.method, Auto) and may_hold(propagated):
            variance = _checked(variance, Normal(mean, form), limits_of(propagated), request.method)
        return _Moments(log_p, centre, variance, cancels & ~hard)

    def moments(self, *, spread: bool) -> tuple[Tensor, Tensor]:
        """The means; and with `spread`, the variances."""

        def of_rest(form: Structure, mean: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
            found = self._box_moments(form, mean, lower, upper, spread=spread)
            flag = self.possible(found.log_p)[..., None]
            if not spread:
                return (found.mean + flag)[..., None, :]
            variance = found.variance.clamp(min=0)
            return torch.stack([found.mean + flag, variance + flag, found.cancels], -2)

        found = self._by_rest(of_rest, (3 if spread else 1, self.size)).unbind(-2)
        if spread and self.request.warn:
            doubt = ((found[2] > 0) & ~self.observed).any(-1)
            warn_of_rows(
                doubt, "row {row} is so far in a tail that its variances lose their digits"
            )
        return self.within(found[0]), self.finished(found[spread], 0)

    def mean(self) -> Tensor:
        return self.moments(spread=False)[0]

    def variances(self) -> Tensor:
        return self.moments(spread=True)[1]

    def _expected_density(self) -> Callable[[Normal], Tensor]:
        """The mean over this posterior of a normal's log density, whose gradient here is that of
        the log-likelihood (Fisher's identity)."""

        def of_rest(form: Structure, mean: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
            found = Truncated(Normal(mean, form), lower, upper, self.request.method).expansion()
            return torch.cat([found.mean()[..., None, :], found.covariance()], -2)

        found = self._by_rest(of_rest, (self.size + 1, self.size))
        centre, known = self.within(found[..., 0, :]), self.observed
        spread = torch.where(known[..., :, None] | known[..., None, :], 0, found[..., 1:, :])
        return lambda normal: (
            normal.density(centre, log=True)
            - 0.5 * (normal.matrix.precision() * spread).sum((-2, -1))
        )

    def effects(self, terms: Sequence[Structure], k: int) -> tuple[Tensor, Tensor]:
        expected = None
        pathwise = self.matrix.for_boxes(self.request.method).is_pathwise
        if pathwise and self.size > AUTO_QUADRATURE and may_hold(self.censored_entries):
            expected = self._expected_density()

        def log_likelihood(term: Structure, mean: Tensor) -> Tensor:
            whole = Normal(mean, joined([*terms[:k], term, *terms[k + 1 :]]))
            return (
                expected(whole)
                if expected
                else whole.censored(self.lower, self.upper, self.request)
            )

        mean = self.prior.full_loc().expand(*self.batch, self.size)
        log_p, pull, slopes = row_slopes(log_likelihood, terms[k].probed(), mean)
        flag = with_nan(self.possible(log_p), self.bad, axes=1, result_axes=0)
        first, second = terms[k].effects(pull, slopes)
        flag = flag[(..., *[None] * (first.ndim - flag.ndim))]
        return first + flag, (second - first.square()).clamp(min=0) + flag

    def draw(
        self,
        reader: Reader,
        shape: Sequence[int],
        batch: Sequence[int],
        generator: torch.Generator | None = None,
    ) -> Tensor:
        count, exact = math.prod(shape), Reader(device=reader.away if reader.on_meta else None)

        def of_rest(form: Structure, mean: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
            rest, rows = Normal(mean, form), mean.shape[:-1]
            if not may_hold(self.censored_entries):
                return rest.draw(exact, (count,), rows).movedim(0, -2)
            flag = self.possible(form.box(lower, upper, mean, self.request)[0])[..., None]
            draws = form.posterior_draws(lower, upper, mean, self.request, count)
            if draws is None:
                confined = InBox(rest, lower, upper, self.request.method)
                try:
                    draws = confined.detached_draw(exact, (count,), rows)
                except RuntimeError:  # rejection has given up
                    draws = confined.chain(exact, (count,), rows, WARMUP, _THIN)
            return (draws + flag).movedim(0, -2)

        every = self.prior.full_loc().expand(*batch, self.size)
        each = NormalPosterior(Normal(every, self.matrix), self.lower, self.upper, self.request)
        draws = each._by_rest(of_rest, (count, self.size)).movedim(-2, 0)
        return self.within(draws).reshape(*shape, *batch, self.size)


class Mapped(Given):
    """Each entry is an increasing function of its score, whose posterior is `latent`."""

    def __init__(
        self, latent: Given, values: Callable[[Tensor], Tensor], lower: Tensor, upper: Tensor
    ) -> None:
        super().__init__(latent, lower, upper, latent.request)
        self.latent, self.values = latent, values

    def mean(self) -> Tensor:
        raise NotImplementedError(
            "a posterior's moments have no closed form with other margins; estimate them from "
            "sample()"
        )

    variances = mean

    def effects(self, terms: Sequence[Structure], k: int) -> tuple[Tensor, Tensor]:
        return self.latent.effects(terms, k)

    def draw(
        self,
        reader: Reader,
        shape: Sequence[int],
        batch: Sequence[int],
        generator: torch.Generator | None = None,
    ) -> Tensor:
        return self.within(self.values(self.latent.draw(reader, shape, batch)))
