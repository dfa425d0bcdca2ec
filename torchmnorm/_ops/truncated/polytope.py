"""Exact draws and Markov chains in a polytope."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmnorm._ops.truncated.draws import Boxes
from torchmnorm._runtime.checks import warn_of_rows
from torchmnorm._runtime.operator import (
    Cotangents,
    Direction,
    Gradients,
    Outputs,
    SymInt,
    doubles,
    operator,
)
from torchmnorm._runtime.rows import contiguous, symmetric

# Memory for the draws behind some rows' moments: 32 MB.
_HELD_ENTRIES = 2**22
_DOUBTFUL_SHARE = 1e-2
_UNSETTLED = (
    "the gradient of rsample is biased or very noisy in row {row}, whose polytope has too many "
    "faces for it. Differentiate its mean, or weigh the log_prob of sample()"
)
_FIRST_ORDER = "rsample with dependent rows in linear has first derivatives in reverse mode only"


@operator("polytope_draws", outputs=3)
class PolytopeDraws(Boxes):
    """`sigma` is a root B, and the draws are of z within lower <= mean + B z <= upper.

    Also gives each row's centre and mixing: see `PolytopeJob` in csrc/api/polytope.h.
    """

    seeds: Tensor
    starts: Tensor | None
    samples: SymInt
    warmup: int
    thin: int

    def allocate(self) -> Outputs:
        n, m = self.lower.shape[0], self.sigma.shape[-1]
        return tuple(doubles(self.sigma, n, *shape) for shape in ((self.samples, m), (m,), ()))

    def compute(self, outputs: Outputs) -> None:
        boxes = self.lower, self.upper, self.mean, self.sigma, contiguous(self.index)
        chain = self.seeds.contiguous(), contiguous(self.starts), self.warmup, self.thin
        self.run("polytope_draws", *boxes, *chain, *outputs)


@operator("polytope_moments", outputs=3)
class PolytopeMoments(Boxes):
    """The mean and covariance of those z, and the mixing of the fixed chains that give them."""

    samples: int
    warmup: int

    def allocate(self) -> Outputs:
        n, m = self.lower.shape[0], self.sigma.shape[-1]
        return tuple(doubles(self.sigma, n, *shape) for shape in ((m,), (m, m), ()))

    def compute(self, outputs: Outputs) -> None:
        n, m = outputs[0].shape
        index = torch.arange(len(self.sigma)).expand(n) if self.index is None else self.index
        step = max(1, _HELD_ENTRIES // (self.samples * m))
        for rows in torch.arange(n).split(step):
            vectors = (x.expand(n, -1)[rows] for x in (self.lower, self.upper, self.mean))
            lower, upper, mean = vectors
            wishes = index[rows], self.bits, False, self.names, 0 * rows, None
            chains = PolytopeDraws(
                lower, upper, mean, self.sigma, *wishes, self.samples, self.warmup, 1
            )
            draws, _, outputs[2][rows] = chains.call()
            outputs[0][rows] = centre = draws.mean(1)
            draws -= centre[:, None]
            outputs[1][rows] = draws.mT @ draws / self.samples


@operator("polytope_draw_gradient", outputs=4)
class PolytopeDrawGradient(Boxes):
    """See `PolytopeGradientJob` in csrc/api/polytope.h."""

    seeds: Tensor
    draws: Tensor
    weights: Tensor

    differentiable = ("weights", "draws")

    def allocate(self) -> Outputs:
        n, (c, m) = self.lower.shape[0], self.sigma.shape[-2:]
        return tuple(doubles(self.sigma, n, *shape) for shape in ((c,), (c,), (m,), (m, m)))

    def compute(self, outputs: Outputs) -> None:
        boxes = self.lower, self.upper, self.mean, self.sigma, contiguous(self.index)
        given = (x.contiguous() for x in (self.seeds, self.draws, self.weights))
        left = self.draws.new_zeros(len(self.seeds))
        self.run("polytope_gradient", *boxes, *given, *(x.zero_() for x in outputs), left)
        warn_of_rows(left > _DOUBTFUL_SHARE, _UNSETTLED)

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        raise NotImplementedError(_FIRST_ORDER)

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        raise NotImplementedError(_FIRST_ORDER)


@operator("polytope_reparameterize")
class PolytopeReparameterize(Boxes):
    """A copy of exact draws, which depends on the limits and on the mean and covariance of z.

    Those are `shift` and `spread`, whose values count as 0 and I. All four have every row.
    """

    seeds: Tensor
    draws: Tensor
    shift: Tensor
    spread: Tensor

    differentiable = ("lower", "upper", "shift", "spread")

    def allocate(self) -> Outputs:
        return (doubles(self.sigma, *self.draws.shape),)

    def compute(self, outputs: Outputs) -> None:
        outputs[0].copy_(self.draws)

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs

    def vjp(self, saved: Outputs, cotangents: Cotangents, needed: list[str]) -> Gradients:
        low, high = self.lower.detach(), self.upper.detach()
        rest = self.mean, self.sigma, self.index, self.bits, self.validate, self.names, self.seeds
        lower, upper, shift, spread = PolytopeDrawGradient(
            low, high, *rest, saved[0], cotangents[0]
        ).call()
        return {"lower": lower, "upper": upper, "shift": shift, "spread": symmetric(spread)}

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        raise NotImplementedError(_FIRST_ORDER)
