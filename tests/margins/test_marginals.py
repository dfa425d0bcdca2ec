import functools
import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import stats

import torchmnorm as tm
from tests.helpers import close, covariance, leaves, mixed_box, randn, some_marginals, tensor
from torchmnorm.marginals import PGN, Logistic, Marginal, StudentT

mp.mp.dps = 60
ONE = [[1.0]]
POINTS = [-50, -7, -2.9, -1, -1e-3, 0, 0.4, 3.1, 50]


def student(x, df):
    """The left tail and the density."""
    sd = mp.sqrt(df / (df - 2))
    t = x * sd
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2
    density = sd * (1 + t * t / df) ** (-(df + 1) / 2) / (mp.sqrt(df) * mp.beta(df / 2, 0.5))
    return tail if t <= 0 else 1 - tail, density


def logistic(x):
    rate = mp.pi / mp.sqrt(3)
    return 1 / (1 + mp.exp(-rate * x)), rate / (2 * mp.cosh(rate * x / 2)) ** 2


def pgn(x, *coefficients):
    root = [1, *coefficients]
    terms = [(a * b, i + j) for i, a in enumerate(root) for j, b in enumerate(root)]

    @functools.cache
    def beyond(n, v):
        """The integral of t^n times the normal density above |v|, by parts."""
        if n == 0:
            return mp.ncdf(-abs(v))
        return abs(v) ** (n - 1) * mp.npdf(v) + (n > 1 and (n - 1) * beyond(n - 2, v))

    def moment(k):
        return sum(2 * d * beyond(n + k, 0) for d, n in terms if (n + k) % 2 == 0)

    mean = moment(1) / moment(0)
    sd = mp.sqrt(moment(2) / moment(0) - mean**2)
    v = mean + sd * x
    tail = sum(d * (1 if v > 0 else -1) ** n * beyond(n, v) for d, n in terms) / moment(0)
    return tail if v <= 0 else 1 - tail, sd * mp.polyval(root[::-1], v) ** 2 * mp.npdf(v) / moment(
        0
    )


LAWS = [
    (lambda p: Logistic(), logistic, []),
    *((lambda p: StudentT(p[0]), student, [df]) for df in (2.05, 4, 30, 1000)),
    (PGN, pgn, [0.5, -0.2, 0.1]),
    (PGN, pgn, [-1.5]),
]


@pytest.mark.kernels
@pytest.mark.parametrize(("make", "law", "values"), LAWS)
def test_against_mpmath(make, law, values):
    options = {"marginal": [make(tensor(values))], "log": True}
    x = tensor(POINTS)[:, None]
    found = tm.pmnorm_grad(None, x, None, ONE, **options), tm.dmnorm_grad(x, None, ONE, **options)
    for which, scores in enumerate(found):
        for row, point in enumerate(POINTS):
            at = [mp.mpf(v) for v in (point, *values)]

            def exact(*arguments, which=which):
                return mp.log(law(*arguments)[which])

            slopes = [
                float(
                    mp.diff(exact, at, np.eye(len(at), dtype=int)[k].tolist(), h=mp.mpf(10) ** -15)
                )
                for k in range(len(at))
            ]
            close(scores.value[row], float(exact(*at)), 1e-11)
            close((scores.x if which else scores.upper)[row, 0], slopes[0], 1e-9)
            if values:
                close(scores.marginal[0][row], slopes[1:], 1e-9)


@pytest.mark.parametrize(("make", "law", "values"), LAWS)
def test_the_right_tail_and_narrow_intervals(make, law, values):
    options, exact = {"marginal": [make(tensor(values))], "log": True}, [mp.mpf(v) for v in values]
    with mp.workdps(1500):
        expected = float(mp.log(1 - law(mp.mpf(50), *exact)[0]))
    close(tm.pmnorm(50, None, None, ONE, **options), expected, 1e-11)
    for width in (1e-20, 1e-9, 1e-4, 1e-3):
        mass = law(mp.mpf(width) - 1, *exact)[0] - law(mp.mpf(-1), *exact)[0]
        close(tm.pmnorm(0, width, [1], ONE, **options), float(mp.log(mass)), 1e-10)
    tiny, density = (
        tm.pmnorm_grad(0, 1e-20, [1], ONE, **options),
        tm.dmnorm_grad([0], [1], ONE, **options),
    )
    close(tiny.mean, density.mean, 1e-8)


