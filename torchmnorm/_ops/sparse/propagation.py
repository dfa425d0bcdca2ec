"""Expectation propagation for one row of X = A u + noise, where u has the precision Q.

Site i is exp(nu f - tau f^2 / 2) in f = A[i] u. With K = Q + A' diag(tau) A, a pass takes the mean
K^-1 A' nu and the entries of K^-1 on the pattern of K's factor, and moves all the sites at once.
The sites s solve s = T(s), so a result's gradient includes theirs, by the adjoint of that equation.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm._ops.sparse.correction import correction, tilted
from torchmnorm._ops.sparse.matrices import Matrix
from torchmnorm._ops.sparse.plan import Rest
from torchmnorm._runtime.report import warn_caller
from torchmnorm._runtime.rows import total
from torchmnorm._runtime.transforms import recording

# The largest step of a site, in its own units, and of its adjoint, at which passes end. Measured on
# crossed effects and lattices: a parameter's gradient then agrees with the value to about 1e-4 of
# its own sd.
_TOLERANCES = 1e-5, 1e-4
# The same for differences of gradients, and their step in sds.
_FINE_TOLERANCES, _STEP = (1e-9, 1e-8), 1e-3
# From this size on both grow, up to tenfold, as a likelihood's own noise does.
_LARGE = 1000
_MOST_PASSES = 200
# Steps for the means in a pass whose factor takes so many multiply-adds for each observation.
_MEAN_STEPS, _COSTLY = 3, 1000
_HISTORY = 6  # of Anderson's acceleration
# A step this small that has stopped falling is round-off, which nearly fixed components magnify.
_STALLED, _STALLED_IF_FIXED = 3e-5, 1e-3
# A site leaves this share of its cavity's variance, which is found as a difference from 1.
_LEAST_SHARE = 1e-5


class Row(NamedTuple):
    """The limits and `edges` are less the mean."""

    lower: Tensor
    upper: Tensor
    design: Tensor
    noise: Tensor
    prior: Tensor
    edges: Tensor  # (m, levels + 1) for predictions, and empty for log P


def _fixed_point(
    propose: Callable[[Tensor], tuple[Tensor, Callable[[Tensor], Tensor], float]],
    x: Tensor,
    tolerance: float,
    *,
    are_sites: bool,
) -> bool:
    """Iterates with Anderson's acceleration (Walker and Ni 2011), and gives whether it converged.

    `propose(x)` gives the next x, a linear map of steps to natural units, and their round-off.
    """
    targets: list[Tensor] = []
    steps: list[Tensor] = []
    best, since_best, damping = math.inf, 0, 1.0
    for _ in range(_MOST_PASSES):
        target, in_units, stalled = propose(x)
        size = float(in_units(target - x).abs().max())
        if not size > tolerance or (size < stalled and since_best > _HISTORY):
            return not math.isnan(size)
        best, since_best = (size, 0) if size < best else (best, since_best + 1)
        if since_best > 2 * _HISTORY:
            best, since_best, damping, targets, steps = size, 0, max(damping / 2, 0.05), [], []
        # Far from the solution, the earlier steps say little.
        kept = 0 if are_sites and size > 0.5 else _HISTORY
        steps = [*steps[len(steps) - min(kept, len(steps)) :], target - x]
        x = x + damping * (0.8 if are_sites and size > 0.5 else 1) * steps[-1]
        targets = [*targets, x][-len(steps) :]
        if len(steps) > 1:
            scaled = in_units(torch.stack(steps, 1)).transpose(0, 1).flatten(1)
            changes = scaled[:-1] - scaled[-1]
            gram = changes @ changes.T
            gram.diagonal().mul_(1 + 1e-10).add_(1e-300)
            weights = torch.linalg.solve_ex(gram, -changes @ scaled[-1])[0].nan_to_num(0, 0, 0)
            x = x + sum(w * (t - x) for w, t in zip(weights.tolist(), targets, strict=False))
        if are_sites:
            x[0].clamp_(min=0)
    return False


def _at_rows(rest: Rest, row: Row, u: Tensor) -> Tensor:
    """A u."""
    return total(
        (u.index_select(0, rest.columns.view(-1)).view_as(row.design) * row.design).unbind(1)
    )


class Cavities:
    """Of each f, given the sites, and the mean and covariance of u."""

    def __init__(self, rest: Rest, row: Row, sites: Tensor, mean: Tensor, inverse: Tensor) -> None:
        self.row, self.sites, self.inverse = row, sites, inverse
        (m, width), (tau, nu) = row.design.shape, sites
        squares = inverse.index_select(0, rest.own_at).view(m, width, width)
        self.to_nodes = total(squares[..., k] * row.design[:, k, None] for k in range(width))
        self.mean = _at_rows(rest, row, mean)
        self.variance = total((self.to_nodes * row.design).unbind(1)).clamp(min=1e-100)
        self.share = (1 - tau * self.variance).clamp(min=1e-3 * _LEAST_SHARE)
        self.pull = nu - tau * self.mean
        self.spread = self.variance / self.share
        self.centre = self.mean - self.spread * self.pull
        # An unbounded component may have no variance at all.
        self.sd = (self.spread + row.noise + (row.lower.isinf() & row.upper.isinf())).sqrt()

    def matching_sites(self) -> Tensor:
        _, shift, shrink = tilted(self.row.lower, self.row.upper, self.centre, self.sd)
        left = (self.row.noise + self.spread * shrink).maximum(_LEAST_SHARE * self.spread)
        tau = (1 - shrink).clamp(min=0) / left
        return torch.stack([tau, tau * self.centre + (1 + self.spread * tau) * shift / self.sd])


class Fit:
    """A row at some sites, which `converge` moves."""

    def __init__(self, rest: Rest, row: Row, sites: Tensor | None, *, pairs: bool) -> None:
        self.rest, self.row, self.pairs = rest, Row(*[x.detach() for x in row]), pairs
        growth = min(max(1, len(row.noise) / _LARGE), 10)
        self.tolerances, self.bound = (growth * _TOLERANCES[0], growth * _TOLERANCES[1]), 0.0
        self.prior = rest.prior_shape.factor(rest.prior_places, self.row.prior)
        if sites is None:
            # Each node's variance given the others will do for a start.
            inverse = row.prior.new_zeros(len(rest.places))
            inverse[rest.node_at] = 1 / self.prior_matrix(self.row.prior).diagonal()
            zeros = inverse.new_zeros(2, len(row.noise)), inverse.new_zeros(rest.shape.nodes)
            sites = Cavities(rest, self.row, *zeros, inverse).matching_sites()
        self.sites = sites
        self.is_solved = False

    def prior_matrix(self, values: Tensor) -> Matrix:
        first, second = self.rest.edges
        return Matrix(first, second, values, self.rest.shape.nodes, self.rest.shape.effects)

    def _system(self, row: Row, sites: Tensor) -> Tensor:
        """K."""
        rest, tau, design = self.rest, sites[0, :, None], row.design
        matrix = design.new_zeros(len(rest.places)).index_add_(0, rest.prior_at, row.prior)
        return matrix.index_add_(
            0, rest.own_at, ((tau * design)[..., None] * design[:, None]).flatten()
        )

    def _to_nodes(self, row: Row, pulls: Tensor) -> Tensor:
        """A' pulls."""
        zeros, terms = pulls.new_zeros(self.rest.shape.nodes), pulls[:, None] * row.design
        return zeros.index_add_(0, self.rest.columns.view(-1), terms.flatten())

    def _solve(self, sites: Tensor) -> None:
        self.sites, self.is_solved = sites, True
        self.matrix = self._system(self.row, sites)
        self.factor = self.rest.shape.factor(self.rest.places, self.matrix)
        self.mean = self.factor.solve(self._to_nodes(self.row, sites[1]))
        inverse = self.factor.inverse(self.rest.places)
        self.cavities = Cavities(self.rest, self.row, sites, self.mean, inverse)

    def _units(self) -> tuple[Tensor, Tensor]:
        """The mean of each f, and the sd by which its site's steps are judged."""
        return self.cavities.mean, (self.cavities.variance + self.row.noise).sqrt()

    def _matching(self) -> Tensor:
        """Where a factor costs many solves, the means first settle with the one at hand."""
        c, rest, row, tau = copy.copy(self.cavities), self.rest, self.row, self.sites[0]
        last, kept = math.inf, c.centre
        for _ in range(_MEAN_STEPS if rest.shape.work > _COSTLY * len(tau) else 0):
            shift = tilted(row.lower, row.upper, c.centre, c.sd)[1]
            nu = tau * c.centre + (1 + c.spread * tau) * shift / c.sd
            mean = _at_rows(rest, row, self.factor.solve(self._to_nodes(row, nu)))
            centre = mean - c.spread * (nu - tau * mean)
            size = float(((centre - c.centre) / c.sd).abs().max())
            if not size < last:
                c.centre = kept
                break
            last, kept, c.centre = size, c.centre, centre
        return c.matching_sites()

    def _round_off(self) -> float:
        return _STALLED_IF_FIXED if self.cavities.share.min() < 1e-2 else _STALLED

    def converge(self) -> bool:
        def propose(sites: Tensor) -> Any:
            self._solve(sites)
            mean, sd = self._units()
            in_units = lambda s: torch.stack([s[0] * sd * sd, (s[1] - mean * s[0]) * sd])  # noqa: E731
            return self._matching(), in_units, self._round_off()

        return _fixed_point(propose, self.sites, self.tolerances[0], are_sites=True)

    def _local(self, c: Cavities) -> Tensor:
        """The result, but for the determinants in log P."""
        row = c.row
        if row.edges.numel():
            low, high = row.edges[:, :-1].T, row.edges[:, 1:].T
            sd = (c.variance + row.noise).sqrt()
            ends = torch.where(low < high, low, 0), torch.where(low < high, high, 1)
            logs = [tilted(a, b, c.mean, sd)[0] for a, b in zip(*ends, strict=True)]
            return torch.where(low < high, torch.stack(logs).exp(), 0).T
        moments = tilted(row.lower, row.upper, c.centre, c.sd, careful=c.share < 0.3)
        value = (moments[0] + 0.5 * (c.pull * (c.spread * c.pull - c.mean) - c.share.log())).sum()
        scale = 1 / (c.share * c.sd)[:, None]
        parts = row.design * scale, c.to_nodes * scale, moments[3:]
        change, self.bound = correction(self.rest, self.matrix, c.inverse, *parts)
        self.bound += 0 if self.pairs else abs(float(change.detach()))
        return value + change if self.pairs else value

    def result(self) -> Tensor:
        if not self.is_solved:
            self._solve(self.sites)
        if self.row.edges.numel():
            return self._local(self.cavities)
        volume = self.prior.pivots.log().sum() - self.factor.pivots.log().sum()
        return self._local(self.cavities) + 0.5 * volume

    def gradients(self, weight: Tensor) -> list[Tensor]:
        """Of `sum(weight * result)`, for each tensor of the row."""
        if not self.is_solved:
            self._solve(self.sites)
        rest, inverse, (mean, sd) = self.rest, self.cavities.inverse, self._units()
        size = weight.abs().max().clamp(min=1e-300)
        sd = sd.masked_fill(self.row.lower.isinf() & self.row.upper.isinf(), math.inf)  # no site
        with recording():
            leaves = [
                x.detach().requires_grad_() for x in (*self.row, self.sites, self.mean, inverse)
            ]
            row, sites = Row(*leaves[:-3]), leaves[-3]
            c, matrix = Cavities(rest, row, *leaves[-3:]), self._system(row, sites)
            # The mean keeps A' nu - K u at 0, which is how its derivative comes back.
            f = _at_rows(rest, row, self.mean)
            vector = self._to_nodes(row, sites[1] - sites[0] * f)
            vector = vector - self.prior_matrix(row.prior).times(self.mean)
            matching, value = c.matching_sites(), self._local(c)
            if not row.edges.numel():
                prior = copy.copy(self.prior).inverse(rest.prior_places)  # which is not kept
                value = value + 0.5 * (row.prior @ prior - matrix @ inverse)

        def pulled(outputs: Any, cotangents: Any) -> Sequence[Tensor]:
            with recording():
                scalar = total((x * c).sum() for x, c in zip(outputs, cotangents, strict=True))
                return torch.autograd.grad(
                    scalar, leaves, retain_graph=True, materialize_grads=True
                )

        direct = pulled([value], [weight / size])
        found: list[Tensor] = []
        del value

        def propose(adjoint: Tensor) -> Any:
            both = [a + b for a, b in zip(direct, pulled([matching], [adjoint]), strict=True)]
            change = self.factor.change_of_inverse(rest.places, both[-1])
            through = pulled([matrix, vector], [change, self.factor.solve(both[-2])])
            found[:] = [a + b for a, b in zip(both, through, strict=True)]
            return (
                found[-3],
                lambda s: torch.stack([(s[0] + mean * s[1]) / (sd * sd), s[1] / sd]),
                self._round_off(),
            )

        if not _fixed_point(propose, torch.zeros_like(sites), self.tolerances[1], are_sites=False):
            warn_caller("the gradient of expectation propagation did not converge, and may be off")
        return [size * gradient for gradient in found[:-3]]

    def _reach(self, t: Row) -> float:
        """How far a direction moves the row, in its natural units."""
        row, c, (_, sd) = self.row, self.cavities, self._units()
        node_sd = c.inverse[self.rest.node_at].abs().sqrt() + self.mean.abs()
        shift = t.lower.abs() + t.upper.abs() + (t.design.abs() * node_sd[self.rest.columns]).sum(1)
        stretch = (t.upper - t.lower).abs() / (row.upper - row.lower)
        moves = torch.cat([shift / sd, stretch, t.noise.abs() / sd**2, (t.edges.T / sd).flatten()])
        # The largest eigenvalue of Q^-1 dQ, by a few steps of the power method.
        x, change = (
            torch.arange(len(node_sd), device="cpu").double().cos() + 1,
            self.prior_matrix(t.prior),
        )
        for _ in range(5):
            x = self.prior.solve(change.times(x / x.norm().clamp(min=1e-300)))
        return max(float(moves.abs().max()), float(x.norm()))

    def curvature(self, weight: Tensor, direction: Row) -> list[Tensor]:
        """The derivative of `gradients` in a direction, by central differences."""
        step, sides = _STEP / (self._reach(direction) or 1), []
        for h in (step, -step):
            row = Row(*[x + h * t for x, t in zip(self.row, direction, strict=True)])
            moved = Fit(self.rest, row, self.sites, pairs=self.pairs)
            moved.tolerances = _FINE_TOLERANCES
            if not moved.converge():
                warn_caller("expectation propagation did not converge for a second derivative")
            sides.append(moved.gradients(weight))
        return [(a - b) / (2 * step) for a, b in zip(*sides, strict=True)]


