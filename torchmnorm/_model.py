"""The one path from arguments to kernels, shared by the functions and the distributions.

Data goes one way: marginals to normal scores, then conditioning, then one kernel.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm import _ops
from torchmnorm._copula import Margin, Marginals
from torchmnorm._layout import Layout, apply_matrix, block, columns, spread
from torchmnorm._methods import Method, box_options
from torchmnorm._plumbing.rows import TRUSTED


def _stack(tensors: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*tensors), -1)


class Model(NamedTuple):
    """A normal vector, some of whose components are the scores of other marginals."""

    mean: Tensor | None
    sigma: Tensor
    bits: int  # of the mantissa that sigma came in, or TRUSTED
    validate: bool
    margins: tuple[Margin | None, ...] = ()  # empty if all are normal
    names: str = "mean sigma"  # what the caller knows the two as

    @property
    def size(self) -> int:
        return self.sigma.shape[-1]

    def require(self, holds: Tensor, message: str) -> None:
        if self.validate:
            _ops.require(holds, message)

    def full_mean(self) -> Tensor:
        if self.mean is None:
            return self.sigma.new_zeros(self.size, dtype=torch.float64)
        return self.mean.double()

    def check_mean(self) -> None:
        if self.mean is not None:
            name = self.names.split()[0]
            self.require(self.mean.isfinite().all(-1), name + " is NaN or infinite in row {row}")

    def check(self) -> None:
        """Raises now for what a kernel would find wrong with the mean or sigma."""
        if self.validate:
            self.check_mean()
            _ops.require_covariance(self.sigma.detach(), self.bits, f"x {self.names}")

    def with_marginals(self, marginals: Marginals) -> Model:
        """Component i keeps its mean and variance, and its score has mean 0 and variance 1."""
        if not marginals:
            return self
        self.check_mean()
        sigma, mean = self.sigma.double(), self.full_mean()
        margins: list[Margin | None] = []
        for i, entry in enumerate(marginals):
            if entry is None:
                margins.append(None)
                continue
            marginal, params = entry
            valid = marginal.is_valid(params)
            self.require(valid, f"marginal[{i}] is invalid in row {{row}}: {marginal.requirement}")
            # A bad row turns NaN through its location, and so does a bad mean.
            loc = torch.where(valid & mean[..., i].isfinite(), mean[..., i], math.nan)
            variance = sigma[..., i, i]
            sd = torch.where(variance > 0, variance, 1).sqrt()
            margins.append(Margin(marginal, params, loc, sd, variance == 0))
        scales = _stack([sigma.new_ones(()) if g is None else g.sd for g in margins])
        centres = [mean[..., i] if g is None else 0 * g.loc.detach() for i, g in enumerate(margins)]
        scaled = sigma / (scales[..., :, None] * scales[..., None, :])
        return self._replace(mean=_stack(centres), sigma=scaled, margins=tuple(margins))

    def _margins_of(self, indices: Sequence[int]) -> tuple[Margin | None, ...]:
        margins = tuple(self.margins[i] for i in indices) if self.margins else ()
        return margins if any(g is not None for g in margins) else ()

    def marginalize(self, keep: Sequence[int]) -> Model:
        mean = None if self.mean is None else columns(self.mean, keep)
        sigma = block(self.sigma, keep, keep)
        return self._replace(mean=mean, sigma=sigma, margins=self._margins_of(keep))

    def scores(self, x: Tensor) -> Tensor:
        if not self.margins:
            return x
        pairs = zip(self.margins, x.double().unbind(-1), strict=True)
        return _stack([value if g is None else g.score(value) for g, value in pairs])

    def log_jacobians(self, x: Tensor, z: Tensor) -> Tensor:
        triples = zip(self.margins, x.double().unbind(-1), z.unbind(-1), strict=True)
        return _stack(
            [z.new_zeros(()) if g is None else g.log_jacobian(v, s) for g, v, s in triples]
        )

    def others(self, given: Sequence[int]) -> list[int]:
        rest = [i for i in range(self.size) if i not in given]
        if not rest:
            raise ValueError(f"given_ind holds all {self.size} components, and must leave one")
        return rest

    def condition(self, given: Sequence[int], values: Tensor) -> Model:
        """Equations 7 and 8 of the paper, on the scores."""
        rest = self.others(given)
        self.check_mean()
        self.require(values.isfinite().all(-1), "given_x is NaN or infinite in row {row}")
        layout = Layout(self.sigma)
        mask = torch.tensor([i in given for i in range(self.size)], device=layout.matrices.device)
        mask = mask.expand(layout.n, self.size)
        swept = _ops.sweep(layout.matrices, mask, self.bits, self.validate, f"x {self.names}")[0]
        swept = layout.restore(swept)
        deviation = self._replace(margins=self._margins_of(given)).scores(values).double()
        batch = Layout(self.sigma, deviation, self.mean).batch
        deviation = spread(deviation, batch)
        if self.mean is not None:
            deviation = deviation - spread(columns(self.mean, given), batch)
        mean = apply_matrix(block(swept, rest, given), deviation)
        if self.mean is not None:
            mean = mean + spread(columns(self.mean, rest), batch)
        sigma, margins = block(swept, rest, rest), self._margins_of(rest)
        return self._replace(mean=mean, sigma=sigma, bits=TRUSTED, margins=margins)

    def density(self, x: Tensor, log: bool, name: str = "x", is_factor: bool = False) -> Tensor:
        """With `is_factor`, sigma holds Cholesky factors."""
        z = self.scores(x)
        layout = Layout(self.sigma, z, self.mean)
        rows = (layout.rows(z), layout.optional(self.mean), layout.matrices, layout.index)
        options = (is_factor, self.bits, log or bool(self.margins), self.validate)
        value = layout.restore(_ops.density(*rows, *options, f"{name} {self.names}"))
        if not self.margins:
            return value
        value = value + self.log_jacobians(x, z).sum(-1)
        return value if log else value.exp()

    def score_box(self, lower: Any, upper: Any) -> tuple[Any, Any, Tensor | None]:
        """The limits and the mean on the scale of the scores."""
        if not self.margins or lower is None or upper is None:
            limits = [None if limit is None else self.scores(limit) for limit in (lower, upper)]
            return limits[0], limits[1], self.mean
        message = "lower is above upper in row {row}; are the two swapped?"
        self.require(~(lower > upper).any(-1), message)
        lower = torch.where(lower > upper, math.nan, lower.double())
        parts = []
        for i, g in enumerate(self.margins):
            low, high, centre = lower[..., i], upper[..., i].double(), self.full_mean()[..., i]
            low, high, origin = (low, high, None) if g is None else g.interval(low, high)
            parts.append((low, high, centre if origin is None else centre - origin))
        low, high, mean = (_stack([part[k] for part in parts]) for k in range(3))
        return low, high, mean

    def box(
        self,
        lower: Tensor | None,
        upper: Tensor | None,
        method: Method,
        log: bool,
        error: bool = False,
        precise: bool = False,
        name: str = "upper",
    ) -> tuple[Tensor, Any]:
        """The probability, and its error bound if that is asked for."""
        options = box_options(method, self.size, self.bits, log, self.validate, error, precise)
        lower, upper, mean = self.score_box(lower, upper)
        layout = Layout(self.sigma, lower, upper, mean)
        rows = (layout.optional(lower), layout.optional(upper), layout.optional(mean))
        names = f"{name} {self.names}"
        value, bound = _ops.box(*rows, layout.matrices, layout.index, *options, names)
        return layout.restore(value), layout.restore(bound).detach() if error else None

    def root(self) -> tuple[Tensor, Tensor]:
        """A square root of sigma; and 1 where sigma is singular, 0 where not, NaN if invalid."""
        layout = Layout(self.sigma)
        root, singular = _ops.square_root(
            layout.matrices, self.bits, self.validate, f"x {self.names}"
        )
        return layout.restore(root), layout.restore(singular)

    def sample(self, noise: Tensor, root: Tensor | None = None) -> Tensor:
        self.check_mean()
        z = apply_matrix(self.root()[0] if root is None else root, noise) + self.full_mean()
        if not self.margins:
            return z
        pairs = zip(self.margins, z.unbind(-1), strict=True)
        return _stack([score if g is None else g.value(score) for g, score in pairs])
