"""Records one call of each operator, as a program that was exported with its gradients holds it."""

import math

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchmnorm as tm
from tests.releases.samples import matrix, numbers

# A later release may give other draws, and estimates that rest on them.
RANDOM = ("draw", "polytope", "reparameterize", "sample")


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        result = operator(*arguments, **(options or {}))
        if operator.namespace == "torchmnorm":
            self.calls.setdefault(operator._opname, (arguments, result))
        return result


def _results(x, rho):
    normal, loss = tm.MultivariateNormalBox, tm.nn.MultivariateProbitLoss()
    sigma, low_rank = rho * matrix(3), tm.LowRank(rho * numbers(8, 1), 1.0)
    chain = tm.Markov.ar1(8, rho) + tm.Diagonal(0.5)
    labels = torch.where(x > 0.5, math.nan, x > 0)
    points = numbers(300, 2) + numbers(300, 2).flip(0).square()
    field = tm.Field.nearest(points, lambda a, b: (-torch.cdist(a, b) / rho).exp(), 3)
    sparse = normal(0.0, field + tm.Grouped(torch.arange(300) % 7, rho) + tm.Diagonal(1.0))
    polytope = normal(x[:3], sigma).truncate(-2, None, linear=numbers(5, 3).square())
    return [
        tm.pmnorm(None, x[:3], None, sigma),
        tm.qmnorm(0.9, x[:3], sigma),
        *(tm.dmnorm(x[: len(s.dense())], None, s) for s in (low_rank, chain)),
        tm.dmnorm(x[:3], None, sigma),
        loss.predict_proba(x, chain, labels),
        normal(x, chain).sequential_log_prob(0, None),
        normal(x, chain, method=tm.Auto(1e-8)).sequential_log_prob(0, None),
        normal(x, chain).rsample(),
        normal(x, tm.Markov.ar1(8, rho)).truncate(0, None).mean,
        normal(x, tm.Markov.ar1(8, rho)).truncate(0, None).sample(),
        normal(x[:3], sigma).truncate(0, None).rsample(),
        normal(x[:3], sigma).truncate(0, None).entropy(),
        polytope.rsample(),
        polytope.mean,
        sparse.log_cdf(1 + numbers(300)),
        sparse.log_prob(numbers(300)),
    ]


def stored(folder):
    """Those before format 3 are in the release's program alone."""
    return torch.load(folder / "calls.pt") if (folder / "calls.pt").exists() else {}


def record():
    """The arguments and the results of each operator, by its name."""
    x, rho = numbers(8).requires_grad_(), torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    with Recorder() as recorder:
        sum(result.sum() for result in _results(x, rho)).backward()
        torch.ops.torchmnorm.warn_of_rows(torch.zeros(2, dtype=torch.bool), "{rows}")
    return torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, recorder.calls)
