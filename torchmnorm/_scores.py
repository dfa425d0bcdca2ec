"""Per-row gradients: the scores that sandwich and outer-product standard errors need."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmnorm._arguments import Indices, TensorLike, read_choice, read_flag
from torchmnorm._call import Call, Tensors
from torchmnorm._functions import MarginalList
from torchmnorm._methods import Method

MarginalGradients = tuple[Tensor | None, ...] | None


class DensityGradients(NamedTuple):
    """What `dmnorm_grad` gives."""

    value: Tensor
    x: Tensor | None
    mean: Tensor | None
    sigma: Tensor | None
    marginal: MarginalGradients


class ProbabilityGradients(NamedTuple):
    """What `pmnorm_grad` gives."""

    value: Tensor
    lower: Tensor | None
    upper: Tensor | None
    given_x: Tensor | None
    mean: Tensor | None
    sigma: Tensor | None
    marginal: MarginalGradients
    error: Tensor | None


def _scores(
    call: Call, evaluate: Callable[[Tensors], Any], wrt: Any, fields: Sequence[str]
) -> tuple[Tensor, Tensor, list[Any]]:
    """Gives each row its own view of every wanted argument, and takes one backward pass."""
    if wrt is not None and not isinstance(wrt, (str, list, tuple, set, frozenset)):
        raise TypeError(f"wrt must hold names from {tuple(fields)}, and is {wrt!r}")
    wrt = fields if wrt is None else [wrt] if isinstance(wrt, str) else wrt
    wanted = [read_choice("wrt", name, fields) for name in wrt]
    batch, tensors, rest = call.batch(), dict(call.tensors), call.m - len(call.given)
    for name, size, fill in (
        ("mean", call.m, 0),
        ("lower", rest, -math.inf),
        ("upper", rest, math.inf),
    ):
        if name in wanted and name not in tensors:
            tensors[name] = tensors["sigma"].new_full((size,), fill)
    own = {
        name: t.expand(*batch, *t.shape[-2 if name == "sigma" else -1 :])
        for name, t in tensors.items()
        if name.split("[")[0] in wanted and t.shape[-1] > 0
    }
    gradients = {}
    if own:
        traced: Any = torch.func.vjp(lambda t: evaluate({**tensors, **t}), own, has_aux=True)
        value, pullback, error = traced
        gradients = pullback(torch.ones_like(value))[0]
    else:
        value, error = evaluate(tensors)
    found: dict[str, Any] = {name: call.reader.result(g) for name, g in gradients.items()}
    if "marginal" in wanted:
        found["marginal"] = tuple(found.get(f"marginal[{i}]") for i in range(call.m))
    return value, error, [found.get(name) for name in fields]


def dmnorm_grad(
    x: TensorLike,
    mean: TensorLike | None,
    sigma: TensorLike,
    *,
    given_ind: Indices | None = None,
    marginal: MarginalList | None = None,
    log: bool = False,
    validate: bool = True,
    wrt: str | Sequence[str] | None = None,
) -> DensityGradients:
    """`dmnorm` with one gradient per row, even for an argument that the rows share.

    Args:
        wrt: The fields to compute, from ``"x"``, ``"mean"``, ``"sigma"`` and ``"marginal"``; the
            others are ``None``. By default, all. The other arguments are those of `dmnorm`.

    Returns:
        ``value`` ``(...)``, ``x`` and ``mean`` ``(..., m)``, ``sigma`` ``(..., m, m)``, and
        ``marginal``, with one entry per component: ``(..., k)`` for ``k`` parameters, or ``None``.

    Example:
        >>> tm.dmnorm_grad([[1, 0], [0, 2]], None, torch.eye(2), log=True).mean
        tensor([[1., 0.],
                [0., 2.]])
    """
    call = Call(mean, sigma, given_ind, marginal, validate).with_point(x)
    log = read_flag("log", log)
    value, _, gradients = _scores(
        call, lambda tensors: (call.density(tensors, log), []), wrt, DensityGradients._fields[1:]
    )
    return DensityGradients(call.reader.result(value), *gradients)


def pmnorm_grad(
    lower: TensorLike | None,
    upper: TensorLike | None,
    mean: TensorLike | None,
    sigma: TensorLike,
    *,
    given_ind: Indices | None = None,
    given_x: TensorLike | None = None,
    marginal: MarginalList | None = None,
    log: bool = False,
    method: Method = "auto",
    return_error: bool = False,
    validate: bool = True,
    wrt: str | Sequence[str] | None = None,
) -> ProbabilityGradients:
    """`pmnorm` with one gradient per row, even for an argument that the rows share.

    Args:
        wrt: The fields to compute, from ``"lower"``, ``"upper"``, ``"given_x"``, ``"mean"``,
            ``"sigma"`` and ``"marginal"``; the others are ``None``. By default, all. The other
            arguments are those of `pmnorm`.

    Returns:
        ``value`` ``(...)``, ``lower`` and ``upper`` ``(..., m - g)``, ``given_x`` ``(..., g)``,
        ``mean`` ``(..., m)``, ``sigma`` ``(..., m, m)``, ``marginal`` as for `dmnorm_grad`, and
        with ``return_error`` the value's ``error``.

    Example:
        >>> scores = tm.pmnorm_grad(None, torch.zeros(100, 2), None, torch.eye(2), log=True)
        >>> scores.sigma.shape, scores.upper[0]
        (torch.Size([100, 2, 2]), tensor([0.7979, 0.7979]))
    """
    call = (
        Call(mean, sigma, given_ind, marginal, validate).with_given(given_x).with_box(lower, upper)
    )
    log, return_error = read_flag("log", log), read_flag("return_error", return_error)

    def evaluate(tensors: Tensors) -> tuple[Tensor, Any]:
        value, error = call.box(tensors, method, log, return_error)
        return value, error if return_error else []

    value, error, gradients = _scores(call, evaluate, wrt, ProbabilityGradients._fields[1:-1])
    gradients.append(call.rounded_error(value, error) if return_error else None)
    return ProbabilityGradients(call.reader.result(value), *gradients)
