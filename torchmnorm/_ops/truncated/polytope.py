"""Exact draws and Markov chains in a polytope."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmnorm._ops.truncated.draws import Boxes
from torchmnorm._runtime.operator import Outputs, SymInt, doubles, operator
from torchmnorm._runtime.rows import contiguous

# Memory for the draws behind some rows' moments: 32 MB.
_HELD_ENTRIES = 2**22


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
