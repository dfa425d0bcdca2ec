import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.autograd import gradcheck, gradgradcheck

import torchmnorm as tm
from tests.helpers import INF, close, covariance, leaves, randn, tensor

layer = tm.nn.MultinomialProbit()


def independent(utility, sd, ranking):
    """For independent noise, by one running integral for each place, from the last up."""
    x, utility, sd = np.linspace(-12, 12, 2401), utility.numpy(), sd.numpy()
    rest = np.setdiff1d(np.arange(len(utility)), ranking)
    below = stats.norm.cdf(x[:, None], utility[rest], sd[rest]).prod(1)
    for j in reversed(ranking):
        below = integrate.cumulative_simpson(
            below * stats.norm.pdf(x, utility[j], sd[j]), x=x, initial=0
        )
    return math.log(below[-1])


@pytest.mark.parametrize(
    ("k", "r", "tolerance"),
    [(4, 2, 1e-6), (5, 5, 1e-6), (12, 12, 3e-3), (30, 4, 3e-3), (400, 3, 1e-2)],
)
def test_rankings_under_independent_noise(k, r, tolerance):
    utility, sd, order = randn(k) / 2, 0.7 + torch.rand(k).double() / 2, torch.randperm(k).tolist()
    lists = [order[:r], [*order[: r - 1], -1]]
    # A factor that all alternatives share alike cancels.
    sigma = tm.LowRank(torch.ones(k, 1).double(), sd**2)
    expected = tensor([independent(utility, sd, order[:n]) for n in (r, r - 1)])
    for form in (sigma, sigma.dense())[: 1 + (k < 100)]:
        assert (layer(utility, form, ranking=lists) - expected).abs().max() < tolerance


@pytest.mark.parametrize("twins", [False, True])
@pytest.mark.parametrize("r", [1, 2, 4])
def test_all_rankings_sum_to_one_and_to_the_choices(r, twins):
    utility, sigma = randn(4), covariance(4)
    if twins:
        utility, sigma = (
            utility[[0, 1, 1, 1]] + tensor([0, 0, 0, 0.3]),
            sigma[[0, 1, 1, 1]][:, [0, 1, 1, 1]],
        )
    rankings = torch.tensor([*itertools.permutations(range(4), r)])
    chances = layer(utility, sigma, ranking=rankings).exp()
    close(chances.view(4, -1).sum(1), layer(utility, sigma).exp(), 1e-9)


def test_empty_lists_absent_alternatives_and_shapes():
    utility, sigma = tensor([0.5, -INF, -0.2, 0]), covariance(4)
    found = layer(utility, sigma, ranking=[[-1, -1, -1], [0, 1, -1], [0, 3, -1], [0, 3, 2]])
    assert found[:2].tolist() == [0, -INF]
    close(found[2], found[3])
    ranking = torch.tensor([[3, 0, -1, -1, -1]]).expand(2, 1, 1, 5)
    assert layer(randn(5, 1, 4), covariance(4, 3), ranking=ranking).shape == (2, 5, 3)
    assert layer(randn(4), sigma, ranking=torch.zeros(0, 2)).shape == (0,)


def test_derivatives_and_transforms():
    ranking = torch.tensor([[2, 0, 1], [1, 3, -1]])

    def log_p(utility, factor, ranking=ranking):
        return layer(utility, tm.LowRank(factor, 1.0), ranking=ranking)

    inputs = leaves(randn(4), randn(4, 2))
    assert gradcheck(log_p, inputs, fast_mode=True)
    assert gradgradcheck(log_p, inputs, fast_mode=True)
    close(torch.vmap(log_p, (None, None, 0))(*inputs, ranking), log_p(*inputs))
    close(torch.compile(log_p, backend="aot_eager", fullgraph=True)(*inputs), log_p(*inputs))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([1, 1], "repeated"),
        ([-1, 0], "padding"),
        ([0, 3], "numbered"),
        ([0.5, 1], "numbered"),
        ([0, -2], "numbered"),
    ],
)
def test_bad_rankings(bad, message):
    arguments = torch.zeros(3), torch.eye(3)
    with pytest.raises(ValueError, match=f"ranking is invalid in row 1: .*{message}"):
        layer(*arguments, ranking=[[0, 1], bad])
    found = tm.nn.MultinomialProbit(validate=False)(*arguments, ranking=[[0, 1], bad])
    assert found.isnan().tolist() == [False, True]


def test_bad_arguments():
    with pytest.raises(ValueError, match="both given"):
        layer(torch.zeros(3), torch.eye(3), 0, ranking=[0])
    with pytest.raises(ValueError, match=r"shape \(..., r\)"):
        layer(torch.zeros(3), torch.eye(3), ranking=0)
