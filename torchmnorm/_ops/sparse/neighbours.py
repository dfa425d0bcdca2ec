"""The neighbours of Vecchia's approximation."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmnorm._ops.sparse.factor import kernel, remembered
from torchmnorm._runtime.operator import Operator, Outputs, operator


@remembered
def _neighbours(points: Tensor, count: int) -> Outputs:
    distinct, codes = points.unique(dim=0, return_inverse=True)
    own = torch.arange(len(points), device="cpu")
    nodes = own.new_empty(len(distinct)).scatter_reduce_(0, codes, own, "amin", include_self=False)
    # A random order is nearly the best (Guinness 2018), and a fixed one keeps results the same.
    order = torch.randperm(len(nodes), generator=torch.Generator().manual_seed(0), device="cpu")
    widest_first = distinct.std(0, correction=0).argsort(descending=True, stable=True)
    shuffled, found = distinct[order][:, widest_first], own.new_empty(len(nodes), count)
    kernel("earlier_neighbours", shuffled, shuffled[:, 0].argsort(stable=True), found)
    columns, ordered = own[:, None].repeat(1, count + 1), nodes[order]
    columns[ordered, :-1] = torch.where(found < 0, ordered[:, None], ordered[found])
    return columns, nodes[codes]


@operator("nearest_earlier", outputs=2)
class NearestEarlier(Operator):
    """Gives `(m, count + 1)`: each point's neighbours and then itself, which also stands for those
    that it lacks. Also gives the first point at each one's place. A repeat has no neighbours."""

    points: Tensor
    count: int

    def allocate(self) -> Outputs:
        m = self.points.shape[0]
        return tuple(
            self.points.new_empty(s, dtype=torch.int64) for s in ((m, self.count + 1), (m,))
        )

    def compute(self, outputs: Outputs) -> None:
        for output, found in zip(outputs, _neighbours(self.points, self.count), strict=True):
            output.copy_(found)

    def vmap(self, size: int, batched: set[str]) -> Outputs:
        each = [NearestEarlier(points, self.count).call() for points in self.points]
        return tuple(torch.stack(parts) for parts in zip(*each, strict=True))
