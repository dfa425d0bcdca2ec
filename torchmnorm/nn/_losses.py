"""The losses of labels that are levels of a latent normal vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._functions.call import PER_COMPONENT
from torchmnorm._inputs.arguments import (
    Reader,
    TensorLike,
    broadcast_batches,
    read_choice,
    read_integer,
)
from torchmnorm._inputs.checks import Checks, with_nan
from torchmnorm._methods import Method
from torchmnorm._models.normal import Model
from torchmnorm._structures import MatrixLike, read_matrix
from torchmnorm._structures.low_rank import MAX_LOW_RANK_DIMENSION
from torchmnorm.nn._base import ProbitLayer
from torchmnorm.nn._labels import label_limits
from torchmnorm.nn._likelihood import fused_loss, probit_loss
from torchmnorm.nn._prediction import conditional_levels, marginal_levels

_MAX_LEVELS = 2**16


class _Call(NamedTuple):
    """A call's arguments, read."""

    reader: Reader
    model: Model
    labels: Tensor | None
    # Row i runs from -inf through outcome i's thresholds, then stays at inf. None for 0/1 labels.
    edges: Tensor | None


class _ProbitLoss(ProbitLayer):
    """The negative log-probability that the latent vector falls between each level's thresholds."""

    def __init__(self, reduction: str, method: Method, validate: bool) -> None:
        super().__init__(method, validate)
        self.reduction = read_choice("reduction", reduction, ("mean", "sum", "none"))

    def _edges(self, reader: Reader, m: int) -> Tensor | None:
        return None

    def _read(self, latent_mean: TensorLike, sigma: MatrixLike, target: TensorLike | None) -> _Call:
        reader = Reader()
        matrix = read_matrix(reader, sigma, Checks(self.validate, "latent_mean"))
        m = matrix.size
        mean = reader.vector("latent_mean", latent_mean, m, PER_COMPONENT, scalar=False)
        shapes = {"latent_mean": mean.shape[:-1], "sigma": matrix.batch}
        labels = None
        if target is not None:
            labels = reader.fork().vector("target", target, m, PER_COMPONENT, scalar=False)
            labels = reader.settle(labels.detach())
            shapes["target"] = labels.shape[:-1]
        broadcast_batches(shapes)
        model = Model(reader.settle(mean), matrix.settled(reader))
        return _Call(reader, model, labels, self._edges(reader, m))

    def _loss(self, latent_mean: TensorLike, sigma: MatrixLike, target: TensorLike) -> Tensor:
        reader, model, labels, edges = self._read(latent_mean, sigma, target)
        if labels is None:
            raise TypeError("target must hold real numbers, and is None")
        loss = None
        if edges is None:
            loss = fused_loss(model, labels, self.method, self.reduction)
        if loss is None:
            loss = probit_loss(model, labels, edges, self.method, self.reduction)
        return reader.result(loss)

    def _predict(self, call: _Call, edges: Tensor, first_level: int) -> Tensor:
        """The probabilities `(..., m, levels)` of the levels that lie between these `edges`."""
        if call.labels is None:
            return marginal_levels(call.model, edges)
        lower, upper = label_limits(call.labels, call.edges, self.validate)
        found = conditional_levels(call.model, lower, upper, edges, self.method)
        labels = call.labels[..., None]
        levels = first_level + torch.arange(found.shape[-1], device=found.device)
        return torch.where(labels.isnan() | found.isnan(), found, labels == levels)


class MultivariateProbitLoss(_ProbitLoss):
    """The negative log-likelihood of correlated 0/1 labels: 1 where the latent normal is above 0.

    Args:
        reduction: ``"mean"`` or ``"sum"`` over the rows, or ``"none"``.
        method: How to compute probabilities, as for `pmnorm`.
        validate: Raise for a bad row, or a gradient that does not exist. If False, they give NaN.

    Example:
        >>> loss = tm.nn.MultivariateProbitLoss()
        >>> loss(torch.zeros(2, 2), torch.eye(2), torch.tensor([[1, 0], [1, math.nan]]))
        tensor(1.0397)
    """

    def __init__(
        self, reduction: str = "mean", *, method: Method = "auto", validate: bool = True
    ) -> None:
        super().__init__(reduction, method, validate)

    def forward(self, latent_mean: TensorLike, sigma: MatrixLike, target: TensorLike) -> Tensor:
        """Takes ``(..., m)``, ``(..., m, m)`` and labels ``(..., m)``, NaN where missing."""
        return self._loss(latent_mean, sigma, target)

    def predict_proba(
        self, latent_mean: TensorLike, sigma: MatrixLike, target: TensorLike | None = None
    ) -> Tensor:
        """Each label's probability of 1, ``(..., m)``, given those of `target` that are not NaN.

        A known label gives its own value.

        Example:
            >>> sigma = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
            >>> tm.nn.MultivariateProbitLoss().predict_proba([0, 0], sigma, [1, math.nan])
            tensor([1.0000, 0.6667])
        """
        call = self._read(latent_mean, sigma, target)
        zeros = call.model.matrix.new_zeros(call.model.size)
        edges = torch.stack([zeros, zeros + math.inf], -1)
        return call.reader.result(self._predict(call, edges, first_level=1)[..., 0])


