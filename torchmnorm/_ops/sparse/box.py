"""The probability of a box, and predictions from it, block by block."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from torchmnorm._methods import is_loose
from torchmnorm._ops.box.probability import DOUBTFUL, ERROR
from torchmnorm._ops.sparse import chains
from torchmnorm._ops.sparse.graph import Graph, graph_for
from torchmnorm._ops.sparse.matrices import Matrix
from torchmnorm._ops.sparse.plan import Plan, plan_for
from torchmnorm._ops.sparse.rest import Rest, large_error
from torchmnorm._ops.sparse.rows import Rows, Wishes, chosen, row_sums, summed
from torchmnorm._runtime.derivatives import RowOperator
from torchmnorm._runtime.operator import Direction, Gradients, Outputs, SymInt, doubles, operator
from torchmnorm._runtime.report import Doubt, Fault, Report, warn_caller
from torchmnorm._runtime.rows import by_row, take, total

# The part of a tolerance that exact blocks take beside others, since they gain digits cheaply.
_EXACT_SHARE = 0.05


def _alike(*patterns: Tensor) -> list[slice]:
    """All the rows together if they share these, and else one by one."""
    if all(len(x) == 1 or bool((x == x[0]).all()) for x in patterns):
        return [slice(0, None)]
    return [slice(i, i + 1) for i in range(max(map(len, patterns)))]


def _across(graph: Graph, cuts: Tensor, rows: Rows, log_p: Tensor, *, again: bool) -> Tensor:
    """An entry e of Q between two blocks adds -e E[u_i] E[u_j] / 2 to log P, to first order.

    Those means are Q^-1 A' times the gradient for the mean of X.
    """
    (pull,) = torch.autograd.grad(log_p.sum(), rows.mean, retain_graph=True, create_graph=again)
    pulls = summed((rows.design * pull[..., None]).flatten(1), graph.columns.flatten(), graph.nodes)
    prior = rows.prior.index_fill(1, cuts, 0)
    means = Matrix(graph.edges[0], graph.edges[1], prior, graph.nodes, graph.effects).solve(pulls)
    left, right = (chosen(means if again else means.detach(), x) for x in graph.edges[:, cuts])
    return -0.5 * row_sums(chosen(rows.prior, cuts) * left * right)


@operator("sparse_probability", outputs=3)
class SparseBox(RowOperator):
    """Gives each row's log P, the columns of `BoxProbability`'s error, and the sites.

    With `edges`, as for `LevelOperator`, the first output holds the levels' probabilities instead.
    Each argument is flattened to a row. `sigma` holds the values of the precision of u, between
    the nodes `first` and `second`, and `design` those of A, at `columns`. A bad row has NaN
    noise.
    """

    lower: Tensor
    upper: Tensor
    mean: Tensor
    design: Tensor
    noise: Tensor
    edges: Tensor | None
    columns: Tensor
    first: Tensor
    second: Tensor
    sigma: Tensor
    index: Tensor | None
    nodes: SymInt
    effects: SymInt
    method: str
    pairs: bool
    rtol: float
    error: bool
    warn: bool
    validate: bool
    names: str

    # The integers are listed so that they follow their rows.
    differentiable = (*Rows._fields[:5], "edges", "columns", "first", "second", "sigma")
    takes_one_row = False
    moving = None  # the entries of `sigma` that the directions of a derivative change

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs[2:]

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        gradient = self.derivative.of(self, outputs[0].detach(), outputs[2].detach(), [], [])
        return [gradient.per_row(tangents), None, None]

    def tightened(self) -> Self | None:
        return self.changed({"rtol": 0.0}) if is_loose(self.method, self.rtol) else None

    def entries_per_row(self) -> int:
        return self.design.shape[1] + self.sigma.shape[1]

    def allocate(self) -> Outputs:
        n, m = self.count_rows(), self.lower.shape[1]
        shapes = () if self.edges is None else (self.edges.shape[1] - m,), (3,), (2 * m,)
        return tuple(doubles(self.sigma, n, *shape) for shape in shapes)

    def _screened(self) -> tuple[Rows, Tensor, Tensor]:
        """The rows, each one's `Fault`, and whether its box is empty."""
        n, m = self.count_rows(), self.lower.shape[1]
        vectors = self.lower, self.upper, self.mean, self.noise
        lower, upper, mean, noise = (x.double().expand(n, m) for x in vectors)
        design = self.design.unflatten(1, (m, -1)).expand(n, -1, -1)
        faults = torch.zeros(n, dtype=torch.int16, device="cpu")
        for fault, wrong in (
            (Fault.REVERSED, lower > upper),
            (Fault.MEAN_NOT_FINITE, ~mean.isfinite()),
            (Fault.UPPER_NAN, upper.isnan()),
            (Fault.LOWER_NAN, lower.isnan()),
            (Fault.SIGMA_NOT_FINITE, ~noise.isfinite()),
        ):
            faults[wrong.any(1)] = fault
        is_point = (noise == 0) & ~design.any(2)
        empty = torch.where(is_point, (mean < lower) | (mean > upper), lower == upper).any(1)
        idle = ((faults != 0) | empty)[:, None]
        if (free := idle | is_point).any():
            lower, upper = lower.masked_fill(free, -math.inf), upper.masked_fill(free, math.inf)
            mean, noise = mean.masked_fill(idle, 0), noise.masked_fill(idle, 1)
        prior = by_row(self.sigma, self.index)[..., 0].expand(n, -1)
        edges = noise.new_empty(1, m, 0) if self.edges is None else self.edges.unflatten(1, (m, -1))
        return (
            Rows(lower, upper, mean, design, noise, prior, edges.expand(n, -1, -1)),
            faults,
            empty,
        )

    def _parts(self, rows: Rows, wishes: Wishes) -> Iterator[tuple[slice, Graph, Rows, list[Any]]]:
        """Rows that share a plan: their places, graph and values, and the rest of its arguments."""
        (n, m), patterns = rows.lower.shape, (self.first, self.second, self.columns)
        for part in _alike(*patterns):
            first, second, columns = (x[part.start % len(x)].long() for x in patterns)
            graph = graph_for(first, second, columns.view(m, -1), self.nodes, self.effects)
            own = rows.at(part)
            own = own._replace(prior=summed(own.prior, graph.merged, graph.edges.shape[1]))
            may_filter = wishes.is_auto and not graph.is_diagonal
            is_seen = own.design[..., : chains.WIDEST * may_filter] != 0
            is_seen = is_seen if own.design.shape[2] <= chains.WIDEST else is_seen[..., :0]
            marks = chosen(own.prior.detach(), graph.loose) != 0, is_seen
            for each in _alike(*marks):
                places = range(n)[part][each]
                yield (
                    slice(places.start, places.stop),
                    graph,
                    own.at(each),
                    [x[each][0] for x in marks],
                )

    def _needs_whole(self, graph: Graph, plan: Plan) -> bool:
        """Whether a derivative for the entries between blocks is more than `_across` gives."""
        if not (len(plan.cuts) and self.sigma.requires_grad):
            return False
        if self.moving is None or self.edges is not None:
            return self.edges is not None
        return bool(self.moving[torch.isin(graph.merged, plan.cuts)].any())

    def _by_plan(
        self, plan: Plan, rows: Rows, wishes: Wishes, sites: Tensor | None, report: Tensor
    ) -> Tensor:
        if wishes.order > 2 and not plan.is_quadrature:
            raise NotImplementedError(
                "beyond groups of one or two effects, a sparse covariance's probability has two "
                "derivatives: for more, use the covariance's .dense()"
            )
        if rows.predicts:
            terms = [blocks.chances(rows, wishes) for blocks in plan.exact]
            if plan.rest is not None:
                terms.append(Rest(plan.rest, rows, wishes, sites).chances(report))
            return total(terms).flatten(1)
        terms, rtol = [], wishes.rtol
        if plan.rest is not None:
            rtol *= _EXACT_SHARE if plan.exact else 0
            rest = Rest(plan.rest, rows, wishes._replace(rtol=wishes.rtol - rtol), sites)
            terms.append(rest.moving_log_p(report) if wishes.order else rest.log_p(report))
        count = sum(blocks.subset.blocks for blocks in plan.exact)
        terms += [x.log_p(rows, wishes._replace(rtol=rtol / count), report) for x in plan.exact]
        return total(terms)

    def _values(self, rows: Rows, sites: Tensor, report: Tensor, order: int) -> Tensor:
        """With an `order`, something with the derivatives up to that. Else it writes the others."""
        error, warn = (self.error or self.rtol > 0) and not order, self.warn and not order
        wishes = Wishes(self.method, self.pairs, self.rtol, error, warn, self.names, order)
        found, sites = [], sites.unflatten(1, (2, -1))
        for part, graph, own, (is_joined, is_seen) in self._parts(rows, wishes):
            plan = plan_for(graph, is_joined, is_seen, wishes.is_auto)
            if order and self._needs_whole(graph, plan):
                is_joined = is_joined | torch.isin(graph.loose, plan.cuts)
                plan = plan_for(graph, is_joined, is_seen, wishes.is_auto)
                found.append(self._by_plan(plan, own, wishes, None, report[part]))
            elif order and len(plan.cuts) and self.sigma.requires_grad:
                own = own._replace(mean=own.mean + torch.zeros_like(own.mean, requires_grad=True))
                log_p = self._by_plan(plan, own, wishes, sites[part], report[part])
                found.append(log_p + _across(graph, plan.cuts, own, log_p, again=order > 1))
            else:
                found.append(self._by_plan(plan, own, wishes, sites[part], report[part]))
        return torch.cat(found)

    def compute(self, outputs: Outputs) -> None:
        value, report, sites = (output.zero_() for output in outputs)
        if len(value) == 0:
            return
        rows, faults, empty = self._screened()
        if self.edges is not None:
            faults[empty & (faults == 0)] = Fault.EMPTY_BOX
        statuses = torch.stack([faults, *[torch.zeros_like(faults)] * 2], 1)
        Report(statuses).raise_fault(self.arguments())
        with torch.no_grad():
            value.copy_(self._values(rows, sites, report, 0))
        bound = report[:, ERROR].masked_fill_(value.view(len(value), -1).isnan().any(1), math.inf)
        doubtful = ~(bound <= (0 if rows.predicts else self.rtol or large_error(value)))
        report[:, DOUBTFUL] = doubtful if self.rtol else report[:, DOUBTFUL].maximum(doubtful)
        if self.edges is None:
            value[(value > 0) & bound.isinf()] = math.nan
            value.clamp_(max=0)
        if self.warn and doubtful.any():
            self._warn(statuses, doubtful, bound[doubtful].max().item())
        value[empty] = -math.inf
        value[faults != 0] = report[faults != 0, ERROR] = math.nan

    def _warn(self, statuses: Tensor, doubtful: Tensor, bound: float) -> None:
        if self.rtol and bound < math.inf:
            statuses[doubtful, 1] = Doubt.TOLERANCE_MISSED
            return Report(statuses).warn(rtol=self.rtol)
        rows = f"{int(doubtful.sum())} of {len(doubtful)} rows"
        problem = f"its bound on the error of log P reaches {bound:.2g}"
        problem = problem if bound < math.inf else "it overflowed or did not converge"
        warn_caller(
            f"the probability under a sparse covariance is doubtful in {rows}: {problem}. Up to "
            "4096 components, the covariance's .dense() takes other methods"
        )

    def by_formula(self, weight: Tensor, known: Any, *rest: Any) -> None:  # type: ignore[override]
        """Under `vmap`, the rows may share these two."""
        n = self.count_rows()
        super().by_formula(weight.expand(n, *weight.shape[1:]), known.expand(n, -1), *rest)

    def differentiate(
        self, weight: Tensor, known: Any, directions: list[Direction], wanted: list[str]
    ) -> Gradients:
        if moves := [each["sigma"].any(0)[:, 0] for each in directions if "sigma" in each]:
            self.moving = total(moves)  # type: ignore[assignment]
        return super().differentiate(weight, known, directions, wanted)

    def formula(self, known: Any, order: int) -> Tensor:
        rows, faults, _ = self._screened()
        values = self._values(rows, known, known.new_zeros(len(faults), 3), order)
        if not faults.any():
            return values
        bad = faults.nonzero()[:, 0]
        spoilt = sum(take(x, bad).sum() for x in (self.lower, self.upper, self.mean, self.design))
        return values + math.nan * spoilt
