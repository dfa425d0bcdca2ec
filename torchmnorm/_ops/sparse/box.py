"""The probability of a box, and predictions from it, block by block."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmnorm._methods import AUTO
from torchmnorm._ops.box.arguments import KINDS
from torchmnorm._ops.box.probability import DOUBTFUL, ERROR, RULE, BoxProbability
from torchmnorm._ops.labels.levels import LowRankLevels
from torchmnorm._ops.sparse.factor import without_idle_multipliers
from torchmnorm._ops.sparse.plan import Blocks, Plan, plan_for
from torchmnorm._ops.sparse.propagation import AWAITING, Fit, Result, Row, fit_at
from torchmnorm._runtime.derivatives import RowOperator
from torchmnorm._runtime.operator import Direction, Outputs, SymInt, doubles, operator
from torchmnorm._runtime.report import Fault, Report, Rule, warn_caller
from torchmnorm._runtime.rows import TRUSTED, by_row, symmetric, take, total

# A bound is reported if it passes the first number, and that share of |log P|.
_LARGE_ERROR, _LARGE_SHARE = 0.1, 0.02
# Noise counts as at least this share of a variance, below which its sum would lose it.
_LEAST_NOISE = 2.0**-53


class _Rows(NamedTuple):
    """In float64, with a leading axis for the rows. One that has no value is left unbounded."""

    lower: Tensor
    upper: Tensor
    mean: Tensor
    design: Tensor
    noise: Tensor
    prior: Tensor
    edges: Tensor


def _sum(values: Tensor) -> Tensor:
    """Along the last axis, with the same bits in any batch."""
    return values.cumsum(-1)[..., -1]


def _chosen(x: Tensor, places: Tensor) -> Tensor:
    """As `index_select` along axis 1, which takes several times as long."""
    return x.gather(1, places.view(-1, *[1] * (x.ndim - 2)).expand(len(x), -1, *x.shape[2:]))


def _some(x: Tensor, increasing: Tensor) -> Tensor:
    return x if len(increasing) == x.shape[1] else _chosen(x, increasing)


def _linearised(box: BoxProbability) -> Tensor:
    """Something with each row's gradient, which spares the kernel a pass for the values."""
    wanted = [x for x in ("lower", "upper", "mean", "sigma") if getattr(box, x).requires_grad]
    if not wanted:
        return box.call()[0]
    with torch.no_grad():
        ones = box.sigma.new_ones(len(box.sigma))
        slopes = box.derivative.of(box, ones, None, [], wanted).by_name()
    return total((getattr(box, x) * slopes[x]).flatten(1).sum(1) for x in wanted)


