"""What `fit` gives."""

from __future__ import annotations

import itertools
import math
import warnings

import torch
from torch import Tensor

from torchmnorm._fitting.ascent import Point
from torchmnorm._fitting.likelihood import split_like
from torchmnorm._inputs.arguments import read_choice
from torchmnorm._runtime.stored import Stored

_MOST_NAMES = 10  # in a message


class FitResult(Stored):
    """The result of `fit`. It prints as a table.

    Attributes:
        estimate: A dict like ``start``.
        log_likelihood: Its sum over the rows, at the estimate.
        converged: Whether the estimate is within 0.02 standard errors of a local maximum.
        unidentified: The names of the entries that the data do not determine, such as ``"b[2]"``.
        steps: How many the search took.

    Example:
        >>> result = tm.fit(lambda a: -0.5 * (a - torch.tensor([0.0, 4.0])) ** 2, {"a": 0.0})
        >>> round(result.estimate["a"].item(), 4), result.converged
        (2.0, True)
        >>> [round(result.standard_errors(kind)["a"].item(), 4) for kind in ("hessian", "sandwich")]
        [0.7071, 1.4142]
    """

    estimate: dict[str, Tensor]
    log_likelihood: float
    converged: bool
    unidentified: list[str]
    steps: int
    _covariances: dict[str, Tensor]
    _notes: list[str]

    @classmethod
    def _of(
        cls,
        point: Point,
        start: dict[str, Tensor],
        covariances: dict[str, tuple[Tensor, Tensor]],
        steps: int,
        problem: str | None,
    ) -> FitResult:
        """Each covariance comes with the entries for which it does not exist."""
        self = cls()
        self.estimate, self.log_likelihood = split_like(point.x, start), point.value
        self.converged, self.steps = problem is None, steps
        self._covariances = {
            kind: torch.where(flat[:, None] | flat, math.nan, 0.5 * (matrix + matrix.T))
            for kind, (matrix, flat) in covariances.items()
        }
        self.unidentified = list(itertools.compress(self._names(), covariances["hessian"][1]))
        self._notes = [] if problem is None else [f"not converged: {problem}"]
        if names := self.unidentified:
            more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
            self._notes.append(f"not identified: {', '.join(names[:_MOST_NAMES])}{more}")
        if self._notes:
            warnings.warn("fit: " + "; ".join(self._notes), RuntimeWarning, stacklevel=3)
        return self

    def _names(self) -> list[str]:
        return [
            name + (str(list(place)) if place else "")
            for name, value in self.estimate.items()
            for place in itertools.product(*map(range, value.shape))
        ]

    def covariance(self, kind: str = "hessian") -> Tensor:
        """Of all the entries, flattened in the order of ``start``, in float64.

        ``kind`` is ``"hessian"``, ``"opg"`` for the outer product of the rows' gradients, or
        ``"sandwich"``, which allows for a wrong model. An entry that is not identified has NaN, and
        so has one that too few rows leave without an outer product.
        """
        return self._covariances[read_choice("kind", kind, tuple(self._covariances))].clone()

    def standard_errors(self, kind: str = "hessian") -> dict[str, Tensor]:
        """A dict like ``start``. See `covariance`."""
        return split_like(self.covariance(kind).diagonal().sqrt(), self.estimate)

    def table(self, kind: str = "hessian") -> str:
        """What `print` shows: each estimate with its standard error, and Wald's test against 0."""
        values = torch.cat([value.cpu().double().flatten() for value in self.estimate.values()])
        errors, names = self.covariance(kind).diagonal().sqrt(), self._names()
        width = max(map(len, names))
        lines = [f"{'':{width}} {'estimate':>10} {'std. error':>11} {'z':>8} {'p':>7}"]
        rows = zip(names, values.tolist(), errors.tolist(), (values / errors).tolist(), strict=True)
        for name, value, error, z in rows:
            form = ".3e" if error < 1e-3 or max(abs(value), error) >= 1e5 else ".4f"
            test = f"{z:8.2f} {math.erfc(abs(z) / math.sqrt(2)):7.4f}"
            lines.append(f"{name:{width}} {value:10{form}} {error:11{form}} {test}")
        summary = f"log-likelihood {self.log_likelihood:.5f}" + ", converged" * self.converged
        return "\n".join([*lines, "", summary, *self._notes])

    def __repr__(self) -> str:
        return self.table()
