"""The caller's log-likelihood as a function of one float64 vector, and its information."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm._fitting.ascent import Point
from torchmnorm._inputs.arguments import Reader
from torchmnorm._runtime.limits import MAX_DIMENSION
from torchmnorm._runtime.report import AccuracyWarning
from torchmnorm._runtime.transforms import recording

_ROUGH = 1e-3  # the relative error of a variance that differences may leave


def split_like(x: Tensor, like: Mapping[str, Tensor]) -> dict[str, Tensor]:
    pairs = zip(like.items(), x.split([t.numel() for t in like.values()]), strict=True)
    return {name: part.reshape(t.shape).to(t.dtype).to(t.device) for (name, t), part in pairs}


class Likelihood:
    def __init__(self, function: Callable[..., Tensor], start: Any, weights: Any) -> None:
        if not isinstance(start, Mapping) or not all(isinstance(name, str) for name in start):
            raise TypeError(f"start must be a dict from names to tensors, and is {start!r}")
        self.function, self.start, parts = function, {}, []
        for name, value in start.items():
            reader = Reader()
            parts.append(reader.tensor(f"start[{name!r}]", value).detach().double())
            self.start[name] = reader.result(parts[-1])
        if not 0 < (size := sum(part.numel() for part in parts)) <= MAX_DIMENSION:
            raise ValueError(f"start must hold 1 to {MAX_DIMENSION} numbers, and holds {size}")
        self.first = torch.cat([part.flatten() for part in parts])
        self.eps = max(torch.finfo(t.dtype).eps for t in self.start.values())
        self.weights = None if weights is None else Reader().tensor("weights", weights).detach()
        if self.weights is not None and not ((self.weights >= 0) & self.weights.isfinite()).all():
            raise ValueError("weights must be finite, and at least 0")

    def rows(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the weights of the rows that count."""
        rows = self.function(**split_like(x, self.start))
        if not isinstance(rows, Tensor) or not rows.is_floating_point():
            raise TypeError(f"log_likelihood must give a floating tensor, and gave {rows!r}")
        self.eps = max(self.eps, torch.finfo(rows.dtype).eps)
        rows = rows.cpu().double()
        if self.weights is None:
            return rows.flatten(), torch.ones_like(rows).flatten()
        if self.weights.shape != rows.shape:
            shapes = f"{tuple(rows.shape)}, and has shape {tuple(self.weights.shape)}"
            raise ValueError(f"weights must have the log-likelihood's shape {shapes}")
        return rows[self.weights > 0], self.weights[self.weights > 0].double()

    def point(self, x: Tensor) -> Point:
        """Raises ValueError where there is none."""
        with recording():
            x = x.clone().requires_grad_()
            rows, weights = self.rows(x)
            if not rows.isfinite().all():
                row = int((~rows.isfinite()).nonzero()[0])
                place = row if self.weights is None else int(self.weights.flatten().nonzero()[row])
                raise ValueError(f"the log-likelihood is {rows[row].item()} in row {place}")
            value = rows @ weights
            slope = _gradient(value, [x])[0]
        if not slope.isfinite().all():
            names = [k for k, g in split_like(slope, self.start).items() if not g.isfinite().all()]
            raise ValueError(f"the log-likelihood's gradient for {', '.join(names)} is not finite")
        return Point(x.detach(), value.item(), slope, rows.detach())

    def trial(self, x: Tensor) -> Point | None:
        """A point on the way may be invalid or doubtful."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            try:
                return self.point(x)
            except (ValueError, torch.linalg.LinAlgError):
                return None

    def curvature(self, point: Point) -> tuple[Tensor, Tensor]:
        """Minus the Hessian, and the outer product of the rows' gradients.

        Autograd's second derivative of a probability can cost fifty gradients, so it serves only
        where differences are spoilt by a jump, by poor scales or by a nearly flat direction.
        """
        with recording():
            x = point.x.clone().requires_grad_()
            rows, weights = self.rows(x)
            columns = [self._differences(point, j) for j in range(len(x))]
            hessian, scores, bends = (torch.stack(part) for part in zip(*columns, strict=True))
            unit = hessian.diagonal().abs().rsqrt()
            scaled = hessian * torch.outer(unit, unit)
            misses = bends * unit.square(), (scores @ weights - point.gradient) * unit
            is_smooth = bool(torch.cat(misses).abs().max() < _ROUGH)
            noise = (scaled - scaled.T).abs().max() + self.eps ** (2 / 3)
            if not is_smooth or noise > _ROUGH * torch.linalg.eigvalsh(scaled).abs().min():
                # Something in it may have no second derivative.
                with contextlib.suppress(RuntimeError, ValueError):
                    # The gradient is linear in the weights, so its slopes in them are the rows'.
                    slope = _gradient(rows @ weights.requires_grad_(), [x], create_graph=True)[0]
                    exact = [_gradient(entry, [x, weights], retain_graph=True) for entry in slope]
                    hessian, scores = (torch.stack(part) for part in zip(*exact, strict=True))
        return -hessian, (scores * weights.detach()) @ scores.T

    def _differences(self, point: Point, j: int) -> tuple[Tensor, ...]:
        """The slopes in x[j] of the gradient and of the rows, and the gap between the two sides."""
        step = torch.zeros_like(point.x)
        step[j] = h = self.eps ** (1 / 3) * max(1, abs(point.x[j].item()))
        ahead, behind = self.trial(point.x + step), self.trial(point.x - step)
        if ahead is None or behind is None:
            return step * math.nan, point.rows * math.nan, step[j] * math.nan
        bend = (ahead.gradient + behind.gradient - 2 * point.gradient)[j] / h
        return (
            (ahead.gradient - behind.gradient) / (2 * h),
            (ahead.rows - behind.rows) / (2 * h),
            bend,
        )


def _gradient(value: Tensor, inputs: list[Tensor], **options: Any) -> tuple[Tensor, ...]:
    if not value.requires_grad:
        return tuple(torch.zeros_like(x) for x in inputs)
    return torch.autograd.grad(value, inputs, materialize_grads=True, **options)


class Inverse(NamedTuple):
    """Of an information matrix, over the directions in which that is not flat."""

    matrix: Tensor  # positive semidefinite, even at a saddle
    flat: Tensor  # which parameters move along a flat direction
    slope: float  # of the likelihood along those directions
    upwards: Tensor | None  # at a saddle, a direction in which the likelihood curves up

    @classmethod
    def of(cls, information: Tensor, point: Point, eps: float) -> Inverse:
        information = information.nan_to_num(0, 0, 0)
        diagonal = information.diagonal().abs()
        unit = torch.where(diagonal > 0, diagonal, 1).rsqrt()
        scaled = information * torch.outer(unit, unit)
        values, vectors = torch.linalg.eigh(0.5 * (scaled + scaled.T))
        # Beside a curved ridge, the curvature along it is about the slope over the ridge's radius.
        ridge = (point.gradient * unit).norm() / (point.x / unit).norm().clamp(min=10)
        noise = (
            (scaled - scaled.T).abs().max() + max(1e-11, 10 * eps) + min(10 * ridge.item(), 0.01)
        )
        flat, directions = values.abs() <= noise, vectors * unit[:, None]
        matrix = (directions * torch.where(flat, 0, 1 / values.abs())) @ directions.T
        upwards = directions[:, 0] / (-values[0]).sqrt() if values[0] < -noise else None
        moving = vectors[:, flat].norm(dim=1) > 10 * noise.clamp(1e-5, 0.01)
        return cls(matrix, moving, (point.gradient @ directions[:, flat]).norm().item(), upwards)