@operator("sparse_box", outputs=3)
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
    pairs: bool
    rtol: float
    error: bool
    warn: bool
    validate: bool
    names: str

    # The integers are listed so that they follow their rows.
    differentiable = (*_Rows._fields[:5], "edges", "columns", "first", "second", "sigma")
    takes_one_row = False
    is_linear = False  # whether `formula` is to give one derivative alone

    @classmethod
    def saved(cls, outputs: Outputs) -> Sequence[Tensor | None]:
        return outputs[2:]

    def jvp(self, outputs: Outputs, tangents: Direction) -> Sequence[Tensor | None]:
        gradient = self.derivative.of(self, outputs[0].detach(), outputs[2].detach(), [], [])
        return [gradient.per_row(tangents), None, None]

    def entries_per_row(self) -> int:
        return self.design.shape[1] + self.sigma.shape[1]

    def allocate(self) -> Outputs:
        n, m = self.count_rows(), self.lower.shape[1]
        shapes = () if self.edges is None else (self.edges.shape[1] - m,), (3,), (2 * m,)
        return tuple(doubles(self.sigma, n, *shape) for shape in shapes)

    def _screened(self) -> tuple[_Rows, Tensor, Tensor]:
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
            _Rows(lower, upper, mean, design, noise, prior, edges.expand(n, -1, -1)),
            faults,
            empty,
        )

    def _plans(self, rows: _Rows) -> Iterator[tuple[slice, Plan]]:
        """Rows that share a pattern go together."""
        n, m = rows.lower.shape
        patterns = [self.columns, self.first, self.second]
        if self.effects < self.nodes:
            patterns.append(rows.prior != 0)
        is_shared = all(len(x) == 1 or bool((x == x[0]).all()) for x in patterns)
        for part in [slice(0, n)] if is_shared else [slice(i, i + 1) for i in range(n)]:
            columns, *others = (x[part.start % len(x)] for x in patterns)
            edges = torch.stack(others[:2]).long()
            if self.effects < self.nodes:
                edges = without_idle_multipliers(edges, others[2], self.effects)
            yield part, plan_for(edges, columns.long().view(m, -1), self.nodes, self.effects)

    def _exact(self, blocks: Blocks, rows: _Rows, report: Tensor | None) -> Tensor:
        """By the rules for a low rank, on the effects made standard normal."""
        n, rank, members = len(rows.lower), blocks.rank, blocks.members
        cells = rows.prior.new_zeros(n, blocks.number * rank**2)
        cells = cells.index_add(1, blocks.cells, _some(rows.prior, blocks.entries))
        cells = symmetric(cells.view(n, -1, rank, rank))
        design, noise = _some(rows.design, members), _some(rows.noise, members)
        loadings = [(design * (blocks.columns == k)).sum(2) for k in range(rank)]
        factor = [loadings[0] * cells[..., 0, 0].rsqrt().index_select(1, blocks.owners)]
        if rank == 2:
            slope = cells[..., 0, 1] / cells[..., 0, 0]
            scale = (cells[..., 1, 1] - slope * cells[..., 0, 1]).rsqrt()
            slope, scale = (x.index_select(1, blocks.owners) for x in (slope, scale))
            factor.append((loadings[1] - slope * loadings[0]) * scale)
        least = _LEAST_NOISE * sum(x.square() for x in factor) + 1e-300
        packed = torch.stack([*factor, noise + (least - noise).clamp(min=0).detach()], 2)
        own = [_some(x, members) for x in (*rows[:3], rows.edges)]
        fills = -math.inf, math.inf, 0, 0, 1
        order, sizes = (
            torch.cat([x.view(-1) for x in blocks.buckets]),
            [x.numel() for x in blocks.buckets],
        )
        padded = [
            _chosen(pad(x, (*[0, 0] * (x.ndim - 2), 0, 1), value=fill), order).split(sizes, 1)
            for x, fill in zip([*own, packed], fills, strict=True)
        ]
        method, parts = (AUTO._name, *AUTO._encode(rank)), []
        for bucket, *tensors in zip(blocks.buckets, *padded, strict=True):
            *limits, edges, sigma = (x.unflatten(1, bucket.shape).flatten(0, 1) for x in tensors)
            if self.edges is not None:
                rest = edges.flatten(1), sigma, None, *method, TRUSTED, False, self.names
                found = LowRankLevels(*limits, *rest).call()[0]  # type: ignore[call-arg]
                parts.append(found.view(n, bucket.numel(), -1))
                continue
            fields = sigma, None, KINDS["LOW_RANK"], TRUSTED, *method, True, False, False
            box = BoxProbability(*fields, self.names, *limits)  # type: ignore[call-arg]
            box.error, box.warn = self.error or self.rtol > 0, self.warn and report is not None
            value, errors = (_linearised(box), None) if self.is_linear else box.call()
            parts.append(value.view(n, -1))
            if report is not None and errors is not None and box.error:
                errors = errors.view(n, -1, 3)
                report[:, ERROR] += _sum(errors[..., ERROR])
                report[:, RULE:] = report[:, RULE:].maximum(errors[..., RULE:].amax(1))
        if self.edges is None:
            return _sum(torch.cat(parts, 1))
        places = pad(members, (0, 1), value=rows.lower.shape[1])[order]
        zeros = torch.zeros_like(pad(rows.edges[..., 1:], (0, 0, 0, 1)))
        return zeros.index_add(1, places, torch.cat(parts, 1))[:, :-1]

    def _propagated(self, plan: Any, rows: _Rows, sites: Tensor, report: Tensor | None) -> Tensor:
        """Fits the `sites` and fills the `report`. Without one, it is for derivatives alone."""
        members, results = plan.members, []
        lower, upper, mean, design, noise, edges = (
            _some(x, members) for x in (*rows[:5], rows.edges)
        )
        prior = rows.prior.new_zeros(len(mean), plan.edges.shape[1])
        prior = prior.index_add(1, plan.merged, _some(rows.prior, plan.entries))
        tensors = lower - mean, upper - mean, design, noise, prior, edges - mean[..., None]
        for i, row in enumerate(map(Row, *tensors)):
            if report is None:
                fit = fit_at(plan, row, sites[i][:, members], pairs=self.pairs)
                results.append(Result.apply(fit, *row))
                continue
            AWAITING.clear()
            fit = Fit(plan, row, None, pairs=self.pairs)
            converged = fit.converge()
            results.append(fit.result())
            sites[i][:, members] = fit.sites
            inputs = [getattr(self, name) for name in ("sigma", *_Rows._fields[:5])]
            if any(x.requires_grad for x in inputs) and not torch.is_inference_mode_enabled():
                AWAITING.append(fit)
            report[i, ERROR] += fit.bound if converged else math.inf
            report[i, RULE] = Rule.PROPAGATION
        found = torch.stack(results)
        if self.edges is None:
            return found
        return torch.zeros_like(rows.edges[..., 1:]).index_add(1, members, found)

    def _values(self, rows: _Rows, sites: Tensor, report: Tensor | None) -> Tensor:
        found, sites = [], sites.unflatten(1, (2, -1))
        for part, plan in self._plans(rows):
            some, own = _Rows(*[x[part] for x in rows]), None if report is None else report[part]
            terms = [self._exact(blocks, some, own) for blocks in plan.exact]
            if plan.rest is not None:
                terms.append(self._propagated(plan.rest, some, sites[part], own))
            found.append(sum(terms[1:], terms[0]))
        values = torch.cat(found)
        return values if self.edges is None else values.flatten(1)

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
            value.copy_(self._values(rows, sites, report))
        bound = report[:, ERROR]
        most = self.rtol or (_LARGE_SHARE * value.abs()).clamp(min=_LARGE_ERROR)
        doubtful = ~(bound <= (most if self.edges is None else 0))
        report[doubtful, DOUBTFUL] = 1
        if self.edges is None:
            value[(value > 0) & bound.isinf()] = math.nan
            value.clamp_(max=0)
        value[empty] = -math.inf
        value[faults != 0] = report[faults != 0, ERROR] = math.nan
        if self.warn and doubtful.any():
            self._warn(doubtful, bound[doubtful].max().item())

    def _warn(self, doubtful: Tensor, bound: float) -> None:
        rows = f"{int(doubtful.sum())} of {len(doubtful)} rows"
        problem = f"its bound on the error of log P reaches {bound:.2g}"
        warn_caller(
            f"expectation propagation on a sparse covariance is doubtful in {rows}: "
            f"{problem if bound < math.inf else 'it did not converge'}. Up to 4096 components, the "
            "covariance's .dense() takes other methods"
        )

    def by_formula(self, weight: Tensor, known: Any, *rest: Any) -> None:  # type: ignore[override]
        """Under `vmap`, the rows may share these two."""
        n = self.count_rows()
        super().by_formula(weight.expand(n, *weight.shape[1:]), known.expand(n, -1), *rest)

    def formula(self, known: Any, order: int) -> Tensor:
        rows, faults, _ = self._screened()
        if order > 2 and any(plan.rest is not None for _, plan in self._plans(rows)):
            raise NotImplementedError(
                "expectation propagation on a sparse covariance has two derivatives: for more, use "
                "the covariance's .dense()"
            )
        self.is_linear = order == 1
        values = self._values(rows, known, None)
        if not faults.any():
            return values
        bad = faults.nonzero()[:, 0]
        spoilt = sum(take(x, bad).sum() for x in (self.lower, self.upper, self.mean, self.design))
        return values + math.nan * spoilt