@pytest.mark.parametrize("df", [1e9, math.inf])
def test_many_degrees_of_freedom_are_normal(df):
    x = tensor([[-5], [-2], [0.5]])
    close(
        tm.pmnorm(None, x, None, ONE, marginal=[StudentT(df)], log=True),
        stats.norm.logcdf(x[:, 0]),
        1e-7,
    )


def test_copula_density_against_scipy():
    mean, sigma, x = randn(2), covariance(2), randn(9, 2)
    sd = sigma.diagonal().sqrt()
    laws = (
        stats.t(5, mean[0], sd[0] * math.sqrt(0.6)),
        stats.logistic(mean[1], sd[1] * 3**0.5 / math.pi),
    )
    z = np.stack([stats.norm.ppf(law.cdf(v)) for law, v in zip(laws, x.T, strict=True)], 1)
    margins = [law.logpdf(v) for law, v in zip(laws, x.T, strict=True)]
    copula = stats.multivariate_normal(cov=sigma / torch.outer(sd, sd)).logpdf(
        z
    ) - stats.norm.logpdf(z).sum(1)
    options = {"marginal": [StudentT(5), Logistic()], "log": True}
    close(tm.dmnorm(x, mean, sigma, **options), copula + sum(margins), 1e-10)
    close(tm.dmnorm(x, mean, sigma, given_ind=[0], **options), copula + margins[1], 1e-10)


def test_samples_have_the_stated_law():
    mean, sigma, marginal = randn(4), covariance(4), some_marginals(4)
    draws = tm.rmnorm(200_000, mean, sigma, marginal=marginal)
    close(draws.mean(0), mean, 0.01)
    close(draws.var(0) / sigma.diagonal(), 1, 0.015)
    lower, upper = (limit + mean for limit in mixed_box(6, 1, 4))
    frequency = ((draws > lower) & (draws < upper)).all(-1).double().mean(1, keepdim=True)
    close(tm.pmnorm(lower, upper, mean, sigma, marginal=marginal), frequency, 0.004)


def test_samples_invert_the_scores_and_take_gradients():
    def draw(df, coefficients):
        marginal = [StudentT(df), PGN(coefficients)]
        return tm.rmnorm(
            50, None, np.eye(2), marginal=marginal, generator=torch.Generator().manual_seed(0)
        )

    noise = torch.randn(50, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    close(draw(3.0, [0.9, -0.4])[:, 0], stats.t(3).ppf(stats.norm.cdf(noise[:, 0])) / 3**0.5, 1e-10)
    assert torch.autograd.gradcheck(draw, leaves(tensor(3.0), tensor([0.3, 0.1])))


def test_parameters_may_differ_by_row():
    df, coefficients, upper, sigma = (
        3 + torch.rand(4, 1).double(),
        0.3 * randn(3, 2),
        randn(2),
        covariance(2),
    )
    found = tm.pmnorm(None, upper, None, sigma, marginal=[StudentT(df), PGN(coefficients)])
    assert found.shape == (4, 3)
    assert found[2, 1] == tm.pmnorm(
        None, upper, None, sigma, marginal=[StudentT(df[2, 0]), PGN(coefficients[1])]
    )


class Gumbel(Marginal):
    SCALE = math.sqrt(6) / math.pi

    def log_cdf(self, x, params):
        return -torch.exp(-x / self.SCALE - np.euler_gamma)

    def log_sf(self, x, params):
        return torch.log(-torch.expm1(self.log_cdf(x, params)))

    def log_pdf(self, x, params):
        return self.log_cdf(x, params) - x / self.SCALE - np.euler_gamma - math.log(self.SCALE)


def test_a_marginal_of_ones_own():
    law, x = stats.gumbel_r(-np.euler_gamma * Gumbel.SCALE, Gumbel.SCALE), tensor([[-5], [0], [30]])
    found = tm.pmnorm_grad(None, x, None, ONE, marginal=[Gumbel()], log=True)
    close(found.value, law.logcdf(x[:, 0]), 1e-11)
    close(found.upper, np.exp(law.logpdf(x) - law.logcdf(x)), 1e-10)
    close(tm.dmnorm(x, None, ONE, marginal=[Gumbel()], log=True), law.logpdf(x[:, 0]), 1e-11)
    assert (
        stats.kstest(tm.rmnorm(5000, None, ONE, marginal=[Gumbel()])[:, 0], law.cdf).pvalue > 0.01
    )
    with pytest.raises(NotImplementedError, match="must define log_sf"):
        tm.pmnorm(None, 0, None, ONE, marginal=[Marginal()])