class OrdinalProbitLoss(_ProbitLoss):
    """The negative log-likelihood of correlated ordered levels, with learnable thresholds.

    Every threshold is free, so the latent mean needs no intercept. They start where each level is
    equally likely. Give this module's parameters to the optimiser.

    Args:
        n_levels: The number of levels of each outcome, at least 2.
        reduction: ``"mean"`` or ``"sum"`` over the rows, or ``"none"``.
        method: How to compute probabilities, as for `pmnorm`.
        validate: Raise for a bad row, or a gradient that does not exist. If False, they give NaN.

    Example:
        >>> loss = tm.nn.OrdinalProbitLoss([3, 4])
        >>> loss(torch.zeros(2), torch.eye(2), torch.tensor([0, 2])).detach()  # log 12
        tensor(2.4849)
    """

    def __init__(
        self,
        n_levels: Sequence[int],
        reduction: str = "mean",
        *,
        method: Method = "auto",
        validate: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(reduction, method, validate)
        levels = n_levels.tolist() if hasattr(n_levels, "tolist") else n_levels
        if not isinstance(levels, (list, tuple, range)):
            raise TypeError(f"n_levels must have one entry per outcome, and is {n_levels!r}")
        if not 0 < len(levels) <= MAX_LOW_RANK_DIMENSION:
            raise ValueError(
                f"n_levels must have 1 to {MAX_LOW_RANK_DIMENSION} entries, and has {len(levels)}"
            )
        self.n_levels = tuple(read_integer("n_levels", n, 2, _MAX_LEVELS) for n in levels)
        m, gaps = len(levels), sum(n - 2 for n in self.n_levels)
        self.first_threshold = torch.nn.Parameter(torch.empty(m, device=device, dtype=dtype))
        self.log_gaps = torch.nn.Parameter(torch.empty(gaps, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Make each level equally likely."""
        cuts = {
            n: torch.special.ndtri(torch.arange(1, n, dtype=torch.float64, device="cpu") / n)
            for n in set(self.n_levels)
        }
        log_gaps = {n: cut.diff().log() for n, cut in cuts.items()}
        first = torch.stack([cuts[n][0] for n in self.n_levels])
        gaps = torch.cat([log_gaps[n] for n in self.n_levels])
        # Rounded here, since the parameters' device may have no float64.
        with torch.no_grad():
            self.first_threshold.copy_(first.to(self.first_threshold.dtype))
            self.log_gaps.copy_(gaps.to(self.log_gaps.dtype))

    def _padded_thresholds(self, first: Tensor, log_gaps: Tensor) -> Tensor:
        """Row i holds outcome i's thresholds, then inf."""
        m, width = len(self.n_levels), max(self.n_levels) - 2
        gaps = log_gaps.exp()
        if min(self.n_levels) - 2 < width:
            counts = torch.tensor(self.n_levels, device=gaps.device)[:, None] - 2
            place = torch.arange(width, device=gaps.device)
            starts = counts.cumsum(0) - counts
            present = place < counts
            gaps = torch.where(present, gaps[torch.where(present, starts + place, 0)], math.inf)
        return torch.cat([first[:, None], gaps.reshape(m, width)], 1).cumsum(1)

    @property
    def thresholds(self) -> list[Tensor]:
        """For each outcome, its ``n - 1`` increasing thresholds."""
        rows = self._padded_thresholds(self.first_threshold, self.log_gaps).unbind()
        return [row[: n - 1] for row, n in zip(rows, self.n_levels, strict=True)]

    def _edges(self, reader: Reader, m: int) -> Tensor:
        if len(self.n_levels) != m:
            raise ValueError(
                f"n_levels has {len(self.n_levels)} entries, but sigma has {m} components"
            )
        # In float64, a gap far below its threshold still parts the two.
        first, log_gaps = (
            reader.settle(Reader().tensor("thresholds", parameter).double())
            for parameter in (self.first_threshold, self.log_gaps)
        )
        infinite = first.new_full((m, 1), math.inf)
        return torch.cat([-infinite, self._padded_thresholds(first, log_gaps), infinite], 1)

    def forward(self, latent_mean: TensorLike, sigma: MatrixLike, target: TensorLike) -> Tensor:
        """Takes ``(..., m)``, ``(..., m, m)`` and levels ``(..., m)``, NaN where missing."""
        return self._loss(latent_mean, sigma, target)

    def predict_proba(
        self, latent_mean: TensorLike, sigma: MatrixLike, target: TensorLike | None = None
    ) -> Tensor:
        """The probability of each level, given the levels of `target` that are not NaN.

        The shape is ``(..., m, max(n_levels))``, with 0 past an outcome's last level. A known
        outcome has 1 at its own level.

        Example:
            >>> loss = tm.nn.OrdinalProbitLoss([2, 4])
            >>> loss.predict_proba(torch.zeros(2), torch.eye(2), [1, math.nan]).detach()
            tensor([[0.0000, 1.0000, 0.0000, 0.0000],
                    [0.2500, 0.2500, 0.2500, 0.2500]])
        """
        call = self._read(latent_mean, sigma, target)
        assert call.edges is not None
        found, bad = call.model.checks.finite_part(self._predict(call, call.edges, first_level=0))
        # Estimates of an outcome's levels need not add up to 1 by themselves.
        total = found.sum(-1, keepdim=True)
        found = found / torch.where(total > 0, total, 1)
        return call.reader.result(with_nan(found, bad, axes=2, result_axes=2))

    def extra_repr(self) -> str:
        return f"n_levels={self.n_levels}"
