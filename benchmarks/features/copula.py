"""What the normal scores of count margins cost, beside the box probabilities that they feed."""

from __future__ import annotations

import torch
from torch import Tensor
from torch import distributions as D

import torchmnorm as tm
from benchmarks.report import duration, ratio, table
from benchmarks.workloads import best_times, with_gradient
from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._margins.reading import read_margins

CORRELATION = torch.tensor([[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]], dtype=torch.float64)


def _margins(kind: str, log_means: Tensor, log_size: Tensor) -> tuple[D.Distribution, ...]:
    columns = log_means.unbind(-1)
    if kind == "Poisson":
        return tuple(D.Poisson(column.exp(), validate_args=False) for column in columns)
    size = log_size.exp()
    return tuple(D.NegativeBinomial(size, None, column - log_size, False) for column in columns)


def _rows(kind: str, n: int) -> list[list[str]]:
    torch.manual_seed(0)
    log_means = 1.5 + 0.5 * torch.randn(n, 3, dtype=torch.float64)
    log_size = torch.tensor(0.7, dtype=torch.float64)
    counts = tm.GaussianCopula(CORRELATION, _margins(kind, log_means, log_size)).sample()

    def limits(*parameters: Tensor) -> list[Tensor]:
        families, _ = read_margins(Reader(), _margins(kind, *parameters), Checks(validate=True))
        found = [family.scores(x) for family, x in zip(families, counts.T, strict=True)]
        return [torch.stack([scores[side] for scores in found], -1) for side in (0, 1)]

    def scores(*parameters: Tensor) -> Tensor:
        low, high = limits(*parameters)
        return low.clamp(min=-50) + high

    def boxes(low: Tensor, high: Tensor, correlation: Tensor) -> Tensor:
        return tm.pmnorm(low, high, None, correlation, log=True)

    box = (*limits(log_means, log_size), CORRELATION)
    pairs = {
        "values": best_times(lambda: scores(log_means, log_size), lambda: boxes(*box)),
        "with gradients": best_times(
            lambda: with_gradient(scores, log_means, log_size), lambda: with_gradient(boxes, *box)
        ),
    }
    return [
        [f"{kind}, {name}", duration(ours), duration(theirs), ratio(ours / theirs)]
        for name, (ours, theirs) in pairs.items()
    ]


def count_scores(n: int = 100_000) -> str:
    text = (
        f"{n:,} rows of three counts are drawn from a `GaussianCopula`, each with its own mean of "
        "about 5. The normal scores of their limits are timed beside `pmnorm` on the boxes that "
        "they give. Gradients are for the means and the dispersion, and for the limits and the "
        "matrix."
    )
    rows = [row for kind in ("Poisson", "NegativeBinomial") for row in _rows(kind, n)]
    return f"{text}\n\n{table(['margins', 'scores', 'boxes', 'scores over boxes'], rows)}"


SPEED = {"count margins": count_scores}
ACCURACY: dict[str, object] = {}