#: The fit whose gradient is likely to be asked for next, which then needs no new factor.
AWAITING: list[Fit] = []


def fit_at(rest: Rest, row: Row, sites: Tensor, *, pairs: bool) -> Fit:
    for fit in AWAITING[:]:
        same = fit.rest is rest and fit.pairs == pairs and fit.sites.equal(sites)
        if same and all(map(torch.equal, fit.row, row)):
            AWAITING.clear()
            return fit
    return Fit(rest, row, sites, pairs=pairs)


class Result(torch.autograd.Function):
    """A fit's result as a function of its row, with two derivatives. The value is left out."""

    @staticmethod
    def forward(ctx: Any, fit: Fit, *row: Tensor) -> Tensor:
        ctx.fit, edges = fit, fit.row.edges
        ctx.save_for_backward(*row)
        return torch.zeros_like(edges[:, 1:]) if edges.numel() else edges.new_zeros(())

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        return None, *_Gradients.apply(ctx.fit, weight, *ctx.saved_tensors)


class _Gradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fit: Fit, weight: Tensor, *row: Tensor) -> Any:
        ctx.fit, ctx.weight = fit, weight
        return tuple(fit.gradients(weight))

    @staticmethod
    def backward(ctx: Any, *direction: Tensor) -> Any:
        return None, None, *ctx.fit.curvature(ctx.weight, Row(*direction))
