"""Layers and losses for models with correlated normal noise.

The names and meanings of the parameters here are a stored format: see docs/reference.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._arguments import Reader, TensorLike, broadcast_batches, read_choice, read_integer
from torchmnorm._call import PER_COMPONENT
from torchmnorm._checks import Checks
from torchmnorm._limits import MAX_DIMENSION
from torchmnorm._methods import Method, read_method
from torchmnorm._model import Model
from torchmnorm._plumbing.rows import TRUSTED, symmetric
from torchmnorm._structures import Dense

__all__ = [
    "Correlation",
    "Covariance",
    "MultinomialProbit",
    "MultivariateProbitLoss",
    "OrdinalProbitLoss",
]


def _correlation(below_diagonal: Tensor, m: int) -> Tensor:
    """Fills a unit lower triangle row by row, and scales each row to length 1."""
    device, dtype = below_diagonal.device, torch.promote_types(below_diagonal.dtype, torch.float32)
    i, j = torch.tril_indices(m, m, -1, device=device)
    identity = torch.eye(m, dtype=dtype, device=device)
    factor = identity.index_put((i, j), below_diagonal.to(dtype))
    factor = factor / factor.detach().abs().amax(1, keepdim=True)
    factor = factor / torch.linalg.vector_norm(factor, dim=1, keepdim=True)
    # Autocast would round the product to a matrix that need not be valid.
    with torch.autocast(device.type if device.type != "meta" else "cpu", enabled=False):
        product = symmetric(factor @ factor.mT)
    # Such a product is easily singular to rounding, so the correlations shrink by more than that.
    rounding = torch.finfo(below_diagonal.dtype).eps + 3 * torch.finfo(dtype).eps
    shrinkage = min(math.sqrt(m) * rounding + m * 1e-14, 0.5)
    return torch.where(identity == 1, identity, product * (1 - shrinkage))


class Correlation(torch.nn.Module):
    """A learnable correlation matrix ``(m, m)``, which starts as the identity.

    Example:
        >>> tm.nn.Correlation(2)().detach()
        tensor([[1., 0.],
                [0., 1.]])
    """

    def __init__(
        self, m: int, *, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> None:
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
        return _correlation(self.below_diagonal, self.m).to(self.below_diagonal.dtype)

    def extra_repr(self) -> str:
        return f"m={self.m}"


class Covariance(Correlation):
    """A learnable covariance matrix ``(m, m)``, which starts as the identity.

    Example:
        >>> tm.dmnorm(torch.zeros(3), None, tm.nn.Covariance(3)(), log=True).detach()
        tensor(-2.7568)
    """

    def __init__(
        self, m: int, *, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(m, device=device, dtype=dtype)
        self.log_sd = torch.nn.Parameter(torch.zeros(self.m, device=device, dtype=dtype))

    def forward(self) -> Tensor:
        """The matrix."""
        correlation = _correlation(self.below_diagonal, self.m)
        sd = self.log_sd.to(correlation.dtype).exp()
        return (correlation * (sd[:, None] * sd)).to(self.log_sd.dtype)


class _ProbitLoss(torch.nn.Module):
    """The negative log-probability that the latent vector falls between each level's thresholds."""

    def __init__(self, reduction: str, method: Method) -> None:
        super().__init__()
        self.reduction = read_choice("reduction", reduction, ("mean", "sum", "none"))
        read_method(method)
        self.method = method

    def _loss(
        self, latent_mean: TensorLike, sigma: TensorLike, target: TensorLike, edges: Tensor | None
    ) -> Tensor:
        """Row i of `edges` runs from -inf through outcome i's thresholds, then stays at inf."""
        reader = Reader()
        matrix, bits = reader.matrix("sigma", sigma)
        m = matrix.shape[-1]
        mean = reader.vector("latent_mean", latent_mean, m, PER_COMPONENT, scalar=False)
        labels = reader.settle(
            reader.fork().vector("target", target, m, PER_COMPONENT, scalar=False)
        ).detach()
        shapes = {
            "latent_mean": mean.shape[:-1],
            "sigma": matrix.shape[:-2],
            "target": labels.shape[:-1],
        }
        broadcast_batches(shapes)  # type: ignore[arg-type]
        if edges is None:
            edges = labels.new_tensor([-math.inf, 0, math.inf]).expand(m, 3)
        elif edges.shape[0] != m:
            raise ValueError(f"n_levels has {edges.shape[0]} entries, but sigma has {m} components")
        edges = reader.fork().tensor("thresholds", edges)
        model = Model(mean, Dense(matrix, bits, Checks(validate=True, mean="latent_mean")))

        missing = labels.isnan()
        levels = torch.where(missing, 0, labels).clamp(0, edges.shape[1] - 2).long()
        places = levels + torch.arange(m, device=levels.device) * edges.shape[1]
        lower, upper = edges.flatten()[places], edges.flatten()[places + 1]
        message = "target is invalid in row {row}: n levels are 0 to n - 1, and NaN is missing"
        model.require((missing | ((levels == labels) & (lower < math.inf))).all(-1), message)
        losses = -model.box(lower, torch.where(missing, math.inf, upper), self.method, log=True)[0]
        if self.reduction != "none":
            losses = losses.mean() if self.reduction == "mean" else losses.sum()
        return reader.result(losses)


