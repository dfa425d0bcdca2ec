"""The layers: a small training step, and the cost and the error of `predict_proba`."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch

import torchmnorm as tm
from benchmarks import report
from benchmarks.workloads import best_time, best_times
from oracles import predictions

_LOSS = tm.nn.MultivariateProbitLoss()
# Each takes a seed and a number of rows.
_CASES: dict[str, Callable[..., predictions.Labels]] = {
    "4 of 20, two factors": functools.partial(predictions.factor, m=20, known=4),
    "10 of 20, two factors": functools.partial(predictions.factor, m=20, known=10),
    "50 of 100, two factors": functools.partial(predictions.factor, m=100, known=50),
    "15 of 30, two factors, three times as strong": functools.partial(
        predictions.factor, m=30, known=15, strength=3
    ),
    "25 of 50, chain": functools.partial(predictions.chain, m=50, known=25),
    "20 of 40, chain, correlations to 0.97": functools.partial(
        predictions.chain, m=40, known=20, rho=0.98, noise=0.1
    ),
}


def _forms(case: predictions.Labels) -> dict[str, torch.Tensor | tm.LowRank]:
    return {"dense": case.sigma} | ({} if case.low_rank is None else {"`LowRank`": case.low_rank})


def light_step() -> str:
    torch.manual_seed(0)
    rows = []
    for n, m in ((256, 3), (32, 3), (256, 2)):
        latent, labels = torch.randn(n, m, requires_grad=True), torch.randint(2, (n, m)).float()
        matrix = tm.nn.Correlation(m)
        torch.nn.init.normal_(matrix.below_diagonal, std=0.5)
        bce = functools.partial(
            torch.nn.functional.binary_cross_entropy_with_logits, latent, labels
        )
        probit = functools.partial(_LOSS, latent, target=labels)
        ours, theirs = best_times(
            lambda probit=probit, matrix=matrix: probit(matrix()).backward(),
            lambda bce=bce: bce().backward(),
        )
        rows.append(
            [str(n), str(m), *map(report.duration, (ours, theirs)), report.ratio(ours / theirs)]
        )
    text = (
        "The loss and its backward pass in float32, with no network before it: "
        "`MultivariateProbitLoss` with a `Correlation`, and `binary_cross_entropy_with_logits`."
    )
    return f"{text}\n\n{report.table(['rows', 'labels', 'probit', 'cross-entropy', 'ratio'], rows)}"


def prediction_cost(n: int = 64) -> str:
    rows = []
    for name, make in _CASES.items():
        case = make(0, n)
        for form, sigma in _forms(case).items():
            ours, one = (
                best_time(functools.partial(f, case.mean, sigma, labels), 0.2) / n
                for f, labels in ((_LOSS.predict_proba, case.target), (_LOSS, case.complete))
            )
            rows.append([name, form, *map(report.duration, (ours, one)), report.ratio(ours / one)])
    text = (
        "`predict_proba` for all of a row's unknown labels, beside one evaluation of the loss on "
        f"the complete row. Times are per row, over {n} rows that each know other labels."
    )
    header = ["known labels", "matrix", "`predict_proba`", "the loss", "ratio"]
    return f"{text}\n\n{report.table(header, rows)}"


def prediction_error(seeds: int = 6, labels: int = 6) -> str:
    rows = []
    for name, make in _CASES.items():
        errors: dict[str, list[float]] = {}
        for seed in range(seeds):
            case = make(seed, 1)
            unknown = case.unknown(0)[:labels]
            exact = [case.probability(0, label) for label in unknown]
            for form, sigma in _forms(case).items():
                found = _LOSS.predict_proba(case.mean, sigma, case.target)[0, unknown].numpy()
                errors.setdefault(form, []).extend(np.abs(found - exact))
        rows += [[name, f, report.median_and_worst(np.array(e))] for f, e in errors.items()]
    text = (
        "The absolute error of `predict_proba`, against ratios of the oracle's boxes, for "
        f"{labels} unknown labels in each of {seeds} rows drawn from their own models."
    )
    return f"{text}\n\n{report.table(['known labels', 'matrix', 'median / worst'], rows)}"


SPEED = {"light-step": light_step, "predict-proba-cost": prediction_cost}
ACCURACY = {"predict-proba": prediction_error}
