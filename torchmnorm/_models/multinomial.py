"""The probability that each of several noisy utilities is the greatest.

Alternative c wins if noise[j] - noise[c] <= utility[c] - utility[j] for every j, which is a box in
the contrasts noise[j] - noise[c]. Contrast c itself is left unbounded.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import PER_COMPONENT, Reader, broadcast_batches
from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.layout import pick
from torchmnorm._methods import BoxMethod
from torchmnorm._models.probit import nan_where_invalid
from torchmnorm._numerics.masks import may_hold
from torchmnorm._runtime.operator import is_plain
from torchmnorm._runtime.pieces import PIECE_ENTRIES, unrecorded
from torchmnorm._structures import BoxRequest, Structure, read_matrix

# Compiling and transforms allow no pieces, and this many dense alternatives' contrasts fill 1 GB.
_MAX_TRACED_ALTERNATIVES = 512


def log_choice_probabilities(
    utility: Any, sigma: Any, choice: Any, method: BoxMethod, validate: bool
) -> Tensor:
    """One call of the layer."""
    reader, checks = Reader(), Checks(validate, "utility")
    matrix = read_matrix(reader, sigma, checks)
    k = matrix.size
    u = reader.vector("utility", utility, k, PER_COMPONENT, scalar=False)
    u, matrix = reader.settle(u.double()), matrix.settled(reader)
    shapes = {"utility": u.shape[:-1], "sigma": matrix.batch}
    chosen = None
    if choice is not None:
        chosen = reader.settle(reader.fork().tensor("choice", choice).detach())
        shapes["choice"] = chosen.shape
    broadcast_batches(shapes)

    valid = (u < math.inf).all(-1) & (u > -math.inf).any(-1)
    checks.require(valid, "utility has a NaN or inf, or is all -inf, in row {row}")
    if chosen is not None:
        listed = (chosen >= 0) & (chosen < k) & (chosen == chosen.floor())
        message = "choice is invalid in row {row}: k alternatives are numbered 0 to k - 1"
        checks.require(listed, message)
        valid, chosen = valid & listed, torch.where(listed, chosen, 0).long()
    # 0 in a good row. As a term of the limits, it makes a bad one NaN.
    flaw = torch.where(valid, nan_where_invalid(matrix, None), math.nan)[..., None]

    u, first, log_count = _merge_twins(u, matrix)
    if chosen is None:
        log_p = _of_all(matrix, u, flaw, method)
        return reader.loss(log_p if first is None else pick(log_p[..., None, :], first) - log_count)
    winner = chosen if first is None else pick(first, chosen)
    log_p = matrix.by_pieces(
        lambda *rows: _log_win(*rows, method),  # type: ignore[call-arg]
        (u, winner[..., None], flaw),
        matrix.derived_entries(),
    )
    return reader.loss(log_p if first is None else log_p - pick(log_count, chosen))


def _log_win(
    noise: Structure, u: Tensor, chosen: Tensor, flaw: Tensor, method: BoxMethod
) -> Tensor:
    """The log-probability of the chosen alternatives. `chosen` and `flaw` are `(..., 1)`."""
    own, chosen = torch.arange(u.shape[-1], device=u.device) == chosen, chosen[..., 0]
    absent = u == -math.inf
    finite, lost = torch.where(absent, 0, u), pick(absent, chosen)
    lead = pick(finite, chosen)[..., None] - finite
    upper = torch.where(own | absent | lost[..., None], math.inf, lead) + flaw
    log_p = noise.contrasts(chosen).box(None, upper, None, BoxRequest(method))[0]
    return log_p - torch.where(lost, math.inf, 0)


def _of_all(noise: Structure, u: Tensor, flaw: Tensor, method: BoxMethod) -> Tensor:
    k, tensors = u.shape[-1], noise.tensors()

    def piece(chosen: Tensor, u: Tensor, *own: Tensor) -> Tensor:
        each = noise.with_tensors(dict(zip(tensors, own, strict=True)))
        each = each.mapped(lambda tensor, axes: tensor.unsqueeze(-1 - axes))
        return _log_win(each, u[..., None, :], chosen, flaw[..., None], method)

    every, entries = torch.arange(k, device=u.device)[:, None], noise.derived_entries()
    if is_plain(u, *tensors.values()):
        step = max(
            1, 4 * PIECE_ENTRIES // max(1, flaw.numel() * k + math.prod(noise.batch) * entries)
        )
        if step < k:
            return torch.cat(
                [unrecorded(piece, x, u, *tensors.values()) for x in every.split(step)], -1
            )
    elif k > _MAX_TRACED_ALTERNATIVES and entries >= k * k and not u.is_meta:
        raise ValueError(
            f"under torch.compile or a transform, MultinomialProbit takes at most "
            f"{_MAX_TRACED_ALTERNATIVES} alternatives, and there are {k}; pass choice"
        )
    return piece(every, u, *tensors.values())


def _merge_twins(u: Tensor, noise: Structure) -> tuple[Tensor, Tensor | None, Tensor]:
    """Of alternatives with the same noise, offers only the first of those with the most utility.

    Also gives each alternative's first twin, or None if none has one, and the log of their number.
    """
    same = noise.same_components()
    if same is None or not may_hold(same.triu(1)):
        return u, None, u
    own, rival = u[..., :, None], u[..., None, :]
    twins = same & (rival == own)
    first = twins.byte().argmax(-1)
    repeated = first != torch.arange(u.shape[-1], device=u.device)
    beaten = (same & (rival > own)).any(-1)
    return torch.where(repeated | beaten, -math.inf, u), first, twins.sum(-1).double().log()
