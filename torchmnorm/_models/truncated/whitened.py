"""A box or a polytope in terms of the standard normal z, where X = loc + L z for a fixed L."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._inputs.layout import Layout
from torchmnorm._models.normal import Normal
from torchmnorm._models.truncated.confined import BoxFields
from torchmnorm._numerics.masks import finite_part, with_nan
from torchmnorm._ops.linalg.low_rank import product
from torchmnorm._ops.linalg.products import apply_matrix
from torchmnorm._ops.truncated.polytope import (
    PolytopeDraws,
    PolytopeMoments,
    PolytopeReparameterize,
)
from torchmnorm._runtime.checks import warn_of_rows
from torchmnorm._runtime.rows import TRUSTED

# A path halves what is left of a bad start's energy, so these leave none of it.
WARMUP = 50
# 1 less the autocorrelation, below which 40 draws are worth less than one.
_LEAST_MIXING = 0.05
_SLOW = (
    "the Markov chain mixes slowly in row {row}, so %s. The region is far thinner than the normal "
    "in some direction: %s"
)
_SLOW_DRAWS = _SLOW % ("its draws may not be typical", "raise warmup and thin")
_SLOW_MOMENTS = _SLOW % ("the moments may be far off", "average a long run of sample_chain")
# The worst of more entries needs more draws: with the first number it was 0.03 at 50 components.
_MOMENT_DRAWS, _FEW_COMPONENTS = 2**15, 24


class Whitened:
    """A `linear` of None is the identity."""

    def __init__(self, normal: Normal, lower: Tensor, upper: Tensor, linear: Tensor | None) -> None:
        normal.check_loc()
        self.normal, self.limits, self.checks = normal, (lower, upper), normal.checks
        self.loc = normal.full_loc().detach()
        self.root = normal.matrix.cholesky("truncated distribution").detach()
        self.rows, mean = self.root, self.loc
        if linear is not None:
            linear = linear.detach().double()
            self.rows, mean = product(linear, self.root), apply_matrix(linear, self.loc)
        self.vectors = lower.detach(), upper.detach(), mean

    def _boxes(self, batch: Sequence[int] = ()) -> tuple[Layout, BoxFields]:
        layout = Layout(self.rows, *self.vectors, batch=batch)
        lower, upper, mean = layout.vectors
        boxes = lower.expand(layout.n, -1), upper, mean, layout.matrices, layout.index
        return layout, (*boxes, TRUSTED, self.checks.validate, self.checks.names("upper"))

    def _point(self, z: Tensor) -> Tensor:
        z, bad = finite_part(z, self.checks)
        point = self.loc + apply_matrix(finite_part(self.root, self.checks)[0], z)
        return with_nan(point, bad, axes=1, result_axes=1)

    def draws(
        self,
        shape: Sequence[int],
        batch: Sequence[int],
        warmup: int = 0,
        thin: int = 0,
        start: Tensor | None = None,
    ) -> Tensor:
        """Exact ones if `thin` is 0."""
        layout, boxes = self._boxes(batch)
        seeds = torch.randint(2**62, (layout.n,), device=layout.matrices.device)
        if start is not None:
            start = torch.linalg.solve_triangular(
                self.root, (start - self.loc)[..., None], upper=False
            )
            start = layout.rows(start[..., 0], every=True)
        z, _, mixing = PolytopeDraws(*boxes, seeds, start, math.prod(shape), warmup, thin).call()
        warn_of_rows(mixing < _LEAST_MIXING, _SLOW_DRAWS)
        return self._point(z.transpose(0, 1).reshape(*shape, *batch, z.shape[-1]))

    def differentiable_draws(self, shape: Sequence[int], batch: Sequence[int]) -> Tensor:
        """The exact `draws`, with gradients for all but `linear`."""
        (layout, boxes), m = self._boxes(batch), self.normal.size
        seeds = torch.randint(2**62, (layout.n,), device=layout.matrices.device)
        z = PolytopeDraws(*boxes, seeds, None, math.prod(shape), 0, 0).call()[0]
        identity = torch.eye(m, dtype=torch.float64, device=z.device)
        inverse = torch.linalg.solve_triangular(self.root, identity, upper=False).nan_to_num(0)
        shift = layout.rows(apply_matrix(inverse, self.normal.full_loc()), every=True)
        spread = product(product(inverse, self.normal.matrix.dense().matrices.double()), inverse.mT)
        spread = spread.expand(*batch, m, m).reshape(-1, m, m)
        lower, upper = (layout.rows(limit.double(), every=True) for limit in self.limits)
        (z,) = PolytopeReparameterize(lower, upper, *boxes[2:], seeds, z, shift, spread).call()
        return self._point(z.transpose(0, 1).reshape(*shape, *batch, m))

    def centre(self) -> Tensor:
        """A point well inside."""
        layout, boxes = self._boxes()
        seeds = layout.matrices.new_zeros(layout.n, dtype=torch.int64)
        return self._point(layout.restore(PolytopeDraws(*boxes, seeds, None, 0, 0, 0).call()[1]))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance, which are NaN in a bad row."""
        layout, boxes = self._boxes()
        draws = _MOMENT_DRAWS * (1 if self.normal.size <= _FEW_COMPONENTS else 2)
        mean, covariance, mixing = PolytopeMoments(*boxes, draws, WARMUP).call()
        warn_of_rows(mixing < _LEAST_MIXING, _SLOW_MOMENTS)
        covariance = product(product(self.root, layout.restore(covariance)), self.root.mT)
        return self._point(layout.restore(mean)), covariance
