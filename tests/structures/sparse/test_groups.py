"""`Grouped`: independent groups are exact, and ids may be anything."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchmnorm as tm
from oracles import mixed
from tests.helpers import INF, NAN, close, leaves, randn, tensor
from tests.structures.conformance.agreement import slopes

NOISE = tm.Diagonal(1.0)


def sigma_of(p):
    return tm.Grouped(p["index"], p["root"] @ p["root"].T, p["design"]) + NOISE


@pytest.mark.kernels
@pytest.mark.parametrize(("sd", "with_slopes"), [(1, False), (4, False), (2, True)])
def test_groups_are_exact(sd, with_slopes):
    p = mixed.groups(0, 20, sd, with_slopes)
    log_p, d_mean = mixed.by_group(**p)
    (mean,) = leaves(torch.zeros(len(d_mean)).double())
    info = tm.pmnorm_info(p["lower"], p["upper"], mean, sigma_of(p), log=True)
    assert abs(info.value - log_p) < 2e-6 and info.error < 2e-4
    assert info.method == tm.Rule.QUADRATURE
    close(torch.autograd.grad(info.value, mean)[0], d_mean, 1e-6)


def test_orthants_of_many_groups_of_any_size():
    """With correlations of 1 / 2, a group of n is negative with probability 1 / (n + 1)."""
    sizes = torch.cat([1 + torch.arange(5000) % 9, torch.tensor([3000])])
    index = torch.repeat_interleave(sizes)
    sigma = tm.Grouped(-(2**40) * index[torch.randperm(len(index))], 1.0) + NOISE
    close(tm.pmnorm(None, 0.0, None, sigma, log=True), -(sizes.double() + 1).log().sum(), 1e-9)


def test_groups_without_noise():
    upper, index = randn(30), torch.arange(30) % 10
    expected = torch.special.log_ndtr(upper.view(3, 10).amin(0) / 2).sum()
    close(tm.pmnorm(None, upper, None, tm.Grouped(index, 4.0), log=True), expected, 1e-6)
    with pytest.raises(ValueError, match="singular"):
        tm.dmnorm(upper, None, tm.Grouped(index, 4.0))


def test_a_variance_of_zero_has_its_gradient():
    (variance,), upper, index = leaves(tensor(0.0)), randn(8), torch.arange(8) % 2
    dense = variance * (index[:, None] == index) + torch.eye(8)
    pull = torch.distributions.Normal(0, 1).log_prob(upper).exp() / torch.special.ndtr(upper)
    expected = 0.5 * (pull.view(4, 2).sum(0).square().sum() - (pull * (upper + pull)).sum())
    sigma = tm.Grouped(index, variance) + NOISE
    close(
        torch.autograd.grad(tm.pmnorm(None, upper, None, sigma, log=True), variance)[0],
        expected,
        1e-4,
    )
    close(*(slopes(tm.dmnorm(upper, None, s, log=True), [variance]) for s in (sigma, dense)), 1e-6)


def test_predictions_for_new_points_and_a_new_group():
    index, mean = torch.tensor([4, 4, 9, 9, 9, 4, 9, 1]), randn(8)
    labels, sigma = tensor([1, 1, 0, 1, 0, NAN, NAN, NAN]), tm.Grouped(index, 2.0) + NOISE
    loss = tm.nn.MultivariateProbitLoss()
    found = loss.predict_proba(mean, sigma, labels)
    for i in (5, 6, 7):
        own = index == index[i]
        known, dense = labels[own], sigma.dense()[own][:, own]
        expected = loss(mean[own], dense, known) - loss(mean[own], dense, known.nan_to_num(1))
        close(found[i], expected.exp(), 1e-6)


@pytest.mark.parametrize(
    "make",
    [list, np.array, pd.Series, pd.Categorical, lambda x: pd.Series(x, dtype=object)],
    ids=["list", "array", "series", "categorical", "objects"],
)
def test_labels_of_any_kind(make):
    close(tm.Grouped(make(["b", "a", "b"]), 2.0).dense(), [[2, 0, 2], [0, 2, 0], [2, 0, 2]])
    with pytest.raises(ValueError, match="missing id at entry 1"):
        tm.Grouped(make(["b", None, "b"]), 2.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((tensor([0, NAN]), 1.0), "missing id"),
        (([0, NAN], 1.0), "missing id"),
        ((tensor([0, 0.5]), 1.0), "integers"),
        ((3, 1.0), "index must"),
        (([], 1.0), "from 1 to"),
        (([0, 1], -1.0), "negative variance"),
        (([0, 1], INF), "NaN or infinite"),
        (([0, 1], [[1, 2], [2, 1]], torch.ones(2, 2)), "not positive semidefinite"),
        (([0, 1], [[0, 1], [1, 0]], torch.ones(2, 2)), "not positive semidefinite"),
        (([0, 1], [[1, 0], [0.5, 1]], torch.ones(2, 2)), "not symmetric"),
        (([0, 1], torch.eye(3), torch.ones(2, 2)), "covariance must have shape"),
        (([0, 1], 1.0, torch.ones(3, 2)), "design must have shape"),
        ((torch.zeros(2, 3).long(), torch.ones(4)), "do not broadcast"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        tm.pmnorm(None, 0.0, None, tm.Grouped(*arguments) + NOISE)


WORKER = """
import sys, torch, torchmnorm as tm
from torch import distributed

class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = torch.nn.Parameter(torch.tensor([0.3, 0.8], dtype=torch.float64))

    def forward(self, x, index, labels):
        sigma = tm.Grouped(index, self.theta[1]) + tm.Diagonal(1.0)
        return tm.nn.MultivariateProbitLoss("sum")(self.theta[0] * x, sigma, labels)

rank = int(sys.argv[1])
distributed.init_process_group("gloo", "file://" + sys.argv[2], rank=rank, world_size=2)
torch.manual_seed(0)
data = torch.randn(200).double(), torch.randint(30, (200,)), torch.randint(2, (200,))
whole, shard = Model(), torch.nn.parallel.DistributedDataParallel(Model())
whole(*data).backward()
(2 * shard(*[x[data[1] % 2 == rank] for x in data])).backward()
torch.testing.assert_close(shard.module.theta.grad, whole.theta.grad, rtol=1e-10, atol=1e-10)
distributed.destroy_process_group()
"""


def test_whole_groups_shard_over_two_processes(tmp_path):
    commands = [[sys.executable, "-c", WORKER, rank, str(tmp_path / "store")] for rank in "01"]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    workers = [subprocess.Popen(command, env=loopback) for command in commands]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def test_the_effects_of_groups():
    """One label above 0 skews its group's effect, which has the variance 1 - 1 / pi."""
    sigma = tm.Grouped([9, 8, 7, 6, 5, 4, 3], 1.0) + NOISE
    lower = tensor([0, 0, 0, 0, 0, 0, -INF])
    mean, variance = tm.MultivariateNormalBox(0, sigma).posterior(lower, INF).effects(0)
    close(mean, tensor([0] + [np.pi**-0.5] * 6)[:, None], 1e-9)
    close(variance, tensor([1] + [1 - 1 / np.pi] * 6)[:, None], 1e-9)
