"""What follows from the pattern alone: the independent blocks, and the pairs that matter."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._ops.sparse.factor import Shape, check_width, kernel, remembered

_MOST_EXACT = 2  # effects of a block that quadrature takes
_LEAST_PADDED = 8
# An observation takes about this many pairs, or up to the second number for its next neighbours.
# By judgement: on lattices that leaves an error within the noise of the references.
_PAIRS, _ADJACENT_PAIRS = 24, 150
_DEPTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
# The pairs of groups up to such a size are taken one by one, as the next limit allows. The first
# is for as many observations in all.
_LARGEST_GROUPS = (400, 64, 16, 4, 0)
_PAIR_ENTRIES = 2**24  # of the inverse, that all pairs together read
_SAMPLED = 256  # observations, from which the number of pairs is judged
# The factor is widened to hold every pair if it then takes this few multiply-adds, in all and for
# each observation: about what the rest of a pass costs.
_CHEAP_WORK, _CHEAP_WORK_EACH = 2e7, 2e3


class Blocks(NamedTuple):
    """All the blocks of `rank` effects. Entries and observations are numbered as in the whole."""

    rank: int
    number: int
    entries: Tensor  # of the prior
    cells: Tensor  # where those go in (number, rank, rank)
    members: Tensor  # the observations
    owners: Tensor  # the block of each
    columns: Tensor  # within the block
    buckets: list[Tensor]  # (blocks, size) numbers among the members, padded with their count


def _buckets(owners: Tensor, count: int) -> list[Tensor]:
    sizes, order = owners.bincount(minlength=count), owners.argsort(stable=True)
    starts, order = sizes.cumsum(0) - sizes, torch.cat([order, order.new_full((1,), len(order))])
    classes, buckets = sizes.clamp(min=_LEAST_PADDED).double().log2().ceil(), []
    for each in classes.unique():
        chosen = (classes == each).nonzero()
        steps = torch.arange(max(int(sizes[chosen].max()), _LEAST_PADDED), device="cpu")
        buckets.append(order[torch.where(steps < sizes[chosen], starts[chosen] + steps, -1)])
    return buckets


def _squares(left: Tensor, right: Tensor) -> Tensor:
    """The edges from each of a row's nodes to each of another's."""
    return torch.stack(torch.broadcast_tensors(left[:, :, None], right[:, None, :])).view(2, -1)


def _near_pairs(edges: Tensor, nodes: int, columns: Tensor) -> Tensor:
    m, width = columns.shape
    step, most = 1 + m // _SAMPLED, _PAIR_ENTRIES / (m * width**2)

    def pairs(depth: int, largest: int, step: int) -> Tensor:
        return kernel("near_pairs", edges, nodes, columns, depth, largest, step).view(-1, 2)

    def each(depth: int, largest: int) -> float:
        return len(pairs(depth, largest, step)) * step / m

    sizes = _LARGEST_GROUPS[m > _LARGEST_GROUPS[0] :]
    largest, depth = next(size for size in sizes if each(0, size) <= most), 0
    for further in _DEPTHS if edges.shape[1] else ():
        if each(further, largest) > min(most, _PAIRS if depth else _ADJACENT_PAIRS):
            break
        depth = further
    return pairs(depth, largest, 1).T.contiguous()


class Rest:
    """The blocks that expectation propagation takes, with their nodes numbered anew.

    Its matrices hold the entries at `places` in the factor. Each
    `*_at` says where among those some entries are.
    """

    def __init__(self, edges: Tensor, columns: Tensor, chosen: Tensor, effects: int) -> None:
        check_width(*columns.shape)
        self.entries = chosen[edges[0]].nonzero()[:, 0]
        self.members = chosen[columns[:, 0]].nonzero()[:, 0]
        numbers, sizes = chosen.cumsum(0) - 1, (int(chosen.sum()), int(chosen[:effects].sum()))
        self.columns = columns = numbers[columns[self.members]]
        low, high = numbers[edges[:, self.entries]].aminmax(dim=0)
        keys, self.merged = (low * sizes[0] + high).unique(return_inverse=True)
        self.edges = edges = torch.stack([keys // sizes[0], keys % sizes[0]])
        self.prior_shape = Shape(edges, *sizes)
        self.prior_places = self.prior_shape.places(edges)

        needed = torch.cat([edges, _squares(columns, columns)], 1)
        pairs = _near_pairs(edges[:, edges[0] != edges[1]], sizes[0], columns)
        crossings, area = _squares(columns[pairs[0]], columns[pairs[1]]), columns.shape[1] ** 2
        shape, cheap = Shape(needed, *sizes), _CHEAP_WORK + _CHEAP_WORK_EACH * len(columns)
        if shape.work < cheap and (shape.places(crossings) < 0).any():
            with contextlib.suppress(MemoryError):
                wider = Shape(torch.cat([needed, crossings], 1), *sizes)
                shape = wider if wider.work < cheap else shape
        between = shape.places(crossings).view(-1, area)
        held = (between >= 0).all(1)
        self.shape, self.pairs, between = shape, pairs[:, held].contiguous(), between[held]

        own, used = shape.places(needed), torch.zeros(shape.entries, dtype=torch.bool, device="cpu")
        used[own] = used[between] = True
        self.places, compact = used.nonzero()[:, 0], used.cumsum(0) - 1
        self.prior_at, self.own_at = compact[own].split([len(keys), len(own) - len(keys)])
        self.pair_at, self.node_at = compact[between].flatten(), compact[shape.diagonal]

        # Where two observations share a node, the sum over that node's pairs holds theirs too.
        self.distinct = ~(columns[:, :, None] == columns[:, None, :]).tril(-1).any(-1)
        left, right = self.pairs
        same = columns[left][:, :, None] == columns[right][:, None, :]
        pair, a, b = (same & self.distinct[left, :, None] & self.distinct[right, None]).nonzero().T
        self.shared = self.pairs[:, pair].contiguous()
        self.shared_slots = self.shared * columns.shape[1] + torch.stack([a, b])


class Plan(NamedTuple):
    exact: list[Blocks]
    rest: Rest | None


@remembered
def plan_for(edges: Tensor, columns: Tensor, nodes: int, effects: int) -> Plan:
    """`edges` are the prior's. Nodes that bear on no observation are left out."""
    labels, width = columns.new_empty(nodes), columns.shape[1]
    links = torch.stack([columns[:, :1].expand(-1, width - 1), columns[:, 1:]]).flatten(1)
    kernel("sparse_components", torch.cat([edges, links], 1), labels)
    sizes, owners = labels.bincount(minlength=nodes), labels[columns[:, 0]]
    order, local = labels.argsort(stable=True), torch.empty_like(labels)
    local[order] = torch.arange(nodes, device="cpu") - (sizes.cumsum(0) - sizes)[labels[order]]
    sizes[labels[effects:]] = _MOST_EXACT + 1
    sizes[owners.bincount(minlength=nodes) == 0] = 0
    exact = []
    for rank in range(1, _MOST_EXACT + 1):
        chosen = sizes == rank
        if count := int(chosen.sum()):
            blocks, members = chosen.cumsum(0) - 1, chosen[owners].nonzero()[:, 0]
            entries = chosen[labels[edges[0]]].nonzero()[:, 0]
            i, j = edges[:, entries]
            cells, own = (
                (blocks[labels[i]] * rank + local[i]) * rank + local[j],
                blocks[owners[members]],
            )
            parts = members, own, local[columns[members]], _buckets(own, count)
            exact.append(Blocks(rank, count, entries, cells, *parts))
    others = (sizes > _MOST_EXACT)[labels]
    return Plan(exact, Rest(edges, columns, others, effects) if others.any() else None)
