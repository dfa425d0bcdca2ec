"""Simulation."""

from __future__ import annotations

import dataclasses
import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, TensorLike, read_choice, read_flag, read_integer
from torchmnorm._methods.base import BoxMethod, ClosedFormRows, Options, Routing, Solver, read_rtol
from torchmnorm._runtime import sobol
from torchmnorm._runtime.checks import require
from torchmnorm._runtime.limits import AUTO_QUADRATURE, MAX_CLOSED_FORM, MAX_DRAWS, MAX_RTOL_DRAWS

# Exported programs hold places in these two.
ORDERINGS = ("none", "mean", "variance")
GRADIENTS = ("auto", "closed_form", "pathwise")

_PRECISE_DRAWS = 16384


@dataclasses.dataclass(frozen=True, eq=False)
class GHK(BoxMethod):
    """The Geweke-Hajivassiliou-Keane estimator on quasi-random points, for any dimension.

    Args:
        n_sim: Draws per row, at most 2**30; powers of two work best. The default is 1,024 up to 10
            bounded components, 2,048 up to 16, 4,096 up to 32 and 8,192 above.
        ordering: ``"mean"`` integrates the least likely component first, ``"variance"`` the one
            with the least truncated variance, ``"none"`` keeps the given order.
        tilt: Adapt the draws to each row: by minimax tilting, a dominant factor drawn first, or
            the sites of `EP`. With ``ordering="none"`` and ``tilt=False`` the estimate is smooth in
            its inputs, except for the complement under a `LowRank` of over 64 components.
        points: Uniforms of shape ``(n_sim, dim)`` in place of scrambled Sobol points. ``m``
            components need ``dim >= m - 1``.
        seed: Seeds the scramble. The global random state is neither read nor changed.
        rtol: Double the draws until the error bound on P, relative to P, is below this. Warns if
            2**22 draws, or the end of ``points``, come first.
        gradient: ``"closed_form"`` takes the paper's formulas (at most 64 components),
            ``"pathwise"`` the derivative of the estimate, and ``"auto"`` the first up to five
            components and the second above, or always the second for the smooth estimate. Near a
            singular ``sigma`` the second is noisy, so with ``tilt``, ``"auto"`` gives such rows the
            first up to 20 components, and warns above.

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

    _name = "ghk"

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
            checked["rtol"] = read_rtol(self.rtol)
            if not 0 < self.rtol < math.inf:
                raise ValueError(f"rtol must be positive and finite, and is {self.rtol}")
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

    def _own_points(self) -> Tensor | None:
        return self.points if isinstance(self.points, Tensor) else None

    def _is_pathwise(self) -> bool:
        """Whether even a small row's gradient is that of its estimate."""
        smooth = self.ordering == "none" and not self.tilt
        return self.gradient == "pathwise" or (self.gradient == "auto" and smooth)

    def _encode(self, m: int) -> Options:
        if self.gradient == "closed_form" and m > MAX_CLOSED_FORM:
            raise ValueError(
                f"gradient='closed_form' takes at most {MAX_CLOSED_FORM} components, and there "
                f"are {m}; use gradient='pathwise'"
            )
        points = self._own_points()
        if points is not None and points.shape[1] < m - 1:
            raise ValueError(
                f"points needs at least {m - 1} columns for {m} components, and has "
                f"{points.shape[1]}"
            )
        draws = (self.n_sim or 0) if points is None else operator.index(points.shape[0])
        ordering, gradient = ORDERINGS.index(self.ordering), GRADIENTS.index(self.gradient)
        return [draws, ordering, int(self.tilt), self.seed, gradient], self.rtol or 0.0, points

    @classmethod
    def _decode(cls, options: Sequence[int], rtol: float, points: Tensor | None) -> GHK:
        draws, ordering, tilt, seed, gradient = options
        method = cls(
            n_sim=draws or None,
            ordering=ORDERINGS[ordering],
            tilt=bool(tilt),
            seed=seed,
            rtol=rtol or None,
            gradient=GRADIENTS[gradient],
        )
        # They were checked and copied when the method was first made.
        object.__setattr__(method, "points", points)
        return method

    def _routing(self, m: int, *, precise: bool, gradient: bool) -> Routing:
        points = self._own_points()
        draws = self.n_sim or (_PRECISE_DRAWS if precise else 0)
        routing = Routing(
            quadrature_limit=1,
            solver=Solver.GHK,
            draws=draws if points is None else len(points),
            max_draws=max(draws, MAX_RTOL_DRAWS) if points is None else len(points),
            ordering=ORDERINGS.index(self.ordering),
            tilt=int(self.tilt),
            rtol=self.rtol or 0.0,
            points=sobol.directions(m, self.seed) if points is None else points.contiguous(),
        )
        if not gradient or self._is_pathwise():
            return routing
        rows = ClosedFormRows.NOISY_ROWS if self.tilt else ClosedFormRows.NO_ROWS
        rows = ClosedFormRows.ALL_ROWS if self.gradient == "closed_form" else rows
        return routing._replace(quadrature_limit=AUTO_QUADRATURE, closed_form=rows)

    def _is_exact(self, m: int) -> bool:
        small = m <= (1 if self._is_pathwise() else AUTO_QUADRATURE)
        return small or self.gradient == "closed_form"

    def _for_faces(self) -> BoxMethod:
        return GHKAboveQuadrature._decode(*self._encode(0))


class GHKAboveQuadrature(GHK):
    """Quadrature where it serves, and GHK with these options above."""

    _name = "ghk above quadrature"

    def _routing(self, m: int, *, precise: bool, gradient: bool) -> Routing:
        routing = super()._routing(m, precise=precise, gradient=gradient)
        return routing._replace(quadrature_limit=AUTO_QUADRATURE)

    def _is_exact(self, m: int) -> bool:
        return True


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
    uniform = (points >= 0) & (points <= 1)
    if torch.compiler.is_compiling():
        message = "points must be uniforms in [0, 1], and point {row} is not"
        require(uniform.all(1), message)
    elif not uniform.all():
        seen = f"{points.min():g} to {points.max():g}"
        raise ValueError(f"points must be uniforms in [0, 1], and range from {seen}")
    return points.double().clone(memory_format=torch.contiguous_format)