class MultivariateProbitLoss(_ProbitLoss):
    """The negative log-likelihood of correlated 0/1 labels: 1 where the latent normal is above 0.

    Args:
        reduction: ``"mean"`` or ``"sum"`` over the rows, or ``"none"``.
        method: How to compute probabilities, as for `pmnorm`.

    Example:
        >>> loss = tm.nn.MultivariateProbitLoss()
        >>> loss(torch.zeros(2, 2), torch.eye(2), torch.tensor([[1, 0], [1, math.nan]]))
        tensor(1.0397)
    """

    def __init__(self, reduction: str = "mean", *, method: Method = "auto") -> None:
        super().__init__(reduction, method)

    def forward(self, latent_mean: TensorLike, sigma: TensorLike, target: TensorLike) -> Tensor:
        """Takes ``(..., m)``, ``(..., m, m)`` and labels ``(..., m)``, NaN where missing."""
        return self._loss(latent_mean, sigma, target, None)


class OrdinalProbitLoss(_ProbitLoss):
    """The negative log-likelihood of correlated ordered levels, with learnable thresholds.

    Every threshold is free, so the latent mean needs no intercept. They start where each level is
    equally likely. Give this module's parameters to the optimiser.

    Args:
        n_levels: The number of levels of each outcome, at least 2.
        reduction: ``"mean"`` or ``"sum"`` over the rows, or ``"none"``.
        method: How to compute probabilities, as for `pmnorm`.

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
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(reduction, method)
        levels = n_levels.tolist() if hasattr(n_levels, "tolist") else n_levels
        if not isinstance(levels, (list, tuple, range)):
            raise TypeError(f"n_levels must have one entry per outcome, and is {n_levels!r}")
        if not 0 < len(levels) <= MAX_DIMENSION:
            raise ValueError(
                f"n_levels must have 1 to {MAX_DIMENSION} entries, and has {len(levels)}"
            )
        self.n_levels = tuple(read_integer("n_levels", n, 2, 2**16) for n in levels)
        m, gaps = len(levels), sum(n - 2 for n in self.n_levels)
        self.first_threshold = torch.nn.Parameter(torch.empty(m, device=device, dtype=dtype))
        self.log_gaps = torch.nn.Parameter(torch.empty(gaps, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Make each level equally likely."""
        shares = [torch.arange(1, n, dtype=torch.float64, device="cpu") / n for n in self.n_levels]
        cuts = [torch.special.ndtri(share) for share in shares]
        with torch.no_grad():
            self.first_threshold.copy_(torch.stack([cut[0] for cut in cuts]))
            self.log_gaps.copy_(torch.cat([cut.diff().log() for cut in cuts]))

    def _thresholds(self, first: Tensor, log_gaps: Tensor) -> list[Tensor]:
        gaps = log_gaps.exp().split([n - 2 for n in self.n_levels])
        return [torch.cat([first[i, None], gap]).cumsum(0) for i, gap in enumerate(gaps)]

    @property
    def thresholds(self) -> list[Tensor]:
        """For each outcome, its ``n - 1`` increasing thresholds."""
        return self._thresholds(self.first_threshold, self.log_gaps)

    def forward(self, latent_mean: TensorLike, sigma: TensorLike, target: TensorLike) -> Tensor:
        """Takes ``(..., m)``, ``(..., m, m)`` and levels ``(..., m)``, NaN where missing."""
        # In float64, a gap far below its threshold still parts the two.
        parameters = [
            Reader().tensor("thresholds", p).double() for p in (self.first_threshold, self.log_gaps)
        ]
        pad, most = torch.nn.functional.pad, max(self.n_levels)
        edges = [
            pad(pad(cuts, (1, 0), value=-math.inf), (0, most - len(cuts)), value=math.inf)
            for cuts in self._thresholds(*parameters)
        ]
        return self._loss(latent_mean, sigma, target, torch.stack(edges))

    def extra_repr(self) -> str:
        return f"n_levels={self.n_levels}"


