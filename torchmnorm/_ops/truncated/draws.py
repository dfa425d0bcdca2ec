"""Exact draws and the mode of the truncated distribution, and the gradient of a draw."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._runtime import sobol
from torchmnorm._runtime.derivatives import GradientOperator, along_directions
from torchmnorm._runtime.extension import run_kernel
from torchmnorm._runtime.operator import Arguments, Gradients, Operator, Outputs, doubles, replace
from torchmnorm._runtime.report import raise_fault
from torchmnorm._runtime.rows import Merged, by_row, contiguous, eigenvalue_tolerance

BOXES = (
    "Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, int bits, "
    "bool validate, str names"
)
_SLOW_CHAINS = (
    "the gradient of rsample is biased in {count} of {rows} draws, since the covariance is nearly "
    "singular in their bounded components. Add a multiple of the identity"
)


def run_on_boxes(kernel: str, a: Arguments, *rest: object) -> None:
    boxes = (a.lower, a.upper, a.mean, a.sigma, contiguous(a.index))
    tolerance = eigenvalue_tolerance(a.bits, a.sigma.shape[-1])
    fault = run_kernel(kernel, *boxes, tolerance, *rest)[0]
    raise_fault(fault, a.validate, a.names, a.sigma, a.index, (a.lower, a.upper))


def run_and_warn(kernel: str, a: Arguments, rows: int, message: str, *rest: object) -> None:
    """For a kernel whose last output marks the rows that it is in doubt of."""
    doubtful = a.sigma.new_empty(rows, dtype=torch.bool)
    run_on_boxes(kernel, a, *rest, doubtful)
    if count := int(doubtful.sum()):
        warnings.warn(message.format(count=count, rows=rows), RuntimeWarning, stacklevel=2)


class TruncatedOperator(Operator):
    """Its first argument has every row."""

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        tensors = [name for name in cls.names if isinstance(getattr(a, name), Tensor)]
        rows = [name for name in tensors if name not in ("sigma", "index")]
        merged = Merged(a, size, batched, rows, "sigma", rows[:1])
        return tuple(merged.split_rows(out) for out in cls.call(merged.arguments))


class TruncatedSample(TruncatedOperator):
    schema = f"truncated_sample({BOXES}, Tensor seeds, SymInt samples) -> Tensor"

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.sigma, a.lower.shape[0], a.samples, a.sigma.shape[-1]),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        run_on_boxes("sample", a, a.seeds.contiguous(), *outputs)


class TruncatedMode(TruncatedOperator):
    """An entry whose limit binds equals that limit. It takes no gradient."""

    schema = f"truncated_mode({BOXES}) -> Tensor"

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.sigma, *a.lower.shape),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        run_on_boxes("mode", a, *outputs)


class TruncatedMoments(TruncatedOperator):
    """Simulated moments, which exported programs of format 1 hold. They take no gradient."""

    schema = f"truncated_moments({BOXES}, int draws, int seed) -> (Tensor, Tensor)"

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        n, m = a.lower.shape
        return doubles(a.sigma, n, m), doubles(a.sigma, n, m, m)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        run_on_boxes("moments", a, a.draws, sobol.directions(a.sigma.shape[-1], a.seed), *outputs)


class DrawGradient(GradientOperator):
    """The gradients of `sum(weight * draws)` over the bounded components. A row is one draw."""

    schema = (
        "truncated_draw_gradient(Tensor weight, bool[] wanted, Tensor draws, Tensor seeds, "
        f"{BOXES}) -> (Tensor, Tensor, Tensor, Tensor)"
    )
    inputs = ("lower", "upper", "mean", "sigma")
    extra_rows = ("weight", "draws", "seeds")
    differentiable = ("weight", *inputs)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        wanted = [out if wish else None for out, wish in zip(outputs, a.wanted, strict=True)]
        rows = a.draws, a.seeds.contiguous(), a.weight
        run_and_warn("draw_gradient", a, len(a.seeds), _SLOW_CHAINS, *rows, *wanted)

    @classmethod
    def formulas(cls, a: Arguments, with_sigma: bool) -> Gradients:
        raise NotImplementedError(
            "rsample of a truncated normal has no second derivative in its parameters. Its mean, "
            "covariance_matrix, entropy and log_prob have"
        )

    @classmethod
    def derivative(cls, a: Arguments, n: int, directions: dict[str, Tensor]) -> Tensor:
        """The tangents of the draws, a component at a time."""
        m = a.sigma.shape[-1]
        own = {name: getattr(a, name).expand(n, m) for name in cls.inputs[:-1]}
        a_row = replace(a, sigma=by_row(a.sigma, a.index).expand(n, m, m), index=None, **own)
        columns = []
        for unit in torch.eye(m, dtype=torch.float64, device=a.sigma.device):
            scores = cls.gradients(a_row, unit.expand(n, m), list(directions))
            columns.append(along_directions(scores, directions, a.index))
        return torch.stack(columns, -1)


class Reparameterize(TruncatedOperator):
    """A copy of exact draws, one a row, whose bounded components depend on the parameters."""

    schema = f"truncated_reparameterize(Tensor draws, Tensor seeds, {BOXES}) -> Tensor"
    differentiable = DrawGradient.inputs

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.sigma, *a.draws.shape),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        outputs[0].copy_(a.draws)

    @classmethod
    def kept(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return ()

    @classmethod
    def pull(
        cls, a: Arguments, outputs: Outputs, cotangents: Sequence[Any], needed: list[str]
    ) -> Gradients:
        return DrawGradient.gradients(a, cotangents[0], needed)

    @classmethod
    def push(cls, a: Arguments, outputs: Outputs, tangents: dict[str, Tensor]) -> Sequence[Any]:
        return [DrawGradient.derivative(a, a.draws.shape[0], tangents)]


DrawGradient.register()
truncated_sample = TruncatedSample.register()
truncated_mode = TruncatedMode.register()
truncated_moments = TruncatedMoments.register()
truncated_reparameterize = Reparameterize.register()
