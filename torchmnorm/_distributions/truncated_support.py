"""Polytopes; and intervals with finite or infinite limits, with a bijection from the line."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid

from torchmnorm._ops.linalg.products import apply_matrix
from torchmnorm._runtime.stored import stored_by_name


@stored_by_name
class AnyInterval(constraints.interval):
    """torch's own maps the line to an interval by a sigmoid, which needs both limits finite."""

    def __repr__(self) -> str:
        return f"AnyInterval(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"


@stored_by_name
class Polytope(constraints.Constraint):
    """The x with lower <= linear @ x <= upper."""

    event_dim = 1

    def __init__(self, lower: Tensor, upper: Tensor, linear: Tensor) -> None:
        self.lower = lower
        self.upper = upper
        self.linear = linear

    def check(self, value: Tensor) -> Tensor:
        image = apply_matrix(self.linear.double(), value.detach().cpu().double())
        return ((self.lower <= image) & (image <= self.upper)).all(-1).to(value.device)

    def __repr__(self) -> str:
        return f"Polytope(constraints={self.linear.shape[-2]})"


@stored_by_name
class IntervalTransform(Transform):
    """Entry by entry, and increasing: a scaled sigmoid between two limits, lower + exp(x) or
    upper - exp(-x) beside one, and x itself where there is none."""

    domain = constraints.real
    bijective = True
    sign = 1

    def __init__(self, interval: AnyInterval, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain = self.interval = interval
        self.has_lower = interval.lower_bound.isfinite()
        self.has_upper = interval.upper_bound.isfinite()
        self.has_both = self.has_lower & self.has_upper

    def with_cache(self, cache_size: int = 1) -> IntervalTransform:
        return IntervalTransform(self.interval, cache_size)

    def _finite_limits(self) -> tuple[Tensor, Tensor, Tensor]:
        """The limits and half the width, with harmless numbers in place of infinite ones."""
        lower = torch.where(self.has_lower, self.interval.lower_bound, 0)
        upper = torch.where(self.has_upper, self.interval.upper_bound, 0)
        return lower, upper, torch.where(self.has_both, 0.5 * upper - 0.5 * lower, 1)

    def _log_gap(self, x: Tensor) -> Tensor:
        """The log of the distance from an only limit; 0 elsewhere."""
        return torch.where(self.has_lower == self.has_upper, 0, torch.where(self.has_lower, x, -x))

    def _call(self, x: Tensor) -> Tensor:
        lower, upper, half_width = self._finite_limits()
        # Measuring from the nearer limit keeps the digits beside it, and the result inside.
        from_lower = self.has_lower & ~(self.has_upper & (x > 0))
        between = half_width * (2 * torch.where(from_lower, x, -x).sigmoid())
        gap = torch.where(self.has_both, between, self._log_gap(x).exp())
        return torch.where(from_lower, lower + gap, torch.where(self.has_upper, upper - gap, x))

    def _inverse(self, y: Tensor) -> Tensor:
        lower, upper, _ = self._finite_limits()
        tiny = torch.finfo(y.dtype).tiny
        above = torch.where(self.has_lower, y - lower, 1).clamp(min=tiny)
        below = torch.where(self.has_upper, upper - y, 1).clamp(min=tiny)
        return torch.where(self.has_lower | self.has_upper, above.log() - below.log(), y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        between = (2 * self._finite_limits()[2]).log() + logsigmoid(x) + logsigmoid(-x)
        return torch.where(self.has_both, between, self._log_gap(x))

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.broadcast_shapes(shape, self.has_both.shape)

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return self.forward_shape(shape)


biject_to.register(AnyInterval, IntervalTransform)
transform_to.register(AnyInterval, IntervalTransform)
