"""Marginal distributions for the Gaussian copula. Each is standardised to mean 0 and variance 1."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, TensorLike, snapshot
from torchmnorm._margins.continuous import leftwards
from torchmnorm._ops.special.normal import SQRT_2PI, log_cdf, log_normal_pdf, scaled_tail
from torchmnorm._ops.special.student import NORMAL_DF, student_log_cdf, student_log_pdf
from torchmnorm._runtime.limits import MAX_PGN_DEGREE
from torchmnorm._runtime.stored import Stored


class Marginal(Stored):
    """The base class of marginals: a continuous distribution with mean 0 and variance 1.

    A subclass gives `log_pdf`, `log_cdf` and `log_sf` in differentiable torch operators. They take
    a finite float64 ``x`` of any shape, and the parameters as a float64 tensor ``(..., k)`` whose
    leading axes broadcast against ``x`` (``k`` is 0 without parameters).

    Args:
        params: The parameters, ``(..., k)``. They take gradients and broadcast over the batch.

    Example:
        >>> class Laplace(tm.marginals.Marginal):
        ...     def log_pdf(self, x, params):
        ...         return -math.sqrt(2) * x.abs() - 0.5 * math.log(2)
        ...     def log_cdf(self, x, params):
        ...         tail = -math.sqrt(2) * torch.where(x > 0, x, -x) - math.log(2)
        ...         return torch.where(x > 0, torch.log1p(-tail.exp()), tail)
        ...     def log_sf(self, x, params):
        ...         return self.log_cdf(-x, params)
        >>> tm.pmnorm(None, [-1.0], None, torch.eye(1), marginal=[Laplace()])
        tensor(0.1216)
    """

    params: TensorLike | None = None
    #: What `is_valid` asks of the parameters, for the error message.
    requirement = "the parameters must be finite"

    def __init__(self, params: TensorLike | None = None) -> None:
        self.params = params

    def log_pdf(self, x: Tensor, params: Tensor) -> Tensor:
        """The log density at ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define log_pdf(x, params)")

    def log_cdf(self, x: Tensor, params: Tensor) -> Tensor:
        """log P(X <= x). It should keep its digits far into the left tail."""
        raise NotImplementedError(f"{type(self).__name__} must define log_cdf(x, params)")

    def log_sf(self, x: Tensor, params: Tensor) -> Tensor:
        """log P(X > x). It should keep its digits far into the right tail."""
        raise NotImplementedError(f"{type(self).__name__} must define log_sf(x, params)")

    def is_valid(self, params: Tensor) -> Tensor:
        """Which rows of ``params`` are allowed, as booleans of shape ``(...)``."""
        return params.isfinite().all(-1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.params is None else repr(self.params)})"

    def _snapshot(self) -> Marginal:
        if self.params is None or isinstance(self.params, Tensor):
            return self
        kept = copy.copy(self)
        kept.params = snapshot(self.params)
        return kept

    def _read(self, reader: Reader, name: str) -> Tensor:
        params = reader.tensor(name, [] if self.params is None else self.params).double()
        return params[None] if params.ndim == 0 else params

    def _nearer_tail(self, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the smaller tail at x, and whether that is the right one."""
        with torch.no_grad():
            right = self.log_sf(x, params) < self.log_cdf(x, params)
        # Each side sees only its own values, so the other's overflow cannot reach a gradient.
        upper = self.log_sf(torch.where(right, x, 0), params)
        return torch.where(right, upper, self.log_cdf(torch.where(right, 0, x), params)), right


class _ByTail(Marginal):
    """A marginal that computes its nearer tail directly."""

    def log_cdf(self, x: Tensor, params: Tensor) -> Tensor:
        tail, right = self._nearer_tail(x, params)
        return torch.where(right, torch.log1p(-tail.exp()), tail)

    def log_sf(self, x: Tensor, params: Tensor) -> Tensor:
        tail, right = self._nearer_tail(x, params)
        return torch.where(right, tail, torch.log1p(-tail.exp()))


class Normal(_ByTail):
    """The normal marginal, the same as ``None`` in its place.

    Example:
        >>> tm.pmnorm(None, [-1.0], None, torch.eye(1), marginal=[tm.marginals.Normal()])
        tensor(0.1587)
    """

    def __init__(self) -> None:
        super().__init__()

    def log_pdf(self, x: Tensor, params: Tensor) -> Tensor:
        return log_normal_pdf(x)

    def _nearer_tail(self, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        return log_cdf(leftwards(x)), x > 0


class Logistic(_ByTail):
    """The logistic marginal.

    Example:
        >>> tm.pmnorm(None, [-1.0], None, torch.eye(1), marginal=[tm.marginals.Logistic()])
        tensor(0.1402)
    """

    _RATE = math.pi / math.sqrt(3)

    def __init__(self) -> None:
        super().__init__()

    def log_pdf(self, x: Tensor, params: Tensor) -> Tensor:
        t = self._RATE * leftwards(x)
        return t - 2 * torch.log1p(t.exp()) + math.log(self._RATE)

    def _nearer_tail(self, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        t = self._RATE * leftwards(x)
        return t - torch.log1p(t.exp()), x > 0


class StudentT(_ByTail):
    """Student's t marginal.

    Args:
        df: Degrees of freedom above 2: a number, or a tensor that broadcasts over the batch.

    Example:
        >>> tm.pmnorm(None, [-1.0], None, torch.eye(1), marginal=[tm.marginals.StudentT(5)])
        tensor(0.1266)
    """

    requirement = "df must be above 2, for the variance to exist"

    def __init__(self, df: TensorLike) -> None:
        super().__init__(df)

    @property
    def df(self) -> TensorLike | None:
        """The degrees of freedom, as given."""
        return self.params

    def is_valid(self, params: Tensor) -> Tensor:
        return params[..., 0] > 2

    def _read(self, reader: Reader, name: str) -> Tensor:
        return reader.tensor(f"df of {name}", self.params).double()[..., None]

    @staticmethod
    def _unpack(params: Tensor) -> tuple[Tensor, Tensor]:
        """df, and the sd of the usual t."""
        df = params[..., 0].clamp(max=NORMAL_DF)
        return df, (df / (df - 2)).sqrt()

    def log_pdf(self, x: Tensor, params: Tensor) -> Tensor:
        df, sd = self._unpack(params)
        return student_log_pdf(x * sd, df) + sd.log()

    def _nearer_tail(self, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        df, sd = self._unpack(params)
        return student_log_cdf(leftwards(x) * sd, df, 0), x > 0


def _polynomial(coefficients: list[Tensor], x: Tensor) -> Tensor:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


class PGN(_ByTail):
    """The marginal of Phillips, Gallant and Nychka (PGN), standardised.

    Its density is proportional to (1 + c1 x + ... + ck x^k)^2 phi(x).

    Args:
        coefficients: ``c1`` to ``ck`` as ``(..., k)``, with ``k`` at most 16.

    Example:
        >>> tm.pmnorm(None, [-1.0], None, torch.eye(1), marginal=[tm.marginals.PGN([0.5, -0.2])])
        tensor(0.0903)
    """

    requirement = "the coefficients must be finite"

    def __init__(self, coefficients: TensorLike) -> None:
        super().__init__(coefficients)

    @property
    def coefficients(self) -> TensorLike | None:
        """The coefficients, as given."""
        return self.params

    def _read(self, reader: Reader, name: str) -> Tensor:
        params = super()._read(reader, f"coefficients of {name}")
        if params.shape[-1] > MAX_PGN_DEGREE:
            raise ValueError(
                f"coefficients of {name} must have shape (..., k) with k at most "
                f"{MAX_PGN_DEGREE}, and has shape {tuple(params.shape)}"
            )
        return params

    @staticmethod
    def _expand(x: Tensor, params: Tensor) -> tuple[Tensor, Tensor, list[Tensor], list[Tensor]]:
        """x before standardising, the sd, and the polynomial and its square, both normalised."""
        root = [params.new_ones(params.shape[:-1]), *params.unbind(-1)]
        square = [torch.zeros_like(root[0])] * (2 * len(root) - 1)
        for i, a in enumerate(root):
            for j, b in enumerate(root):
                square[i + j] = square[i + j] + a * b
        normal = [1.0, 0.0]  # the normal distribution's moments
        for n in range(2, len(square) + 2):
            normal.append((n - 1) * normal[n - 2])
        mass, first, second = (
            torch.stack([d * normal[n + k] for n, d in enumerate(square)], -1).sum(-1)
            for k in range(3)
        )
        mean = first / mass
        sd = (second / mass - mean * mean).sqrt()
        return mean + sd * x, sd, [c / mass.sqrt() for c in root], [d / mass for d in square]

    @staticmethod
    def _tame(v: Tensor, degree: int) -> Tensor:
        """Keeps the polynomial from overflowing, where beside v^2 / 2 it has stopped mattering."""
        return v.clamp(-(10 ** (120 / degree)), 10 ** (120 / degree))

    def log_pdf(self, x: Tensor, params: Tensor) -> Tensor:
        v, sd, root, _ = self._expand(x, params)
        size = _polynomial(root, self._tame(v, len(root))).abs()
        log_size = torch.where(size == 0, -math.inf, torch.where(size == 0, 1, size).log())
        return 2 * log_size + log_normal_pdf(v) + sd.log()

    def _nearer_tail(self, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        v, _, root, square = self._expand(x, params)
        # The upper tail is phi(v) (A(v) + Mills' ratio), where A' - v A = 1 - square.
        a = [torch.zeros_like(square[0])] * (len(square) + 1)
        for n in range(len(square) - 1, 0, -1):
            a[n - 1] = square[n] + (n + 1) * a[n + 1]
        right = v > 0
        excess = _polynomial(a[: max(1, len(square) - 1)], self._tame(v, len(root)))
        ratio = torch.where(right, excess, -excess) + SQRT_2PI * scaled_tail(-leftwards(v))
        tail = log_normal_pdf(v) + ratio.clamp(min=1e-300).log()
        larger = tail > -math.log(2)
        other = (-torch.where(larger, tail, -1).expm1()).clamp(min=1e-300).log()
        return torch.where(larger, other, tail), right != larger
