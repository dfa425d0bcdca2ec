"""Student's t given partly observed rows: a mixture of normal posteriors over the scale S.

The posterior of u = log S has one peak. A grid closes in on it, and the trapezoid rule there gives
the moments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader
from torchmnorm._models.normal import Normal
from torchmnorm._models.posterior import Given, NormalPosterior
from torchmnorm._models.student import Student
from torchmnorm._numerics.masks import finite_part, guarded, may_hold, with_nan
from torchmnorm._ops.box.scale import scaled_limit
from torchmnorm._structures import Structure

_LARGEST_DF = 1e10  # from here on, t is normal to ten digits
_LOWEST = -300.0  # of u
_DEPTH = 40.0  # the grid ends where the log density has fallen by this much
_SEARCH, _ROUNDS = 17, 10  # a round shortens the range up to eight times
_NODES, _CELLS = 72, 256  # for moments, and for draws


class StudentPosterior(Given):
    prior: Student

    def _df(self) -> Tensor:
        return self.prior.finite_df().clamp(max=_LARGEST_DF)

    def _normal(self, u: Tensor) -> tuple[NormalPosterior, Tensor]:
        """That of Z = (X - loc) * factor at the scales exp(u), and the factor."""
        self.prior.normal.check_loc()
        loc = finite_part(self.prior.normal.full_loc(), self.checks)[0]
        factor = (u - self.prior.log_unit()).exp()[..., None]
        lower, upper = (scaled_limit(limit - loc, factor) for limit in (self.lower, self.upper))
        request = self.request._replace(warn=False)
        return NormalPosterior(Normal(None, self.matrix), lower, upper, request), factor

    def _log_density(self, u: Tensor) -> Tensor:
        normal = self._normal(u)[0]
        log_likelihood = normal.prior.censored(normal.lower, normal.upper, normal.request)
        count = normal.observed.sum(-1)
        return self._df() * (u - 0.5 * (2 * u).expm1()) + count * u + log_likelihood

    def _grid(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Nodes `(count, *batch)`, the log of their weights, and a flag as from `possible`."""

        def spaced(n: int) -> Tensor:
            shares = torch.linspace(0, 1, n, dtype=torch.float64, device=low.device)
            return low + (high - low) * shares.view(n, *[1] * low.ndim)

        with torch.no_grad():
            flag = self.possible(self.prior.censored(self.lower, self.upper, self.request).detach())
            # No likelihood rises faster than S^size.
            df = self._df().detach()
            high = 0.5 * (self.size / df).log1p() + (7 / (df + self.size).sqrt()).log1p()
            high = high.expand(self.batch)
            low = torch.full_like(high, _LOWEST)
            for _ in range(_ROUNDS):
                u, step = spaced(_SEARCH), (high - low) / (_SEARCH - 1)
                heights = self._log_density(u).detach().nan_to_num(-1e300)
                kept = heights >= heights.amax(0) - _DEPTH
                moves = kept.sum(0) < 0.7 * _SEARCH
                if not may_hold(moves):
                    break
                first, last = u.where(kept, math.inf).amin(0), u.where(kept, -math.inf).amax(0)
                low = torch.where(moves, (first - step).maximum(low), low)
                high = torch.where(moves, (last + step).minimum(high), high)
        u = spaced(count)
        heights = guarded(flag.isnan(), self._log_density(u))
        return u, heights.log_softmax(0), flag

    def _mixed(
        self, means: Tensor, variances: Tensor, u: Tensor, *rest: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The moments of the mixture, from those of Z at each node."""
        axes = (..., *[None] * (means.ndim - u.ndim))
        weights, flag, unit = (
            rest[0].exp()[axes],
            rest[1][axes],
            (self.prior.log_unit() - u).exp()[axes],
        )
        means, variances = (finite_part(x, self.checks)[0] for x in (means, variances))
        mean = (weights * means * unit).sum(0)
        variance = (weights * (variances * unit.square() + (means * unit - mean).square())).sum(0)
        return mean + flag, variance + flag

    def _existing(self, moment: Tensor, order: int, bounded: Tensor | None = None) -> Tensor:
        """Each entry with two finite limits adds a degree of freedom."""
        finite = self.lower.isfinite() & self.upper.isfinite()
        lacks = (self.prior.df + finite.sum(-1) <= order).expand(self.batch)
        lacks = lacks[(..., *[None] * (moment.ndim - lacks.ndim))]
        return guarded(lacks if bounded is None else lacks & ~bounded, moment, math.nan)

    def _moments(self, *, spread: bool) -> tuple[Tensor, Tensor]:
        grid = self._grid(_NODES)
        return self._mixed(*self._normal(grid[0])[0].moments(spread=spread), *grid)

    def mean(self) -> Tensor:
        loc = self.prior.normal.full_loc()
        if may_hold(self.censored_entries):
            mean = self.within(loc + self._moments(spread=False)[0])
        else:  # the regression on observed entries is the same at every scale
            normal = NormalPosterior(self.prior.normal, self.lower, self.upper, self.request)
            mean = self.prior.marked(normal.mean(), 1)
        return self._existing(mean, 1, self.lower.isfinite() & self.upper.isfinite())

    def variances(self) -> Tensor:
        variance = self.finished(self._moments(spread=True)[1], 0)
        return self._existing(variance, 2, self.lower.isfinite() & self.upper.isfinite())

    def effects(self, terms: Sequence[Structure], k: int) -> tuple[Tensor, Tensor]:
        grid = self._grid(_NODES)
        mean, variance = self._mixed(*self._normal(grid[0])[0].effects(terms, k), *grid)
        axes = mean.ndim - len(self.batch)
        mean, variance = (with_nan(x, self.bad, axes=1, result_axes=axes) for x in (mean, variance))
        return self._existing(mean, 1), self._existing(variance, 2)

    def draw(
        self,
        reader: Reader,
        shape: Sequence[int],
        batch: Sequence[int],
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """The log density of u is taken as straight between the nodes."""
        u, heights, flag = self._grid(_CELLS + 1)
        u, heights = (x.movedim(0, -1).expand(*batch, -1) for x in (u, heights.clamp(min=-700)))
        rise = heights.diff()
        rise = rise.where(rise.abs() > 1e-9, 1e-9)
        totals = (heights[..., :-1].exp() * rise.expm1() / rise).cumsum(-1)
        choice, share = torch.rand((2, *batch, math.prod(shape)), dtype=u.dtype, device=u.device)
        cell = torch.searchsorted(totals, choice * totals[..., -1:]).clamp(max=_CELLS - 1)
        rise = rise.gather(-1, cell)
        drawn = (
            u.gather(-1, cell) + (u[..., 1:2] - u[..., :1]) * (share * rise.expm1()).log1p() / rise
        )
        normal, factor = self._normal(drawn.movedim(-1, 0).reshape((*shape, *batch)))
        z = normal.draw(reader, (), (*shape, *batch))
        return self.within(self.prior.normal.full_loc() + z / factor + flag[..., None])
