import numpy as np
import pytest
import torch
from scipy import stats

import torchmnorm as tm
from tests.helpers import INF, close, covariance, equicorrelated, leaves, mixed_box, randn, tensor


@pytest.mark.parametrize("limits", [(-1, 2), (0.5, INF), (-INF, -14), (30, 31)])
def test_one_component_against_scipy(limits):
    d, law = tm.MultivariateNormalBox([0], [[1]]).truncate(*limits), stats.truncnorm(*limits)
    x = tensor(law.ppf([0.1, 0.7]))
    close(d.log_prob(x[:, None]), law.logpdf(x), 1e-10)
    close(d.cdf(x[:, None]), [0.1, 0.7], 1e-9)
    close(d.mean, law.mean(), 1e-10)
    close(d.variance / law.var(), 1, 1e-6)
    assert stats.kstest(d.sample([5000])[:, 0], law.cdf).pvalue > 1e-3


def grid_moments(lower, upper, sigma):
    t, w = np.polynomial.legendre.leggauss(60)
    axes = [tensor((a + b) / 2 + (b - a) / 2 * t) for a, b in zip(lower, upper, strict=True)]
    x, weights = torch.cartesian_prod(*axes), torch.cartesian_prod(*[tensor(w)] * len(axes)).prod(1)
    weights = (weights.log() - 0.5 * (x @ sigma.inverse() * x).sum(1)).softmax(0)
    return weights @ x, x.T.cov(correction=0, aweights=weights)


@pytest.mark.parametrize("corner", [-1, 9])
def test_moments_against_a_grid(corner):
    sigma, lower = covariance(3), corner + np.array([0, 0.3, -0.5])
    d, (mean, spread) = (
        tm.TruncatedMultivariateNormal(0, sigma, lower, lower + 2),
        grid_moments(lower, lower + 2, sigma),
    )
    close(d.mean, mean, 1e-9)
    close(d.covariance_matrix, spread, 1e-7)


@pytest.mark.kernels
@pytest.mark.parametrize("m", [2, 4, 5, 9])
@pytest.mark.parametrize("shift", [0, 10])
def test_samples_agree_with_the_moments_and_the_cdf(m, shift):
    lower, upper = (limit + shift for limit in mixed_box(2, m))
    lower[:, 0], upper[:, 0], lower[0, 1], upper[0, 1] = shift, INF, -INF, INF
    d, n = tm.MultivariateNormalBox(randn(m), covariance(m)).truncate(lower, upper), 40_000
    draws, sd = d.sample([n]), d.stddev
    assert draws.shape == (n, 2, m) and d.support.check(draws).all()
    z = (draws - d.mean) / sd
    close(z.mean(0), 0, 4.5 / n**0.5)
    close(
        z.movedim(0, -1) @ z.movedim(0, 1) / n,
        d.covariance_matrix / (sd[..., None] * sd[:, None]),
        0.03,
    )
    close((z[1:] * z[:-1]).mean(0), 0, 4.5 / n**0.5)
    corner = d.mean + sd
    close((draws <= corner).all(-1).double().mean(0), d.cdf(corner), 0.012)


def test_samples_against_plain_rejection():
    sigma, (lower, upper) = covariance(3), mixed_box(3)
    plain = torch.distributions.MultivariateNormal(torch.zeros(3).double(), sigma).sample([100_000])
    plain = plain[((plain > lower) & (plain < upper)).all(1)]
    ours = tm.TruncatedMultivariateNormal(0, sigma, lower, upper).sample([20_000])
    for direction in randn(4, 3):
        assert stats.ks_2samp(plain @ direction, ours @ direction).pvalue > 1e-3


@pytest.mark.parametrize("limits", [(0, 1e-7), (1e4, INF)])
def test_a_variance_far_below_the_original(limits):
    variance = tm.TruncatedMultivariateNormal(0, np.eye(2), *limits).variance
    close(variance / (1e-14 / 12 if limits[0] == 0 else 1e-8), 1, 5e-3)


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8])
def test_a_corner_that_the_correlation_opposes_is_exponential(gap):
    sigma, corner = equicorrelated(2, 1 - gap), tensor([1, -1])
    d = tm.TruncatedMultivariateNormal(0, sigma, [1, -INF], [INF, -1])
    rates = torch.linalg.solve(sigma, corner)
    close((d.mean - corner) * rates, 1, 1e-2)
    close(d.variance * rates**2, 1, 1e-2)


def test_moments_are_differentiable():
    def moments(loc, sigma, lower, upper):
        d = tm.MultivariateNormalBox(loc, (sigma + sigma.T) / 2).truncate(lower, upper)
        return d.mean, d.covariance_matrix

    assert torch.autograd.gradcheck(moments, leaves(randn(3), covariance(3), *mixed_box(3)))
    sigma, (loc,) = covariance(7), leaves(0.3 * randn(7))
    mean, spread = moments(loc, sigma, 0, None)
    close(torch.autograd.grad(mean[0], loc)[0], torch.linalg.solve(sigma, spread[0]), 5e-3)


def test_outside_the_box():
    d = tm.TruncatedMultivariateNormal([0, 0], equicorrelated(2, 0.5), 0, 1)
    assert d.log_prob([[2, 0.5], [0, 1]]).isinf().tolist() == [True, False]
    assert d.cdf([[-1, 0.5], [5, INF]]).tolist() == [0, 1]


def test_sampling_follows_the_global_seed_and_expand():
    d, draws = (
        tm.TruncatedMultivariateNormal(torch.zeros(2), torch.eye(2), 0.1, 0.7).expand([3]),
        [],
    )
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        draws.append(d.sample([2, 500]))
    assert torch.equal(draws[0], draws[1]) and not torch.equal(draws[0], draws[2])
    assert not torch.equal(draws[0][..., 0, :], draws[0][..., 1, :])
    assert draws[0].dtype == torch.float32 and d.log_prob(draws[0]).isfinite().all()


def test_hopeless_acceptance_says_so():
    root = randn(300, 302)
    with pytest.raises(RuntimeError, match="hopeless"):
        tm.TruncatedMultivariateNormal(0, root @ root.T, 0, None).sample([1000])


def test_an_empty_box_or_a_singular_matrix_is_refused():
    with pytest.raises(ValueError, match="lower must be below upper"):
        tm.TruncatedMultivariateNormal(0, torch.eye(2), [0, 1], [1, 1])
    with pytest.raises(ValueError, match="singular"):
        tm.TruncatedMultivariateNormal(0, torch.ones(2, 2), 0, 1)
