"""Layers and losses for models with correlated normal noise.

The names and meanings of the parameters here are a stored format, as the docstrings give them. The
classes stand in this file since pickles name a class by its module. Their mathematics is in
`_models/`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, TensorLike, read_choice, read_flag, read_integer
from torchmnorm._methods import Method, read_method
from torchmnorm._models.labels import read_edges
from torchmnorm._models.multinomial import log_choice_probabilities
from torchmnorm._models.probit import Probit, padded_thresholds
from torchmnorm._ops.linalg.learnable import learnable_factors, learnable_matrix
from torchmnorm._runtime.limits import MAX_DIMENSION, MAX_STRUCTURED_DIMENSION
from torchmnorm._runtime.private import state_metadata
from torchmnorm._structures import MatrixLike
from torchmnorm._structures.low_rank import LowRank
from torchmnorm.nn._base import Layer

__all__ = [
    "Correlation",
    "Covariance",
    "LowRankCorrelation",
    "LowRankCovariance",
    "MultinomialProbit",
    "MultivariateProbitLoss",
    "OrdinalProbitLoss",
]

Device = torch.device | str | None

_MAX_LEVELS = 2**16
# The typical length of a row of new loadings. By hand: the correlations start within a few
# hundredths of 0, where the gradient, which is proportional to the loadings, would vanish.
_FIRST_LENGTH = 0.2


class Correlation(Layer):
    """A learnable correlation matrix ``(m, m)``, which starts as the identity.

    Attributes:
        below_diagonal: Fills a unit lower triangle row by row. With each row scaled to length 1,
            that is the Cholesky factor. The correlations then shrink by a few times sqrt(m) units
            of rounding, which keeps the matrix definite in its own dtype.

    Example:
        >>> tm.nn.Correlation(2)().detach()
        tensor([[1., 0.],
                [0., 1.]])
    """

    def __init__(self, m: int, *, device: Device = None, dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.m = m = read_integer("m", m, 1, MAX_DIMENSION)
        size = m * (m - 1) // 2
        self.below_diagonal = torch.nn.Parameter(torch.zeros(size, device=device, dtype=dtype))

    def reset_parameters(self) -> None:
        """Go back to the identity."""
        for parameter in self.parameters():
            torch.nn.init.zeros_(parameter)

    def forward(self) -> Tensor:
        """The matrix."""
        return learnable_matrix(self.below_diagonal, None, self.m)

    def extra_repr(self) -> str:
        return f"m={self.m}"


class Covariance(Correlation):
    """A learnable covariance matrix ``(m, m)``, which starts as the identity.

    Attributes:
        below_diagonal: As in `Correlation`.
        log_sd: The log of each standard deviation.

    Example:
        >>> tm.dmnorm(torch.zeros(3), None, tm.nn.Covariance(3)(), log=True).detach()
        tensor(-2.7568)
    """

    def __init__(self, m: int, *, device: Device = None, dtype: torch.dtype | None = None) -> None:
        super().__init__(m, device=device, dtype=dtype)
        self.log_sd = torch.nn.Parameter(torch.zeros(self.m, device=device, dtype=dtype))

    def forward(self) -> Tensor:
        """The matrix."""
        return learnable_matrix(self.below_diagonal, self.log_sd, self.m)


class LowRankCorrelation(torch.nn.Module):
    """A learnable correlation matrix of low rank plus diagonal, which starts near the identity.

    Component i is ``loadings[i] @ z + e[i]`` for standard normal z and e, scaled to variance 1.
    The first loadings are small and random, since their gradient is 0 where all of them are.

    Args:
        m: The number of components.
        rank: The number of factors.

    Attributes:
        loadings: ``(m, rank)``. With w a row, ``cov_diag`` is ``1 / (1 + w @ w)``, and
            ``cov_factor`` is w times its square root. A row is shortened if ``cov_diag`` would be
            lost in rounding.

    Example:
        >>> matrix = tm.nn.LowRankCorrelation(100, 4)()
        >>> matrix.cov_factor.shape, matrix.cov_diag.shape
        (torch.Size([100, 4]), torch.Size([100]))
    """

    def __init__(
        self, m: int, rank: int, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.m = read_integer("m", m, 1, MAX_STRUCTURED_DIMENSION)
        self.rank = read_integer("rank", rank, 1, MAX_DIMENSION)
        loadings = torch.empty(self.m, self.rank, device=device, dtype=dtype)
        self.loadings = torch.nn.Parameter(loadings)
        LowRankCorrelation.reset_parameters(self)

    def reset_parameters(self) -> None:
        """Draw new small loadings."""
        torch.nn.init.normal_(self.loadings, std=_FIRST_LENGTH / math.sqrt(self.rank))

    def forward(self) -> LowRank:
        """The matrix."""
        return LowRank(*learnable_factors(self.loadings, None))

    def extra_repr(self) -> str:
        return f"m={self.m}, rank={self.rank}"


class LowRankCovariance(LowRankCorrelation):
    """A learnable covariance matrix of low rank plus diagonal, which starts near the identity.

    Args:
        m: The number of components.
        rank: The number of factors.

    Attributes:
        loadings: As in `LowRankCorrelation`.
        log_sd: The log of each standard deviation, which is kept within the dtype's range.

    Example:
        >>> round(tm.nn.LowRankCovariance(3, 1)().dense().trace().item(), 4)
        3.0
    """

    def __init__(
        self, m: int, rank: int, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(m, rank, device=device, dtype=dtype)
        self.log_sd = torch.nn.Parameter(torch.zeros(self.m, device=device, dtype=dtype))

    def reset_parameters(self) -> None:
        """Draw new small loadings, and go back to variances of 1."""
        super().reset_parameters()
        torch.nn.init.zeros_(self.log_sd)

    def forward(self) -> LowRank:
        """The matrix."""
        return LowRank(*learnable_factors(self.loadings, self.log_sd))


class _ProbitLayer(torch.nn.Module):
    validate = True  # for layers pickled in format 1, which have none of their own

    def __init__(self, method: Method, validate: bool) -> None:
        super().__init__()
        read_method(method)
        self.method = method
        self.validate = read_flag("validate", validate)


class _ProbitLoss(_ProbitLayer):
    ignore_index: int | None = None  # for layers pickled without one

    def __init__(
        self, reduction: str, method: Method, validate: bool, ignore_index: int | None
    ) -> None:
        super().__init__(method, validate)
        self.reduction = read_choice("reduction", reduction, ("mean", "sum", "none"))
        if ignore_index is not None:
            self.ignore_index = read_integer("ignore_index", ignore_index, -(2**53), 2**53)

    def _read(self, latent_mean: Any, sigma: Any, target: Any) -> Probit:
        probit = Probit(latent_mean, sigma, target, read_method(self.method), self.validate)
        probit.ignore(self.ignore_index)
        return probit

    def forward(self, latent_mean: TensorLike, sigma: MatrixLike, target: TensorLike) -> Tensor:
        """The loss of `target`, ``(..., m)``, which holds labels or levels from 0, or NaN.

        `latent_mean` is ``(..., m)``, and `sigma` is ``(..., m, m)`` or a structured covariance.
        A mean is over the rows, however many known labels each has.
        """
        return self._read(latent_mean, sigma, target).loss(self.reduction)


class MultivariateProbitLoss(_ProbitLoss):
    """The negative log-likelihood of correlated 0/1 labels: 1 where the latent normal is above 0.

    Args:
        reduction: ``"mean"`` or ``"sum"`` over the rows, or ``"none"``.
        method: How to compute probabilities, as for `pmnorm`.
        validate: Raise for a bad row, or a gradient that does not exist. If False, they give NaN.
        ignore_index: A value of the target that is missing, as NaN is.

    Example:
        >>> loss = tm.nn.MultivariateProbitLoss()
        >>> loss(torch.zeros(2, 2), torch.eye(2), torch.tensor([[1, 0], [1, math.nan]]))
        tensor(1.0397)
    """

    def __init__(
        self,
        reduction: str = "mean",
        *,
        method: Method = "auto",
        validate: bool = True,
        ignore_index: int | None = None,
    ) -> None:
        super().__init__(reduction, method, validate, ignore_index)

    def predict_proba(
        self,
        latent_mean: TensorLike,
        sigma: MatrixLike,
        target: TensorLike | None = None,
        *,
        causal: bool = False,
    ) -> Tensor:
        """Each label's probability of 1, ``(..., m)``, given those of `target` that are not NaN.

        A known label gives its own value. With ``causal``, each label is predicted from the known
        ones before it, and its own value is left out.

        With more than four known labels, the default's absolute error can reach a few times 1e-3,
        and it warns from 0.01. Derivatives take at most 4,096 labels, and cost one
        evaluation for each unknown one. With a dense ``sigma`` and another ``method`` than `Auto`,
        so does the value.

        Example:
            >>> sigma = torch.tensor([[1.0, 0.5], [0.5, 1.0]])
            >>> tm.nn.MultivariateProbitLoss().predict_proba([0, 0], sigma, [1, math.nan])
            tensor([1.0000, 0.6667])
        """
        return self._read(latent_mean, sigma, target).probabilities(
            causal=read_flag("causal", causal)
        )


class OrdinalProbitLoss(_ProbitLoss, Layer):
    """The negative log-likelihood of correlated ordered levels, with learnable thresholds.

    Every threshold is free, so the latent mean needs no intercept. They start where each level is
    equally likely. Give this module's parameters to the optimiser.

    Args:
        n_levels: The number of levels of each outcome, at least 2.
        reduction: ``"mean"`` or ``"sum"`` over the rows, or ``"none"``.
        method: How to compute probabilities, as for `pmnorm`.
        validate: Raise for a bad row, or a gradient that does not exist. If False, they give NaN.
        ignore_index: A value of the target that is missing, as NaN is.

    Attributes:
        first_threshold: Each outcome's lowest threshold.
        log_gaps: The logs of the gaps between thresholds, outcome after outcome. A ``state_dict``
            notes ``n_levels`` in its metadata, and one for other levels is refused. A plain
            ``dict`` of its tensors has lost that note.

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
        ignore_index: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(reduction, method, validate, ignore_index)
        levels = n_levels.tolist() if hasattr(n_levels, "tolist") else n_levels
        if not isinstance(levels, (list, tuple, range)):
            raise TypeError(f"n_levels must have one entry per outcome, and is {n_levels!r}")
        if not 0 < len(levels) <= MAX_STRUCTURED_DIMENSION:
            raise ValueError(
                f"n_levels must have 1 to {MAX_STRUCTURED_DIMENSION} entries, and has {len(levels)}"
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
        self._store([cuts[n] for n in self.n_levels])

    def _store(self, cuts: list[Tensor]) -> None:
        first = torch.stack([cut[0] for cut in cuts])
        gaps = torch.cat([cut.diff() for cut in cuts]).log()
        # Rounded here, since the parameters' device may have no float64.
        with torch.no_grad():
            self.first_threshold.copy_(first.to(self.first_threshold.dtype))
            self.log_gaps.copy_(gaps.to(self.log_gaps.dtype))

    def set_thresholds(self, thresholds: TensorLike) -> None:
        """Set them to one increasing sequence for all outcomes, or to one for each.

        To hold them there, call ``requires_grad_(False)``.

        Example:
            >>> loss = tm.nn.OrdinalProbitLoss([2, 3]).requires_grad_(False)
            >>> loss.set_thresholds([[0.5], [-1, 2]])
            >>> loss.thresholds
            [tensor([0.5000]), tensor([-1.,  2.])]
        """
        edges = read_edges(Reader(), thresholds, len(self.n_levels)).detach()
        levels = tuple((edges.isfinite().sum(1) + 1).tolist())
        if levels != self.n_levels:
            raise ValueError(f"these thresholds are for n_levels={levels}, not {self.n_levels}")
        self._store([row[1:n] for row, n in zip(edges, levels, strict=True)])

    @property
    def thresholds(self) -> list[Tensor]:
        """For each outcome, its ``n - 1`` increasing thresholds."""
        rows = padded_thresholds(self.first_threshold, self.log_gaps, self.n_levels).unbind()
        return [row[: n - 1] for row, n in zip(rows, self.n_levels, strict=True)]

    def _read(self, latent_mean: Any, sigma: Any, target: Any) -> Probit:
        probit = super()._read(latent_mean, sigma, target)
        probit.set_thresholds(self.first_threshold, self.log_gaps, self.n_levels)
        return probit

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        state_metadata(destination, prefix)["n_levels"] = self.n_levels

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:  # type: ignore[override]
        stored, errors = tuple(metadata.get("n_levels", self.n_levels)), rest[-1]
        if stored == self.n_levels:
            super()._load_from_state_dict(state, prefix, metadata, *rest)
        else:
            errors.append(f"{prefix}log_gaps is for n_levels={stored}, and not for {self.n_levels}")

    def predict_proba(
        self,
        latent_mean: TensorLike,
        sigma: MatrixLike,
        target: TensorLike | None = None,
        *,
        causal: bool = False,
    ) -> Tensor:
        """The probability of each level, given the levels of `target` that are not NaN.

        The shape is ``(..., m, max(n_levels))``, with 0 past an outcome's last level. A known
        outcome has 1 at its own level. With ``causal``, each outcome is predicted from the known
        ones before it, and its own level is left out.

        Example:
            >>> loss = tm.nn.OrdinalProbitLoss([2, 4])
            >>> loss.predict_proba(torch.zeros(2), torch.eye(2), [1, math.nan]).detach()
            tensor([[0.0000, 1.0000, 0.0000, 0.0000],
                    [0.2500, 0.2500, 0.2500, 0.2500]])
        """
        return self._read(latent_mean, sigma, target).probabilities(
            causal=read_flag("causal", causal)
        )

    def extra_repr(self) -> str:
        return f"n_levels={self.n_levels}"


class MultinomialProbit(_ProbitLayer):
    """A `log_softmax` with correlated noise: the log-probability that each utility is the greatest.

    A utility of ``-inf`` is an alternative that is not offered. Alternatives with the same utility
    and the same noise share their probability, and the first of them takes the gradient.

    Args:
        method: How to compute probabilities, as for `pmnorm`.
        validate: Raise for a bad row, or a gradient that does not exist. If False, they give NaN.

    Limits:
        - Under `torch.compile` and `torch.func`, a dense ``sigma`` without ``choice`` has at most
          512 alternatives.
        - A ranking writes a `~torchmnorm.LowRank` out, unless it holds less than a quarter of more
          than 256 alternatives.

    Example:
        >>> layer, utility = tm.nn.MultinomialProbit(), torch.tensor([0.0, 0.0, 1.0])
        >>> layer(utility, torch.eye(3)).exp()
        tensor([0.1831, 0.1831, 0.6337])
        >>> layer(utility, torch.eye(3), choice=2).exp()
        tensor(0.6337)
        >>> layer(utility, torch.eye(3), ranking=[[2, 0], [2, -1]]).exp()
        tensor([0.3169, 0.6337])
    """

    def __init__(self, *, method: Method = "auto", validate: bool = True) -> None:
        super().__init__(method, validate)

    def forward(
        self,
        utility: TensorLike,
        sigma: MatrixLike,
        choice: TensorLike | None = None,
        *,
        ranking: TensorLike | None = None,
    ) -> Tensor:
        """The log-probabilities ``(..., k)``, for utilities ``(..., k)`` and their noise's `sigma`.

        With `choice`, indices of shape ``(...)``, gives that alternative's alone, at 1 / k of the
        cost. With `ranking`, ``(..., r)``, gives the log-probability that those are the r best, in
        that order. Pad a shorter list with -1. A repeated alternative, or one after the padding, is
        a bad row.
        """
        return log_choice_probabilities(
            utility, sigma, choice, ranking, read_method(self.method), self.validate
        )
