"""dmnorm, cmnorm and rmnorm, against torch's own distribution."""

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchmnorm as tm
from tests.helpers import close, covariance, leaves, randn

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("m", [1, 2, 5, 8, 12, 13, 37])
@pytest.mark.parametrize("batch", [(), (3,), (201, 3)])
@pytest.mark.parametrize("log", [True, False])
def test_values_and_gradients(m, batch, log):
    x, mean, sigma = inputs = leaves(randn(201, 3, m), randn(*batch, m), covariance(m, *batch))
    found, expected = tm.dmnorm(*inputs, log=log), MultivariateNormal(mean, sigma).log_prob(x)
    weights = randn(201, 3) / (1 if log else expected.exp().detach())
    expected = expected if log else expected.exp()
    close(found / expected, 1, 1e-11)
    for a, b in zip(
        *(torch.autograd.grad(v, inputs, weights) for v in (found, expected)), strict=True
    ):
        close(a, b, 1e-9)


@pytest.mark.parametrize(("m", "given"), [(2, [1]), (5, [3, 0]), (30, list(range(1, 30, 2)))])
def test_conditional_is_joint_over_marginal(m, given):
    x, mean, sigma = inputs = leaves(randn(6, m), randn(m), covariance(m))
    part = MultivariateNormal(mean[given], sigma[given][:, given]).log_prob(x[:, given])
    expected = MultivariateNormal(mean, sigma).log_prob(x) - part
    found = tm.dmnorm(*inputs, given_ind=given, log=True)
    close(found, expected)
    for a, b in zip(
        *(torch.autograd.grad(v.sum(), inputs) for v in (found, expected)), strict=True
    ):
        close(a, b, 1e-10)


def test_cmnorm_keeps_a_shared_matrix_shared():
    mean, sigma = tm.cmnorm(randn(4), covariance(4), [2], randn(9, 1))
    assert mean.shape == (9, 3) and sigma.shape == (3, 3) and torch.equal(sigma, sigma.T)


def test_samples_have_the_conditional_moments():
    mean, sigma, values = randn(2, 4), covariance(4), randn(1)
    draws = tm.rmnorm(100_000, mean, sigma, given_ind=[1], given_x=values)
    rest, slopes = [0, 2, 3], sigma[[0, 2, 3], 1] / sigma[1, 1]
    assert draws.shape == (100_000, 2, 3)
    close(draws.mean(0), mean[:, rest] + slopes * (values - mean[:, 1:2]), 0.02)
    close(draws[:, 1].T.cov(), sigma[rest][:, rest] - torch.outer(slopes, sigma[1, rest]), 0.02)


def test_a_generator_replaces_the_global_state():
    state = torch.get_rng_state()
    a, b = (
        tm.rmnorm(5, None, torch.eye(2), generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert torch.equal(a, b) and torch.equal(state, torch.get_rng_state())
    assert tm.rmnorm(0, None, torch.eye(2)).shape == (0, 2)
    with pytest.raises(ValueError, match="n must be"):
        tm.rmnorm(-1, None, torch.eye(2))
