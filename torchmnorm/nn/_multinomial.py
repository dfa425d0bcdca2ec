"""The probability that each of several noisy utilities is the greatest.

Alternative c wins if noise[j] - noise[c] <= utility[c] - utility[j] for every j, which is a box in
the contrasts noise[j] - noise[c]. Contrast c itself is left unbounded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmnorm._functions.call import PER_COMPONENT
from torchmnorm._inputs.arguments import Reader, TensorLike, broadcast_batches
from torchmnorm._inputs.checks import Checks
from torchmnorm._methods import Method
from torchmnorm._models.normal import Model
from torchmnorm._runtime.operator import is_eager, is_plain
from torchmnorm._structures import MatrixLike, read_matrix
from torchmnorm.nn._base import ProbitLayer, nan_where_invalid
from torchmnorm.nn._contrasts import Noise, pick, read_noise

# The entries of one piece's contrasts: 16 MB, of which a piece holds a few copies.
_PIECE_ENTRIES = 2**21
# Compiling and transforms allow no pieces, and the contrasts of this many alternatives fill 1 GB.
_MAX_TRACED_ALTERNATIVES = 512


class MultinomialProbit(ProbitLayer):
    """A `log_softmax` with correlated noise: the log-probability that each utility is the greatest.

    A utility of ``-inf`` is an alternative that is not offered. Alternatives with the same utility
    and the same noise share their probability, and the first of them takes the gradient.

    Args:
        method: How to compute probabilities, as for `pmnorm`.
        validate: Raise for a bad row, or a gradient that does not exist. If False, they give NaN.

    Example:
        >>> layer, utility = tm.nn.MultinomialProbit(), torch.tensor([0.0, 0.0, 1.0])
        >>> layer(utility, torch.eye(3)).exp()
        tensor([0.1831, 0.1831, 0.6337])
        >>> layer(utility, torch.eye(3), choice=2).exp()
        tensor(0.6337)
    """

    def __init__(self, *, method: Method = "auto", validate: bool = True) -> None:
        super().__init__(method, validate)

    def forward(
        self, utility: TensorLike, sigma: MatrixLike, choice: TensorLike | None = None
    ) -> Tensor:
        """Takes ``(..., k)`` and ``(..., k, k)``, and gives ``(..., k)``.

        With `choice`, indices of shape ``(...)``, gives that alternative's alone, at 1 / k of the
        cost.
        """
        reader, checks = Reader(), Checks(self.validate, "utility")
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
        flaw = torch.where(valid, nan_where_invalid(Model(None, matrix)), math.nan)

        noise = read_noise(matrix)
        u, first, log_count = _merge_twins(u, noise)
        if chosen is None:
            log_p = self._of_all(u, flaw, noise)
            if first is not None:
                log_p = pick(log_p[..., None, :], first) - log_count
        elif first is None:
            log_p = self._of_chosen(u, chosen, flaw, noise)
        else:
            log_p = self._of_chosen(u, pick(first, chosen), flaw, noise) - pick(log_count, chosen)
        return reader.result(log_p)

    def _log_win(self, u: Tensor, chosen: Tensor, flaw: Tensor, noise: Noise) -> Tensor:
        """The log-probability of the chosen alternatives. All four broadcast."""
        own = torch.arange(u.shape[-1], device=u.device) == chosen[..., None]
        absent = u == -math.inf
        finite, lost = torch.where(absent, 0, u), pick(absent, chosen)
        lead = pick(finite, chosen)[..., None] - finite
        upper = torch.where(own | absent | lost[..., None], math.inf, lead) + flaw[..., None]
        contrasts = noise.contrasts(chosen, Checks(self.validate, "utility"))
        log_p = Model(None, contrasts).box(None, upper, self.method, log=True)[0]
        return log_p - torch.where(lost, math.inf, 0)

    def _of_all(self, u: Tensor, flaw: Tensor, noise: Noise) -> Tensor:
        k = u.shape[-1]

        def piece(begin: int, end: int, u: Tensor, *tensors: Tensor) -> Tensor:
            chosen = torch.arange(begin, end, device=u.device)
            each = type(noise)(*tensors).with_new_axis()
            return self._log_win(u[..., None, :], chosen, flaw[..., None], each)

        if is_plain(u, *noise.tensors):
            entries = flaw.numel() * k + sum(tensor.numel() for tensor in noise.tensors)
            return _in_pieces(piece, k, entries, [u, *noise.tensors])
        if noise.is_dense and k > _MAX_TRACED_ALTERNATIVES and not u.is_meta:
            raise ValueError(
                f"under torch.compile or a transform, MultinomialProbit takes at most "
                f"{_MAX_TRACED_ALTERNATIVES} alternatives, and there are {k}; pass choice"
            )
        return piece(0, k, u, *noise.tensors)

    def _of_chosen(self, u: Tensor, chosen: Tensor, flaw: Tensor, noise: Noise) -> Tensor:
        if not is_plain(u, chosen, *noise.tensors) or flaw.numel() * noise.entries < _PIECE_ENTRIES:
            return self._log_win(u, chosen, flaw, noise)
        batch = flaw.shape
        places = torch.arange(flaw.numel(), device=flaw.device)

        def piece(begin: int, end: int, u: Tensor, *tensors: Tensor) -> Tensor:
            rows = places[begin:end]
            vectors = (_rows(u, 1, batch, rows), _rows(chosen, 0, batch, rows))
            matrices = (_rows(t, a, batch, rows) for t, a in zip(tensors, noise.axes, strict=True))
            return self._log_win(*vectors, flaw.flatten()[rows], type(noise)(*matrices))

        return _in_pieces(piece, len(places), noise.entries, [u, *noise.tensors]).view(batch)


def _merge_twins(u: Tensor, noise: Noise) -> tuple[Tensor, Tensor | None, Tensor]:
    """Of alternatives with the same noise, offers only the first of those with the most utility.

    Also gives each alternative's first twin, or None if none has one, and the log of their number.
    """
    same = noise.same_pairs()
    if same is None or (is_eager(same) and not same.triu(1).any()):
        return u, None, u
    own, rival = u[..., :, None], u[..., None, :]
    twins = same & (rival == own)
    first = twins.byte().argmax(-1)
    repeated = first != torch.arange(u.shape[-1], device=u.device)
    beaten = (same & (rival > own)).any(-1)
    return torch.where(repeated | beaten, -math.inf, u), first, twins.sum(-1).double().log()


def _rows(tensor: Tensor, axes: int, batch: Sequence[int], rows: Tensor) -> Tensor:
    """Some rows of the flattened batch, without expanding the rest. A row has `axes` axes."""
    stack, shape = tensor.shape[: tensor.ndim - axes], tensor.shape[tensor.ndim - axes :]
    places = torch.arange(math.prod(stack), device=tensor.device).view(stack)
    return tensor.reshape(-1, *shape)[places.expand(batch).flatten()[rows]]


def _in_pieces(
    piece: Callable[..., Tensor], count: int, entries: int, tensors: Sequence[Tensor]
) -> Tensor:
    """Joins `piece(begin, end, *tensors)` over `count` items of so many `entries` each.

    The backward pass makes each piece again, so that only one is in memory at a time.
    """
    step = max(1, _PIECE_ENTRIES // max(entries, 1))
    if step >= count:
        return piece(0, count, *tensors)
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    pieces = []
    for begin in range(0, count, step):
        arguments = (begin, min(begin + step, count), *tensors)
        if recorded:
            pieces.append(checkpoint(piece, *arguments, use_reentrant=False))
        else:
            pieces.append(piece(*arguments))
    return torch.cat(pieces, -1)
