"""The methods that compute a box probability."""

from __future__ import annotations

import dataclasses
import math
import operator
from typing import Any

import torch
from torch import Tensor

from torchmnorm._arguments import Reader, TensorLike, read_choice, read_flag, read_integer
from torchmnorm._limits import MAX_CLOSED_FORM, MAX_DRAWS
from torchmnorm._ops.settings import GRADIENTS, ORDERINGS, RULES, Settings


@dataclasses.dataclass(frozen=True)
class Gassmann:
    """Deterministic quadrature, for rows with at most 6 bounded components.

    Example:
        >>> tm.pmnorm(None, 0.0, None, 0.5 + 0.5 * torch.eye(6), method=tm.Gassmann())  # 1 / 7
        tensor(0.1429)
    """


@dataclasses.dataclass(frozen=True, eq=False)
class GHK:
    """The Geweke-Hajivassiliou-Keane estimator on quasi-random points, for any dimension.

    Args:
        n_sim: Draws per row; powers of two work best. The default is 1,024 up to 10 bounded
            components, 2,048 up to 16, 4,096 up to 32 and 8,192 above.
        ordering: ``"mean"`` integrates the least likely component first, ``"variance"`` the one
            with the least truncated variance, ``"none"`` keeps the given order.
        tilt: Adapt the draws to each row, by minimax tilting and by drawing a dominant factor
            first. With ``ordering="none"`` and ``tilt=False`` the estimate is smooth in its inputs.
        points: Uniforms of shape ``(n_sim, dim)`` in place of scrambled Sobol points. ``m``
            components need ``dim >= m - 1``.
        seed: Seeds the scramble. The global random state is neither read nor changed.
        rtol: Double the draws until the error bound on P, relative to P, is below this. Warns if
            2**22 draws, or the end of ``points``, come first.
        gradient: ``"closed_form"`` takes the paper's formulas (at most 64 components),
            ``"pathwise"`` the derivative of the estimate, and ``"auto"`` the first up to five
            components and the second above. Near a singular ``sigma`` the second is noisy, so with
            ``tilt``, ``"auto"`` gives such rows the first up to 20 components, and warns above.

    Example:
        >>> sigma = 0.5 + 0.5 * torch.eye(19)
        >>> tm.pmnorm(None, 0.0, None, sigma, method=tm.GHK(rtol=1e-4))  # 1 / 20
        tensor(0.0500)
    """

    n_sim: int | None = None
    ordering: str = "mean"
    tilt: bool = True
    points: TensorLike | None = None
    seed: int = 0
    rtol: float | None = None
    gradient: str = "auto"

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "ordering": read_choice("ordering", self.ordering, ORDERINGS),
            "gradient": read_choice("gradient", self.gradient, GRADIENTS),
            "tilt": read_flag("tilt", self.tilt),
            "seed": read_integer("seed", self.seed, 0, 2**63 - 1),
        }
        if self.n_sim is not None:
            checked["n_sim"] = read_integer("n_sim", self.n_sim, 1, MAX_DRAWS)
        if self.rtol is not None:
            if isinstance(self.rtol, (bool, str)) or not hasattr(self.rtol, "__float__"):
                raise TypeError(f"rtol must be a number, and is {self.rtol!r}")
            if not 0 < self.rtol < math.inf:
                raise ValueError(f"rtol must be positive and finite, and is {self.rtol}")
            checked["rtol"] = float(self.rtol)
        if self.points is not None:
            checked["points"] = _read_points(self.points, self.n_sim)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _options(self) -> tuple[Any, ...]:
        return self.n_sim, self.ordering, self.tilt, self.seed, self.rtol, self.gradient

    def __hash__(self) -> int:
        return hash(self._options())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GHK) or self._options() != other._options():
            return False
        if isinstance(self.points, Tensor) and isinstance(other.points, Tensor):
            return torch.equal(self.points, other.points)
        return self.points is other.points


def _read_points(value: TensorLike, n_sim: int | None) -> Tensor:
    points = Reader().tensor("points", value).detach()
    if points.ndim != 2 or not 0 < points.shape[0] <= MAX_DRAWS:
        raise ValueError(
            f"points must have shape (n_sim, dim), and has shape {tuple(points.shape)}"
        )
    if n_sim is not None and n_sim != points.shape[0]:
        raise ValueError(
            f"n_sim is {n_sim}, but points has {points.shape[0]} rows; leave n_sim out"
        )
    if not torch.compiler.is_compiling() and not ((points >= 0) & (points <= 1)).all():
        seen = f"{points.min():g} to {points.max():g}"
        raise ValueError(f"points must be uniforms in [0, 1], and range from {seen}")
    return points.double().clone(memory_format=torch.contiguous_format)


Method = str | Gassmann | GHK
_DEFAULT_GHK = GHK()


def read_method(method: Any) -> tuple[str, GHK]:
    """The rule, and the options of GHK wherever the rule calls for it."""
    if isinstance(method, GHK):
        return "ghk", method
    if isinstance(method, Gassmann):
        return "gassmann", _DEFAULT_GHK
    if not isinstance(method, str):
        raise TypeError(
            f"method must be one of {RULES}, a Gassmann() or a GHK(), and is {method!r}"
        )
    return read_choice("method", method, RULES), _DEFAULT_GHK


def box_options(
    method: Method, m: int, bits: int, log: bool, validate: bool, error: bool, precise: bool
) -> tuple[list[int], float, Tensor | None]:
    """The box operator's `settings`, `rtol` and `points`."""
    rule, ghk = read_method(method)
    if ghk.gradient == "closed_form" and m > MAX_CLOSED_FORM:
        raise ValueError(
            f"gradient='closed_form' takes at most {MAX_CLOSED_FORM} components, and there are "
            f"{m}; use gradient='pathwise'"
        )
    points = ghk.points if isinstance(ghk.points, Tensor) else None
    if points is not None and points.shape[1] < m - 1:
        raise ValueError(
            f"points needs at least {m - 1} columns for {m} components, and has {points.shape[1]}"
        )
    settings = Settings(
        rule=RULES.index(rule),
        draws=(ghk.n_sim or 0) if points is None else operator.index(points.shape[0]),
        ordering=ORDERINGS.index(ghk.ordering),
        tilt=int(ghk.tilt),
        seed=ghk.seed,
        gradient=GRADIENTS.index(ghk.gradient),
        bits=bits,
        log=int(log),
        validate=int(validate),
        error=int(error),
        precise=int(precise),
    )
    return list(settings), ghk.rtol or 0.0, points
