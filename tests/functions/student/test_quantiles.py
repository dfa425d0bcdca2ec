"""`qmnorm` and `qmvt` against published tables, SciPy and one-dimensional integrals."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchmnorm as tm
from tests.functions.student.helpers import ONE, all_pairs, check_derivatives
from tests.helpers import INF, close, covariance, equicorrelated, randn, tensor

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:torchmnorm")


def dunnett_level(q, m, df):
    """P(some |X| > q) at correlations of 1/2, over the common factor and the scale."""
    factor, step = np.linspace(-12, 12, 241, retstep=True)
    t, log_step = np.linspace(-5, 1.5, 261, retstep=True)
    scale = np.exp(t)[:, None] if df < INF else np.ones((1, 1))
    weight = stats.chi(df, scale=df**-0.5).pdf(scale) * scale * log_step if df < INF else 1
    miss = special.ndtr(factor - 2**0.5 * q * scale) + special.ndtr(-factor - 2**0.5 * q * scale)
    outside = -np.expm1(m * np.log1p(-miss.clip(max=1 - 1e-16)))
    return (weight * outside * stats.norm.pdf(factor) * step).sum()


# Two-sided critical values at the 5% level, for m treatments and a control. Dunnett (1964), "New
# tables for multiple comparisons with a control", Biometrics 20. `dunnett_level` confirms each.
DUNNETT = {
    2: {5: 3.03, 10: 2.57, 20: 2.38, INF: 2.21},
    3: {5: 3.29, 10: 2.76, 20: 2.54, INF: 2.35},
    5: {10: 2.99, 20: 2.73, INF: 2.51},
    9: {20: 2.95, INF: 2.69},
}


@pytest.mark.parametrize("m", DUNNETT)
def test_dunnetts_table(m):
    found = tm.qmvt(0.95, None, equicorrelated(m, 0.5), list(DUNNETT[m]), tail="both")
    for q, (df, published) in zip(found.tolist(), DUNNETT[m].items(), strict=True):
        assert (
            dunnett_level(published + 0.005, m, df) < 0.05 < dunnett_level(published - 0.005, m, df)
        )
        assert abs(q - published) < 0.0055
        close(dunnett_level(q, m, df) / 0.05, 1, 1e-6 if m <= 5 else 3e-3)


@pytest.mark.parametrize(("groups", "df"), [(3, 2), (4, 10), (6, 10)])
def test_tukeys_critical_values(groups, df):
    q = math.sqrt(2) * tm.qmvt(0.95, None, all_pairs(groups), df, tail="both").item()
    below, above = stats.studentized_range.cdf([q - 2e-3, q + 2e-3], groups, df)
    assert below < 0.95 < above


@pytest.mark.parametrize("df", [30, INF])
def test_a_genome_wide_level(df):
    q = tm.qmvt(5e-8, None, equicorrelated(10, 0.5), df, tail="both", complement=True)
    close(dunnett_level(q.item(), 10, df) / 5e-8, 1, 5e-3)


@pytest.mark.parametrize("df", [0.3, 4, INF])
def test_one_component(df):
    p = np.array([1e-12, 0.01, 0.4, 0.5, 0.9, 1 - 1e-9])
    law = stats.t(df, 1, 2)
    close(tm.qmvt(p, 1, 4 * ONE, df), law.ppf(p), 1e-7)
    close(tm.qmvt(p, 1, 4 * ONE, df, tail="upper"), law.isf(p), 1e-7)
    close(tm.qmvt(np.log(p), 1, 4 * ONE, df, log=True, complement=True), law.isf(p), 1e-6)
    close(tm.qmvt(p[1:], 0, ONE, df, tail="both"), stats.t.isf((1 - p[1:]) / 2, df), 1e-7)


def test_far_tails_of_independent_components():
    log_p, sigma = np.array([-1e5, -700, -1e-200]), torch.eye(3).double()
    close(tm.qmnorm(log_p, None, sigma, log=True), special.ndtri_exp(log_p / 3), 1e-10)
    tiny = tm.qmnorm(1e-90, None, sigma, tail="both")
    close(tiny / 1e-30, math.sqrt(math.pi / 2), 1e-9)


@pytest.mark.parametrize("tail", ["lower", "upper", "both"])
def test_the_probability_at_the_quantile_is_p(tail):
    p, df = torch.rand(40).double() ** 4, (3 * randn(40)).exp().clamp(min=0.2)
    sd = (2 * randn(40, 3)).exp()
    mean, sigma = 3 * randn(40, 3), covariance(3, 40) * sd[:, :, None] * sd[:, None, :]
    q = tm.qmvt(p, mean, sigma, df, tail=tail)[:, None].expand(40, 3)
    lower, upper = {"lower": (None, q), "upper": (q, None), "both": (-q, q)}[tail]
    close(tm.pmvt(lower, upper, mean, sigma, df, log=True), p.log(), 1e-8)


def test_the_ends_and_constant_components():
    sigma = equicorrelated(2, 0.3)
    assert tm.qmnorm([0, 1], None, sigma).tolist() == [-INF, INF]
    assert tm.qmvt([0, 1], None, sigma, 3, tail="upper").tolist() == [INF, -INF]
    assert tm.qmnorm([0, 1], None, sigma, tail="both", complement=True).tolist() == [INF, 0]
    assert tm.qmvt(1e-200, None, sigma, 0.5) == -INF
    mean = tensor([0.0, 1.0], grad=True)
    q = tm.qmnorm([0.5, 0.99, 1], mean, [[1, 0], [0, 0]])
    close(q, [1, special.ndtri(0.99), INF])
    close(
        torch.autograd.functional.jacobian(
            lambda mean: tm.qmnorm([0.5, 0.99, 1], mean, [[1, 0], [0, 0]]), mean
        ),
        [[0, 1], [1, 0], [0, 0]],
    )


@pytest.mark.parametrize(("m", "tail"), [(2, "both"), (3, "upper"), (4, "lower")])
def test_gradients(m, tail):
    def f(p, mean, sigma, df):
        sigma = 0.5 * (sigma + sigma.mT)
        return (
            tm.qmnorm(p, mean, sigma, tail=tail)
            if m == 3
            else tm.qmvt(p, mean, sigma, df, tail=tail)
        )

    inputs = tensor([0.2, 0.9]), 0.3 * randn(m), covariance(m), tensor(6.0)
    check_derivatives(f, *inputs, orders=2 if m == 2 else 1)


def test_the_third_derivative():
    """The normal quantile x(p) has x''' = (1 + 2 x^2) / phi(x)^3."""
    grad, x = torch.func.grad, special.ndtri(0.8)
    third = grad(grad(grad(lambda p: tm.qmnorm(p, None, ONE))))(tensor(0.8))
    close(third, (1 + 2 * x * x) / stats.norm.pdf(x) ** 3, 1e-8)


def test_the_search_says_when_it_gives_up():
    """No float is small enough for this quantile."""
    with pytest.warns(tm.AccuracyWarning, match="gave up in 1 of 1 rows"):
        found = tm.qmnorm(-1e300, [0, 1e10, -5], equicorrelated(3, 0.9), log=True, tail="both")
    assert found == 0
