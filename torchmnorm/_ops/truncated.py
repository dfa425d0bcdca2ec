"""Samples and simulated moments of the truncated distribution. Neither takes a gradient."""

from __future__ import annotations

from torch import Tensor

from torchmnorm._plumbing import sobol
from torchmnorm._plumbing.extension import run_kernel
from torchmnorm._plumbing.faults import raise_fault
from torchmnorm._plumbing.operator import Arguments, Operator, Outputs, doubles
from torchmnorm._plumbing.rows import Merged, contiguous, eigenvalue_tolerance

# `lower` has every row.
_BOXES = (
    "Tensor lower, Tensor upper, Tensor mean, Tensor sigma, Tensor? index, int bits, "
    "bool validate, str names"
)


class _Truncated(Operator):
    @classmethod
    def run(cls, kernel: str, a: Arguments, *rest: object) -> None:
        boxes = (a.lower, a.upper, a.mean, a.sigma, contiguous(a.index))
        tolerance = eigenvalue_tolerance(a.bits, a.sigma.shape[-1])
        fault, _ = run_kernel(kernel, *boxes, tolerance, *rest)
        raise_fault(fault, a.validate, a.names, a.sigma, a.index, (a.lower, a.upper))

    @classmethod
    def batch(cls, a: Arguments, size: int, batched: set[str]) -> Outputs:
        rows = [name for name in ("lower", "upper", "mean", "seeds") if name in cls.names]
        merged = Merged(a, size, batched, rows, "sigma", ["lower"])
        return tuple(merged.split_rows(out) for out in cls.call(merged.arguments))


class TruncatedSample(_Truncated):
    schema = f"truncated_sample({_BOXES}, Tensor seeds, SymInt samples) -> Tensor"

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        return (doubles(a.sigma, a.lower.shape[0], a.samples, a.sigma.shape[-1]),)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        cls.run("sample", a, a.seeds.contiguous(), *outputs)


class TruncatedMoments(_Truncated):
    schema = f"truncated_moments({_BOXES}, int draws, int seed) -> (Tensor, Tensor)"

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        n, m = a.lower.shape
        return doubles(a.sigma, n, m), doubles(a.sigma, n, m, m)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        cls.run("moments", a, a.draws, sobol.directions(a.sigma.shape[-1], a.seed), *outputs)


truncated_sample = TruncatedSample.register()
truncated_moments = TruncatedMoments.register()