class MultinomialProbit(torch.nn.Module):
    """A `log_softmax` with correlated noise: the log-probability that each utility is the greatest.

    Args:
        method: How to compute probabilities, as for `pmnorm`.

    Example:
        >>> tm.nn.MultinomialProbit()(torch.tensor([0.0, 0.0, 1.0]), torch.eye(3)).exp()
        tensor([0.1831, 0.1831, 0.6337])
    """

    def __init__(self, *, method: Method = "auto") -> None:
        super().__init__()
        read_method(method)
        self.method = method

    def forward(self, utility: TensorLike, sigma: TensorLike) -> Tensor:
        """Takes ``(..., k)`` and ``(..., k, k)``, gives ``(..., k)``. -inf masks a utility."""
        reader = Reader()
        matrix, bits = reader.matrix("sigma", sigma)
        k = matrix.shape[-1]
        u = reader.vector("utility", utility, k, PER_COMPONENT, scalar=False).double()
        u, matrix = reader.settle(u), reader.settle(matrix)
        broadcast_batches({"utility": u.shape[:-1], "sigma": matrix.shape[:-2]})
        model = Model(None, Dense(matrix, bits, Checks(validate=True)))
        model.check()
        message = "utility has a NaN or inf, or is all -inf, in row {row}"
        model.require((u < math.inf).all(-1) & (u > -math.inf).any(-1), message)

        # Alternative c wins if every noise[j] - noise[c] is below u[c] - u[j]. The entry j = c is
        # left unbounded, for the kernel to drop.
        s = symmetric(matrix.double())
        own = torch.eye(k, dtype=torch.bool, device=u.device)
        across = s[..., :, :, None] + s[..., :, None, :] - s.diagonal(0, -2, -1)[..., None, None]
        contrasts = s[..., None, :, :] - across
        identity = own.double()
        contrasts = torch.where(own[:, :, None] | own[:, None, :], identity, contrasts)
        contrasts = torch.where(own, contrasts.clamp(min=0), contrasts)
        masked = u.isinf()
        finite = torch.where(masked, 0, u)
        upper = torch.where(
            own | masked[..., None, :], math.inf, finite[..., :, None] - finite[..., None, :]
        )
        log_p = Model(None, Dense(contrasts, TRUSTED, model.checks)).box(
            None, upper, self.method, log=True
        )[0]
        return reader.result(torch.where(masked, -math.inf, log_p))
