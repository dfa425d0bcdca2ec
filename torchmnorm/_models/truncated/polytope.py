"""A normal model confined to lower <= A X <= upper.

Independent rows of A extend to an invertible M, and M X is confined to a box, whose model gives
every member. With dependent rows, draws give the moments, and log P gives their derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmnorm._inputs.arguments import Reader, broadcast_batches
from torchmnorm._inputs.linear import without_idle_limits
from torchmnorm._methods import EP, BoxMethod
from torchmnorm._models.base import Model
from torchmnorm._models.normal import Normal
from torchmnorm._models.truncated.model import Truncated
from torchmnorm._models.truncated.whitened import Whitened
from torchmnorm._numerics.masks import finite_part, guarded, may_hold, nan_entries, with_nan
from torchmnorm._ops.linalg.low_rank import product
from torchmnorm._ops.linalg.products import apply_matrix
from torchmnorm._runtime.operator import needs_backward
from torchmnorm._runtime.private import is_watched
from torchmnorm._runtime.report import warn_caller
from torchmnorm._runtime.rows import DOUBLE_BITS, outer, symmetric
from torchmnorm._runtime.transforms import grad
from torchmnorm._structures import BoxRequest
from torchmnorm._structures.dense import Dense

# Rows nearer than this to being dependent would leave M sigma M' under half its digits.
_LEAST_ANGLE = 1e-4
_EMPTY = "the polytope lower <= linear @ x <= upper is empty in row {row}, or has no interior"
# A covariance's gradient is a third derivative of the simulated log P. Its errors were up to 6% at
# 6 components, and 26% at 20.
_MOST_FOR_THIRD_ORDER = 10
_NOISY = (
    "with dependent rows in linear and this many components, the gradient of a variance or a "
    "covariance may be off by 10% or more. Drop the redundant rows, or average over rsample"
)


def _joined(first: Tensor, second: Tensor, axes: int) -> Tensor:
    batch = broadcast_batches({"the support": first.shape[:-axes], "box": second.shape[:-axes]})
    return torch.cat([x.double().expand(*batch, *x.shape[-axes:]) for x in (first, second)], -axes)


class InBox(Truncated):
    """The members of a box that see it as a polytope."""

    def transformed(self, linear: Tensor) -> Model:
        identity = torch.eye(self.size, dtype=torch.float64, device=linear.device)
        return InPolytope(self.normal, self.lower, self.upper, identity, self.method, linear)

    def chain(
        self, reader: Reader, shape: Sequence[int], batch: Sequence[int], warmup: int, thin: int
    ) -> Tensor:
        whitened = Whitened(self.normal, self.lower, self.upper, None)
        draws = whitened.draws(shape, batch, warmup, thin, self.confined().detached_mode())
        return draws.clamp(self.lower.detach(), self.upper.detach())


class _Image(NamedTuple):
    """M X in its box, and the inverse of M."""

    model: Truncated
    inverse: Tensor


class InPolytope(Model):
    """`box` is that of `asked` times X, or if that is None of X itself."""

    def __init__(
        self,
        normal: Normal,
        lower: Tensor,
        upper: Tensor,
        linear: Tensor,
        method: BoxMethod,
        asked: Tensor | None = None,
    ) -> None:
        self.normal = normal
        self.matrix = normal.matrix
        self.lower = lower
        self.upper = upper
        self.linear = linear
        self.method = method
        self.asked = asked

    @property
    def batch(self) -> tuple[int, ...]:
        shapes = {"lower": self.lower.shape[:-1], "upper": self.upper.shape[:-1]}
        shapes["linear"] = self.linear.shape[:-2]
        return broadcast_batches({"loc and the matrix": self.normal.batch, **shapes})

    def _limits(self) -> tuple[Tensor, Tensor]:
        return without_idle_limits(self.linear, self.lower, self.upper)

    def _log_mass(self, request: BoxRequest | None = None, normal: Normal | None = None) -> Tensor:
        image = (normal or self.normal).transformed(self.linear)
        log_mass = image.box(*self._limits(), request or BoxRequest(self.method))[0]
        self.checks.require(log_mass > -math.inf, _EMPTY)
        return guarded(log_mass == -math.inf, log_mass, math.nan)

    def check(self) -> None:
        self.normal.check_loc()
        self.matrix.check_regular("cannot be truncated")
        self._log_mass(BoxRequest(EP(), warn=False))

    def density(
        self, x: Tensor, *, log: bool, name: str = "x", dtype: torch.dtype | None = None
    ) -> Tensor:
        inside = self.normal.density(x, log=True, name=name) - self._log_mass()
        image = apply_matrix(self.linear.detach().double(), x.detach().double())
        outside = ((image < self.lower) | (image > self.upper)).any(-1)
        value = torch.where(outside & ~inside.isnan(), -math.inf, inside)
        return value if log else value.exp()

    def transformed(self, linear: Tensor) -> Model:
        return InPolytope(self.normal, self.lower, self.upper, self.linear, self.method, linear)

    def box(
        self, lower: Tensor | None, upper: Tensor | None, request: BoxRequest
    ) -> tuple[Tensor, Any]:
        if request.complement:
            raise NotImplementedError("a truncated distribution has no complement with linear")
        identity = torch.eye(self.size, dtype=torch.float64, device=self.linear.device)
        asked, (low, high) = identity if self.asked is None else self.asked, self._limits()
        free = self.matrix.new_zeros(asked.shape[-2]) + math.inf
        low = _joined(low, -free if lower is None else lower, 1)
        high = _joined(high, free if upper is None else upper, 1)
        both = self.normal.transformed(_joined(self.linear, asked, 2))
        log_p = both.box(low, high, BoxRequest(self.method, name=request.name))[0]
        log_share = (log_p - self._log_mass()).clamp(max=0)
        return log_share if request.log else log_share.exp(), None

    def _image(self) -> _Image | None:
        """None unless every row of the batch has independent constraints."""
        (c, m), linear = self.linear.shape[-2:], self.linear.double()
        if c > m or linear.is_meta:
            return None
        lengths = linear.detach().norm(dim=-1, keepdim=True)
        _, angles, axes = torch.linalg.svd((linear.detach() / lengths).nan_to_num(0, 0, 0))
        if not bool((angles > _LEAST_ANGLE).all()):
            return None
        full = torch.cat([linear, axes[..., c:, :]], -2)
        sigma, bad = finite_part(self.matrix.dense().matrices.double(), self.checks)
        sigma = with_nan(
            symmetric(product(product(full, sigma), full.mT)), bad, axes=2, result_axes=2
        )
        loc = self.normal.image_of(self.normal.full_loc(), full)
        limits = (
            pad(self.lower, (0, m - c), value=-math.inf),
            pad(self.upper, (0, m - c), value=math.inf),
        )
        normal = Normal(loc, Dense(sigma, DOUBLE_BITS, self.checks))
        return _Image(Truncated(normal, *limits, self.method), torch.linalg.inv(full))

    def _back(self, image: _Image, y: Tensor) -> Tensor:
        y, bad = finite_part(y, self.checks)
        return with_nan(apply_matrix(image.inverse, y), bad, axes=1, result_axes=1)

    def _whitened(self) -> Whitened:
        return Whitened(self.normal, self.lower, self.upper, self.linear)

    def _is_differentiated(self) -> bool:
        tensors = [self.normal.full_loc(), self.lower, self.upper, self.linear]
        return is_watched() or needs_backward([*tensors, *self.matrix.tensors().values()])

    def _kept_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Draws that rounding to `dtype` could put outside move that far towards the centre."""
        linear, point = self.linear.detach().double(), x.detach()
        lower, upper = (limit.detach() for limit in self._limits())

        def slack(point: Tensor) -> Tensor:
            image = apply_matrix(linear, point)
            return torch.stack([image - lower, upper - image])

        margin = 4 * torch.finfo(dtype).eps * apply_matrix(linear.abs(), point.abs())
        own = slack(point)
        if not may_hold(own < margin):
            return x
        centre = self._whitened().centre()
        room = slack(centre[(None,) * (x.ndim - centre.ndim)])
        goal = torch.minimum(margin, room / 2)
        share = torch.where((own < goal) & (room > 0), (goal - own) / (room - own), 0)
        return x + share.amax((0, -1))[..., None] * (centre - point)

    def draw(
        self,
        reader: Reader,
        shape: Sequence[int],
        batch: Sequence[int],
        generator: torch.Generator | None = None,
    ) -> Tensor:
        image = self._image()
        if image is not None:
            x = self._back(image, image.model.draw(reader, shape, batch))
        elif needs_backward([self.linear]):
            raise NotImplementedError(
                "rsample has a gradient for linear only if its rows are independent. Detach it, "
                "drop the redundant rows, or weigh the log_prob of sample()"
            )
        else:
            x = self._whitened().differentiable_draws(shape, batch)
        return self._kept_inside(x, reader.dtype)

    def detached_draw(self, reader: Reader, shape: Sequence[int], batch: Sequence[int]) -> Tensor:
        image = self._image()
        if image is None:
            return self._kept_inside(self._whitened().draws(shape, batch), reader.dtype)
        x = self._back(image, image.model.detached_draw(reader, shape, batch)).detach()
        return self._kept_inside(x, reader.dtype)

    def chain(
        self, reader: Reader, shape: Sequence[int], batch: Sequence[int], warmup: int, thin: int
    ) -> Tensor:
        return self._kept_inside(self._whitened().draws(shape, batch, warmup, thin), reader.dtype)

    def mode(self) -> Tensor:
        image = self._image()
        if image is None:
            raise NotImplementedError(
                "mode is available only if the rows of linear are independent"
            )
        return self._back(image, image.model.mode())

    def _moments(self) -> tuple[Tensor, Tensor]:
        """With g and G the gradients of log P in loc and sigma, the mean is loc + sigma g, and the
        covariance sigma + sigma (2 G - g g') sigma. Those formulas supply the derivatives."""
        mean, covariance = self._whitened().moments()
        self.checks.require(~mean.isnan().any(-1), _EMPTY)
        covariance = symmetric(covariance)
        if not self._is_differentiated():
            return mean, covariance
        dense, batch, bad = self.matrix.dense(), self.batch, nan_entries(mean, self.checks)
        loc = self.normal.full_loc().expand(*batch, -1)
        sigma = symmetric(dense.matrices.double()).expand(*batch, -1, -1)

        def log_mass(loc: Tensor, sigma: Tensor) -> Tensor:
            return self._log_mass(None, Normal(loc, Dense(sigma, dense.bits, self.checks))).sum()

        d_loc, d_sigma = grad(log_mass, (0, 1))(loc, sigma)
        worse = None if bad is None else bad[..., None]
        sigma, shift = (
            guarded(worse, sigma),
            apply_matrix(guarded(worse, sigma), guarded(bad, d_loc)),
        )
        first = loc + shift
        second = (
            sigma
            + 2 * product(product(sigma, guarded(worse, d_sigma)), sigma)
            - outer(shift, shift)
        )
        return mean + (first - first.detach()), covariance + symmetric(second - second.detach())

    def mean(self) -> Tensor:
        image = self._image()
        return self._moments()[0] if image is None else self._back(image, image.model.mean())

    def covariance(self) -> Tensor:
        image = self._image()
        if image is None:
            covariance = self._moments()[1]
            if self.size > _MOST_FOR_THIRD_ORDER and covariance.requires_grad and not is_watched():
                covariance.register_hook(lambda _: warn_caller(_NOISY))
            return covariance
        own, bad = finite_part(image.model.covariance(), self.checks)
        found = symmetric(product(product(image.inverse, own), image.inverse.mT))
        return with_nan(found, bad, axes=2, result_axes=2)

    def entropy(self) -> Tensor:
        image = self._image()
        if image is not None:
            return image.model.entropy() + torch.linalg.slogdet(image.inverse)[1]
        mean, covariance = self._moments()
        shift = mean - self.normal.full_loc()
        second = covariance + outer(shift, shift)
        distance = (self.matrix.precision() * second).sum((-2, -1))
        return self.normal.entropy() + self._log_mass() + 0.5 * (distance - self.size)
