"""The mode, and the moments and cross-entropy from an expansion about it.

The bounded components are x = anchor + stretch * u. The anchor has the mode's value and `stretch`
is 1, and both move with the limits so that the box of u stays where it is. Then u follows an
exponential family, which `TruncatedExpectation` integrates and differentiates. The free
components follow by regression.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmnorm._methods import GHK, Auto, BoxMethod
from torchmnorm._models.truncated.confined import Confined
from torchmnorm._numerics.masks import guarded, may_hold, with_nan
from torchmnorm._ops.linalg.products import apply_matrix
from torchmnorm._ops.truncated.expectation import TruncatedExpectation, WatchedExpectation
from torchmnorm._runtime.rows import outer, symmetric

_LEAST_DRAWS = 2**14
_OUT_OF_REACH = 30  # nats by which the density has fallen at a limit that moves nothing


def motion(tensor: Tensor) -> Tensor:
    """Zero, with the derivatives of the tensor."""
    return tensor - tensor.detach()


def mode(confined: Confined) -> Tensor:
    """Its gradient is that of the conditional mean, given the limits that bind."""
    point = confined.detached_mode()
    at_lower = point == confined.lower
    binds = at_lower | (point == confined.upper)
    limit = torch.where(binds, torch.where(at_lower, confined.lower, confined.upper), 0).double()
    mean = guarded(confined.bad_rows(point), confined.mean.double())
    centre = mean + apply_matrix(confined.swept(binds)[0], torch.where(binds, limit - mean, 0))
    return point + motion(torch.where(binds, limit, centre))


def _within_reach(
    lower: Tensor, upper: Tensor, slope: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """The limits, without those that the mass does not come near. Moving one would stretch its
    interval, and two terms that cancel would leave their noise.

    The other components change a slope by about the root of its precision times their number, in
    which those that are pressed against a limit count for little.
    """
    precision = precision.abs()
    loose = (precision / (precision + slope.square())).sum(-1, keepdim=True)
    least_slope = slope.abs() - 2 * (loose * precision).sqrt()
    far = least_slope * (upper - lower).detach() > _OUT_OF_REACH
    return guarded(far & (slope > 0), lower, -math.inf), guarded(far & (slope < 0), upper, math.inf)


def _frame(lower: Tensor, upper: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
    """The anchor and the stretch."""
    has_lower, has_upper = lower.isfinite(), upper.isfinite()
    low, high = torch.where(has_lower, lower, 0), torch.where(has_upper, upper, 0)
    both = has_lower & has_upper & (low < high)
    width = torch.where(both, high - low, math.inf).detach()
    with_low = torch.where(both, (high.detach() - point) / width, 1)
    with_high = torch.where(both, (point - low.detach()) / width, 1)
    low, high = motion(low), motion(high)
    return point + (with_low * low + with_high * high), 1 + (high - low) / width


def _as_form(linear: Tensor, quadratic: Tensor) -> Tensor:
    """linear' u + u' quadratic u / 2, as a form in (1, u)."""
    linear, quadratic = torch.broadcast_tensors(linear[..., None, :], quadratic)
    return pad(torch.cat([linear[..., :1, :], 0.5 * quadratic], -2), (1, 0))


class Expansion:
    """Its vectors have the batch shape of the arguments, and hold zeros in a bad row.

    `integrate` comes before any moment.
    """

    def __init__(self, confined: Confined) -> None:
        self._confined = confined
        point = self._point = confined.detached_mode()
        bad = self.bad = confined.bad_rows(point)
        bounded = self._bounded = confined.bounded()
        self._swept, self._log_determinant = confined.swept(bounded)
        self._mean = guarded(bad, confined.mean.double())
        limits = guarded(bad, confined.lower.double()), guarded(bad, confined.upper.double())
        point = guarded(bad, point.double())
        if may_hold(limits[0].isfinite() & limits[1].isfinite()):
            swept, gap = self._swept.detach(), torch.where(bounded, point - self._mean.detach(), 0)
            limits = _within_reach(*limits, apply_matrix(swept, gap), swept.diagonal(0, -2, -1))
        anchor, self._stretch = _frame(*limits, point)

        # On the bounded components the sweep is minus their precision, so this is the slope of
        # their log density; on the free ones it is their regression.
        image = apply_matrix(self._swept, torch.where(bounded, anchor - self._mean, 0))
        self._slope = torch.where(bounded, image, 0)
        self._anchor = torch.where(bounded, anchor, self._mean + image)

    def natural(self) -> Tensor:
        """The log density of u, as a form."""
        stretch = torch.where(self._bounded, self._stretch, 0)
        return _as_form(self._slope * stretch, self._swept * outer(stretch, stretch))

    def zero_form(self) -> Tensor:
        side = self._point.shape[-1] + 1
        return self._point.new_zeros(side, side)

    def natural_of(self, other: Expansion) -> Tensor:
        """The same for the other's density, averaged over the components that are free here."""
        swept = other._confined.swept(torch.ones_like(other._bounded))[0]
        slope = other._slope + apply_matrix(swept, self._anchor - other._anchor)
        regression = torch.where(self._bounded[..., None, :], self._regression(), 0)
        linear = apply_matrix(regression.mT, slope)
        return _as_form(linear, regression.mT @ swept @ regression)

    def integrate(
        self,
        method: BoxMethod,
        *,
        single: bool,
        watch: Callable[[], Tensor] | None = None,
        share: float = 1,
    ) -> Expansion:
        """`share` of the tolerance is for the log volume plus the mean of the form that `watch`
        gives. With no tolerance, that mean is as good as any other moment, and the form is 0."""
        rtol = share * (method.rtol or 0.0) if isinstance(method, Auto) else 0.0
        watched = None
        if watch is not None and self._point.shape[-1] > 1:
            watched = watch().detach().nan_to_num(0, 0, 0) if rtol else self.zero_form()
        layout = self._confined.layout(() if watched is None else watched.shape[:-2])
        side, bad = self._point.shape[-1] + 1, None if self.bad is None else self.bad[..., None]

        def by_rows(form: Tensor) -> Tensor:
            every = guarded(bad, form.double()).expand(*layout.batch, side, side)
            return every.reshape(layout.n, side, side)

        natural, options = by_rows(self.natural()), method if isinstance(method, GHK) else GHK()
        rules: Callable[..., TruncatedExpectation] = TruncatedExpectation
        if watched is not None:
            rules = partial(WatchedExpectation, watched=by_rows(watched))
        products, log_volume = rules(
            natural,
            natural.new_empty(layout.n, 0, side, side),
            layout.rows(self._point, every=True),
            *self._confined.detached_boxes(layout),
            max(options.n_sim or 0, _LEAST_DRAWS),
            options.seed,
            pathwise=False,
            rtol=rtol,
            single=single and isinstance(method, Auto),
            apart=not isinstance(method, GHK),
        ).call()
        self._products = guarded(bad, layout.restore(products).double())
        self._log_volume = guarded(self.bad, layout.restore(log_volume)[..., None].double())[..., 0]
        return self

    def _regression(self) -> Tensor:
        """In the columns of the bounded components, how all components move with them."""
        identity = torch.eye(self._point.shape[-1], dtype=torch.float64, device=self._point.device)
        return torch.where(self._bounded[..., :, None], identity, self._swept)

    def _offset(self) -> Tensor:
        """The mean less the anchor."""
        offset = self._stretch * self._products[..., 0, 1:]
        if not may_hold(~self._bounded):
            return offset
        return torch.where(self._bounded, offset, apply_matrix(self._swept, offset))

    def _covariance(self) -> Tensor:
        first, bounded = self._products[..., 0, 1:], self._bounded
        central = self._products[..., 1:, 1:] - outer(first, first)
        covariance = symmetric(central) * outer(self._stretch, self._stretch)
        if not may_hold(~bounded):
            return covariance
        regression = self._regression()[..., None, :, :]
        explained = apply_matrix(regression, apply_matrix(regression, covariance).mT)
        return symmetric(explained) + torch.where(outer(~bounded, ~bounded), self._swept, 0)

    def mean(self) -> Tensor:
        return with_nan(self._anchor + self._offset(), self.bad, axes=1, result_axes=1)

    def covariance(self) -> Tensor:
        return with_nan(self._covariance(), self.bad, axes=1, result_axes=2)

    def variances(self) -> Tensor:
        return self.covariance().diagonal(0, -2, -1)

    def cross_entropy(self, other: Expansion) -> Tensor:
        """Minus the mean of this log density, continued beyond its box, under the other.

        Measured from the anchor, it has none of the huge terms that cancel in a far tail.
        """
        swept, log_determinant = self._confined.swept(torch.ones_like(self._bounded))
        gap = (other._anchor - self._anchor) + other._offset()
        quadratic = (swept * (other._covariance() + outer(gap, gap))).sum((-2, -1))
        free_count = (~self._bounded).sum(-1, dtype=torch.float64)
        free = free_count * math.log(2 * math.pi) + (log_determinant - self._log_determinant)
        bounded = self._log_volume + (self._stretch.log() - self._slope * gap).sum(-1)
        value = with_nan(bounded + 0.5 * (free - quadratic), self.bad, axes=1, result_axes=0)
        return with_nan(value, other.bad, axes=1, result_axes=0)
