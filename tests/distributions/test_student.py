"""`dmvt`, `rmvt` and `MultivariateStudentTBox`."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchmnorm as tm
from tests.functions.student.helpers import check_derivatives
from tests.helpers import INF, NAN, close, covariance, leaves, randn, tensor


@pytest.mark.parametrize("df", [0.01, 1, 4.5, 29, 31, 1e3])
def test_density_and_entropy_match_scipy(df):
    mean, sigma, x = randn(3), covariance(3), randn(5, 3) * tensor([1e-4, 1, 1, 30, 1e9])[:, None]
    law = stats.multivariate_t(mean, sigma, df=df)
    close(tm.dmvt(mean + x, mean, sigma, df, log=True), law.logpdf(mean + x), 1e-11)
    close(tm.dmvt(mean, mean, sigma, df), law.pdf(mean), 1e-11)
    d = tm.MultivariateStudentTBox(df, mean, scale_tril=torch.linalg.cholesky(sigma))
    close(d.log_prob(x), law.logpdf(x), 1e-11)
    close(d.entropy(), law.entropy(), 1e-9)


def test_the_density_at_the_extremes():
    mean, sigma, x = randn(3), covariance(3), randn(4, 3)
    normal = tm.MultivariateNormalBox(mean, sigma)
    for df in (1e17, INF):
        d = tm.MultivariateStudentTBox(df, mean, sigma)
        close(d.log_prob(x), normal.log_prob(x))
        close(d.entropy(), normal.entropy())
        close(d.covariance_matrix, sigma)
    close(tm.dmvt([1e300], None, [[1]], 1, log=True), -math.log(math.pi) - 600 * math.log(10))
    assert tm.dmvt([INF, 0, 0], mean, sigma, 3) == 0


def test_the_gradients_of_the_density():
    def f(x, mean, sigma, df):
        return tm.dmvt(x, mean, 0.5 * (sigma + sigma.mT), df, log=True)

    mean = randn(2)
    inputs = leaves(torch.stack([mean, randn(2)]), mean, covariance(2), tensor([[0.7], [50]]))
    check_derivatives(f, *inputs)


@pytest.mark.parametrize(("m", "df"), [(1, 0.3), (2, 1), (5, 4), (6, 60)])
def test_draws_have_the_right_law(m, df):
    mean, sigma, direction = randn(m), covariance(m), randn(m)
    x = tm.rmvt(20_000, mean, sigma, df, generator=torch.Generator().manual_seed(1)) - mean
    distance = (x @ sigma.inverse() * x).sum(1)
    assert stats.kstest(distance / m, stats.f(m, df).cdf).pvalue > 1e-3
    projected = x @ direction / (direction @ sigma @ direction).sqrt()
    assert stats.kstest(projected, stats.t(df).cdf).pvalue > 1e-3


def test_draws_are_differentiable_in_df():
    def f(mean, sigma, df):
        generator = torch.Generator().manual_seed(0)
        return tm.rmvt(3, mean, 0.5 * (sigma + sigma.mT), df, generator=generator)

    inputs = leaves(randn(3), covariance(3), tensor(2.5))
    check_derivatives(f, *inputs)
    assert not tm.rmvt(100, None, covariance(3), [1e-5, INF]).isnan().any()


def test_moments():
    sigma = covariance(2)
    d = tm.MultivariateStudentTBox([1, 2, 6], tensor([1, 2]), sigma)
    assert d.batch_shape == (3,) and d.rsample((4,)).shape == (4, 3, 2)
    assert d.mean[0].isnan().all() and d.variance[0].isnan().all()
    assert d.mean[1].tolist() == [1, 2] and d.variance[1].tolist() == [INF, INF]
    assert d.covariance_matrix[1, 0, 1].isnan()
    close(d.covariance_matrix[2], 1.5 * sigma)
    close(d.scale_tril @ d.scale_tril.mT, d.scale_matrix)
    close(d.mode, d.loc)


@pytest.mark.parametrize("df", [0.8, 5, INF])
def test_conditioning_divides_the_density_by_the_marginal(df):
    mean, sigma, x = randn(4), covariance(4), 2 * randn(3, 4)
    d = tm.MultivariateStudentTBox(df, mean, sigma)
    given = d.condition([3], x[:, 3:]).condition([0], x[:, :1])
    close(given.log_prob(x[:, 1:3]), d.log_prob(x) - d.marginalize([0, 3]).log_prob(x[:, [0, 3]]))
    anew = tm.MultivariateStudentTBox(given.df, given.loc, given.scale_matrix)
    close(given.df, df + 2)
    close(given.log_box_prob(-1, [2, INF]), anew.log_box_prob(-1, [2, INF]), 1e-8)
    close(given.entropy(), anew.entropy())
    close(given.marginalize([1]).variance, anew.variance[:, 1:])
    close(pickle.loads(pickle.dumps(given)).cdf([0, 1]), anew.cdf([0, 1]), 1e-8)


def test_censored_rows():
    mean, sigma, df = randn(2), covariance(2), 3.5
    d, law = tm.MultivariateStudentTBox(df, mean, sigma), stats.multivariate_t(mean, sigma, df=df)
    lower = [[4.0, 0.5], [4.0, 0.5], [4.0, -INF], [NAN, -INF], [-INF, -INF]]
    upper = [[4.0, 0.5], [4.0, INF], [4.0, INF], [NAN, 0.5], [INF, INF]]
    sd = sigma.diagonal().sqrt()
    exact = [
        law.pdf([4, 0.5]),
        integrate.quad(lambda y: law.pdf([4, y]), 0.5, INF, epsabs=0, epsrel=1e-11)[0],
        stats.t.pdf(4, df, mean[0], sd[0]),
        stats.t.cdf(0.5, df, mean[1], sd[1]),
        1,
    ]
    close(d.censored_log_prob(lower, upper), np.log(exact), 1e-8)

    def f(mean, sigma, df):
        d = tm.MultivariateStudentTBox(df, mean, 0.5 * (sigma + sigma.mT))
        return d.censored_log_prob(lower, upper)

    inputs = leaves(mean, sigma, tensor(df))
    check_derivatives(f, *inputs)


def test_a_derived_distribution_follows_its_parameters():
    df = tensor(3.0)
    given = tm.MultivariateStudentTBox(df, randn(2), covariance(2)).condition([0], [1.0])
    df += 2
    assert given.df == 6


@pytest.mark.parametrize("m", [3, 20])
def test_low_rank_gives_what_its_dense_matrix_does(m):
    factor, diag, df = leaves(0.6 * randn(m, 2), 0.5 + torch.rand(m).double(), tensor(4.0))
    x, results = randn(2, m), []
    lower = torch.where(torch.arange(m) % 3 == 0, x, -INF)
    for sigma in (tm.LowRank(factor, diag), factor @ factor.T + diag.diag()):
        d = tm.MultivariateStudentTBox(df, 0.1, sigma)
        given = d.condition([0], x[:, :1])
        parts = [d.log_prob(x), d.log_cdf(x), d.censored_log_prob(lower, x), given.entropy()]
        values = torch.cat([*parts, tm.qmvt([0.3], None, sigma, df)])
        results.append([values, *torch.autograd.grad(values.sum(), (factor, diag, df))])
    for found, exact in zip(*results, strict=True):
        close(found, exact, 1e-9 if m <= 5 else 1e-2)


def test_low_rank_beyond_the_size_of_a_dense_matrix():
    """With no factor, the largest of m components is a normal maximum over S."""
    m, df = 5000, 30
    sigma = tm.LowRank(torch.zeros(m, 1).double(), 1.0)
    scale = stats.chi(df, scale=df**-0.5)
    exact = integrate.quad(lambda s: scale.pdf(s) * stats.norm.cdf(4 * s) ** m, 0.3, 2)[0]
    close(tm.pmvt(None, 4.0, None, sigma, df), exact, 1e-4)
    assert tm.dmvt(tm.rmvt(2, None, sigma, df), None, sigma, df, log=True).isfinite().all()
