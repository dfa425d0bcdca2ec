"""The box probability operator and its gradient."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._formulas.closed_form import closed_form
from torchmnorm._formulas.smooth_ghk import is_smooth, smooth_scores
from torchmnorm._limits import AUTO_CLOSED_FORM, AUTO_QUADRATURE, MAX_CLOSED_FORM, MAX_RTOL_DRAWS
from torchmnorm._ops.settings import GRADIENTS, RULES, Settings
from torchmnorm._plumbing import sobol
from torchmnorm._plumbing.extension import run_kernel
from torchmnorm._plumbing.faults import raise_fault
from torchmnorm._plumbing.gradient import GradientOperator, ValueOperator
from torchmnorm._plumbing.operator import Arguments, Gradients, Outputs, doubles, replace
from torchmnorm._plumbing.rows import contiguous, eigenvalue_tolerance, matrix_index

_ARGUMENTS = (
    "Tensor? lower, Tensor? upper, Tensor? mean, Tensor sigma, Tensor? index, int[] settings, "
    "float rtol, Tensor? points, str names"
)
_NOISY = (
    "sigma is nearly singular, so the pathwise gradient is noisy. Use GHK(gradient='closed_form') "
    "or add a multiple of the identity; GHK(gradient='pathwise') silences this"
)


def _run(
    a: Arguments,
    n: int,
    values: Sequence[Tensor | None] = (None, None),
    weight: Tensor | None = None,
    gradients: Sequence[Tensor | None] = (None,) * 4,
    known: Tensor | None = None,
    noisy: Tensor | None = None,
) -> int:
    """Runs the kernel, and gives the number of rows that ran out of draws."""
    s, m, for_gradient = Settings(*a.settings), a.sigma.shape[-1], weight is not None
    points = contiguous(a.points)
    if points is None and m > s.quadrature_limit(for_gradient) and RULES[s.rule] != "gassmann":
        points = sobol.directions(m, s.seed)
    inputs = (a.lower, a.upper, a.mean, a.sigma, contiguous(a.index))
    options = (eigenvalue_tolerance(s.bits, m), s.for_kernel(m, for_gradient, a.points is not None))
    outputs = (*values, *gradients, noisy)
    fault, capped = run_kernel("box", n, *inputs, *options, a.rtol, points, weight, known, *outputs)
    raise_fault(fault, bool(s.validate), a.names, a.sigma, a.index, (a.lower, a.upper))
    return capped


class BoxGradient(GradientOperator):
    """`known` is the forward pass's result, which spares the kernel computing it again."""

    schema = (
        f"box_gradient(Tensor weight, Tensor known, bool[] wanted, {_ARGUMENTS}) "
        "-> (Tensor, Tensor, Tensor, Tensor)"
    )
    inputs = ("lower", "upper", "mean", "sigma")
    extra_rows = ("weight", "known")
    differentiable = ("weight", *inputs)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        s, n, m = Settings(*a.settings), a.weight.shape[0], a.sigma.shape[-1]
        wanted = [out if wish else None for out, wish in zip(outputs, a.wanted, strict=True)]
        if GRADIENTS[s.gradient] == "closed_form" and m > AUTO_QUADRATURE:
            return cls._compute_closed_form(a, wanted)
        # Quadrature's gradient must not be divided by GHK's estimate of P.
        known = None if RULES[s.rule] == "ghk" else a.known.contiguous()
        adapts = GRADIENTS[s.gradient] == "auto" and s.tilt and m > AUTO_QUADRATURE
        noisy = doubles(a.sigma, n).zero_() if adapts else None
        _run(a, n, weight=a.weight, gradients=wanted, known=known, noisy=noisy)
        if noisy is None or not noisy.any():
            return None
        if m <= AUTO_CLOSED_FORM:
            return cls._add_closed_form(a, wanted, noisy != 0)
        return warnings.warn(_NOISY, RuntimeWarning, stacklevel=2)

    @classmethod
    def _compute_closed_form(cls, a: Arguments, wanted: list[Tensor | None]) -> None:
        n = a.weight.shape[0]
        # One block of draws through the kernel raises for the gradients that do not exist.
        quick = Settings(*a.settings)._replace(draws=1, tilt=0)
        _run(
            replace(a, settings=quick, rtol=0.0, points=None), n, weight=a.weight, gradients=wanted
        )
        # Below this log P, differences of logarithms are too coarse; bad rows stay NaN.
        pathwise = ~(a.known > -1e6)
        _run(a, n, weight=torch.where(pathwise, a.weight, 0), gradients=wanted)
        cls._add_closed_form(a, wanted, (a.weight != 0) & ~pathwise)

    @classmethod
    def _add_closed_form(cls, a: Arguments, wanted: list[Tensor | None], chosen: Tensor) -> None:
        n, m = a.weight.shape[0], a.sigma.shape[-1]
        index, step = matrix_index(a.sigma, a.index, n), max(1, 2**20 // m**4)
        for rows in torch.arange(n, device="cpu")[chosen].split(step):
            places = {"sigma": index[rows]}
            for name in cls.inputs[:-1]:
                if getattr(a, name) is not None:
                    places[name] = rows % len(getattr(a, name))
            part = {name: getattr(a, name)[place] for name, place in places.items()}
            scores = closed_form(replace(a, index=None, **part), wanted[-1] is not None)
            for name, out in zip(cls.inputs, wanted, strict=True):
                if out is not None:
                    weighted = scores[name].movedim(0, -1) * a.weight[rows]
                    out.index_add_(0, places[name], weighted.movedim(-1, 0))

    @classmethod
    def formulas(cls, a: Arguments, with_sigma: bool) -> Gradients:
        s, m = Settings(*a.settings), a.sigma.shape[-1]
        if m > MAX_CLOSED_FORM:
            raise ValueError(
                f"second derivatives of a probability take at most {MAX_CLOSED_FORM} components, "
                f"and sigma has {m}"
            )
        if is_smooth(a):
            return smooth_scores(a)
        return closed_form(replace(a, settings=s._replace(precise=1)), with_sigma)


class Box(ValueOperator):
    """Gives the value and its error bound, which is empty unless the settings ask for it."""

    schema = f"box({_ARGUMENTS}) -> (Tensor, Tensor)"
    differentiable = BoxGradient.inputs
    gradient = BoxGradient

    @classmethod
    def allocate(cls, a: Arguments) -> Outputs:
        n = cls.rows(a)
        return doubles(a.sigma, n), doubles(a.sigma, n if Settings(*a.settings).error else 0)

    @classmethod
    def compute(cls, a: Arguments, *outputs: Tensor) -> None:
        value, error = outputs
        n = len(value)
        capped = _run(a, n, (value, error if len(error) else None))
        if capped:
            cap = max(MAX_RTOL_DRAWS, Settings(*a.settings).draws)
            cap = cap if a.points is None else len(a.points)
            message = (
                f"GHK reached its cap of {cap} draws before rtol={a.rtol:g} in {capped} of {n} rows"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)


BoxGradient.register()
box = Box.register()
