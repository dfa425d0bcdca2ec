"""`pmvt` against the oracle, SciPy's univariate laws and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchmnorm as tm
from oracles import student as cases
from tests.functions.student.helpers import ONE, all_pairs
from tests.helpers import INF, close, covariance, equicorrelated, leaves, mixed_box, randn, tensor

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:torchmnorm")


def over_the_scale(given_scale, df, breaks=()):
    """The mean of a function of S, by QUADPACK over S's own quantiles."""
    law = stats.chi(df, scale=df**-0.5)
    options = {"points": law.cdf(breaks), "epsabs": 0, "epsrel": 1e-11, "limit": 300}

    def at(u):
        return given_scale(math.sqrt(2 * special.gammaincinv(df / 2, u) / df))

    return integrate.quad(at, 0, 1, **options)[0]


@pytest.mark.parametrize("case", cases.load(), ids=lambda c: f"m={c['m']} df={c['df']:g}")
def test_values_and_gradients_match_the_oracle(case):
    m, sigma = case["m"], case["loadings"] @ case["loadings"].T + np.diag(case["diag"])
    lower, upper, sigma, df = leaves(
        *map(tensor, (case["lower"], case["upper"], sigma, case["df"]))
    )
    delta = tensor(case["delta"]) if case["delta"].any() else None
    value, error = tm.pmvt(lower, upper, None, sigma, df, delta=delta, log=True, return_error=True)
    size = max(1, abs(case["log_p"]))
    allowed, slope = (1e-8 * size, 1e-6) if m <= 3 else (1e-5 * size, 1e-3)
    allowed, slope = (allowed, slope) if m <= 5 else (3e-3, 2e-2)
    assert abs(value.item() - case["log_p"]) < min(allowed, 2 * error.item() + 1e-9 * size)
    value.backward()
    for leaf, name in ((lower, "d_lower"), (upper, "d_upper"), (sigma, "d_sigma"), (df, "d_df")):
        exact = tensor(case[name])
        assert (leaf.grad - exact).abs().max() < slope * max(1, exact.abs().max()), name


@pytest.mark.parametrize("df", [1e-6, 0.01, 0.5, 1, 3, 30, 1e4, 1e9])
def test_one_component_is_students_t(df):
    x = np.array([-1e6, -300, -30, -4, -0.3, 1e-3, 2, 50, 1e8])
    x = x[stats.t.cdf(-abs(x), df) > 1e-300]
    close(tm.pmvt(None, x[:, None], None, ONE, df, log=True), stats.t.logcdf(x, df), 1e-8)
    beyond = tm.pmvt(None, x[:, None], None, ONE, df, log=True, complement=True)
    close(beyond, stats.t.logsf(x, df), 1e-8)


def test_the_extremes_of_df_and_of_the_limits():
    close(tm.pmvt(None, -1e200, None, ONE, 1, log=True), -math.log(math.pi * 1e200), 1e-10)
    close(tm.pmvt(None, 3.0, None, ONE, [1e-30, 1e-200]), 0.5, 1e-8)
    # As df falls to 0, the density tends to df / (2 |x|).
    close(tm.pmvt(1.0, math.e, None, ONE, 1e-30, log=True), math.log(0.5e-30), 1e-9)
    for x in (-1.0, -1e3, -1e9):
        close(tm.pmvt(None, x, None, ONE, [1e40, 1e300], log=True), special.log_ndtr(x), 1e-8)
    far = tm.pmvt(None, -1e10, None, ONE, 1e20, log=True)
    close(far, -0.5e20 * math.log(2), 1e-8)


@pytest.mark.parametrize("m", [1, 2, 4, 8])
def test_infinite_df_is_the_normal(m):
    (lower, upper), mean, delta, sigma = mixed_box(4, m), randn(m), randn(m), covariance(m)
    df = tensor([INF, 3, INF, INF], grad=True)
    value = tm.pmvt(lower, upper, mean, sigma, df, delta=delta, log=True)
    normal = tm.pmnorm(lower, upper, mean + delta, sigma, log=True)
    close(value[df.isinf()], normal[df.isinf()], 1e-12 if m <= 5 else 1e-8)
    assert (torch.autograd.grad(value.sum(), df)[0] != 0).tolist() == [False, True, False, False]


def test_the_gradient_for_a_large_df_keeps_its_digits():
    """P = Phi(x) - phi(x) (x + x^3) / (4 df) + O(1 / df^2), by Fisher's expansion."""
    df = tensor([1e6, 1e8], grad=True)
    tm.pmvt(None, -2.0, None, ONE, df).sum().backward()
    close(df.grad * df**2, stats.norm.pdf(2) * -10 / 4, 1e-4)


def test_an_orthant_does_not_depend_on_df():
    close(tm.pmvt(None, 1.0, 1.0, equicorrelated(3, 0.5), [0.1, 2, 1e5]), 0.25, 1e-9)
    assert tm.pmvt(None, None, None, equicorrelated(3, 0.5), 2.0) == 1
    assert (tm.pmvt(None, tensor([1e2, 1e4, 1e30])[:, None], None, ONE, 20.0) <= 1).all()


@pytest.mark.parametrize("df", [0.5, 2, 8])
def test_limits_of_very_different_sizes(df):
    lower, upper = [-1e-3, -40, -INF], [1e-2, 3e3, 1e6]

    def given_scale(s):
        return np.prod(special.ndtr(s * np.array(upper)) - special.ndtr(s * np.array(lower)))

    exact = over_the_scale(given_scale, df, 10.0 ** np.arange(-7, 1))
    close(tm.pmvt(lower, upper, None, torch.eye(3).double(), df, log=True), math.log(exact), 1e-8)


def test_a_narrow_box_is_its_volume_times_the_density():
    sigma, mean, lower = covariance(2), randn(2), tensor([1.0, -2.0])
    upper = lower + 1e-11
    exact = stats.multivariate_t(mean, sigma, df=3).logpdf(lower) + (upper - lower).log().sum()
    close(tm.pmvt(lower, upper, mean, sigma, 3, log=True), exact, 1e-9)


def test_an_empty_interval_has_a_one_sided_gradient():
    lower, upper = leaves(tensor([0.7]), tensor([0.7]))
    value = tm.pmvt(lower, upper, None, ONE, 4)
    assert value == 0
    close(torch.cat(torch.autograd.grad(value, (upper, lower))).abs(), stats.t.pdf(0.7, 4), 1e-8)
    log_value = tm.pmvt(lower, upper, None, ONE, 4, log=True)
    assert log_value == -INF and torch.autograd.grad(log_value, upper)[0] == 0


@pytest.mark.parametrize("df", [0.7, 6, 300])
@pytest.mark.parametrize(("delta", "x"), [(1, 2), (8, 3), (-4, 1), (60, 65), (3e3, 2.9e3)])
def test_one_component_with_delta(df, delta, x):
    for sign, complement in ((1, False), (-1, True)):
        breaks = abs(delta + np.array([-8, 0, 8])) / x
        exact = over_the_scale(lambda s, k=sign: special.ndtr(k * (x * s - delta)), df, breaks)
        value = tm.pmvt(None, x, None, ONE, df, delta=delta, log=True, complement=complement)
        close(value, math.log(exact), 1e-8)


def test_a_complement_with_two_separate_modes():
    """One component leaves the box at a small scale, and the other at a large one."""
    lower, upper, delta, df = [-INF, 20], [60, INF], [44, 28.5], 400
    each = [
        tm.pmvt(lower[i], upper[i], None, ONE, df, delta=delta[i], complement=True) for i in (0, 1)
    ]
    assert 1e-3 < each[0] / each[1] < 1e3 and max(each) < 1e-7
    both = tm.pmvt(lower, upper, None, torch.eye(2).double(), df, delta=delta, complement=True)
    close(both / sum(each), 1, 1e-7)


def test_singular_matrices():
    exact = stats.studentized_range.cdf(3.0, 3, [1, 12])
    close(tm.pmvt(-3 / 2**0.5, 3 / 2**0.5, None, all_pairs(3), [1, 12]), exact, 1e-8)
    twice = torch.ones(2, 2).double()
    close(tm.pmvt(None, [1, 2], None, twice, 3), stats.t.cdf(1, 3), 1e-8)
    # G is 0 below a scale of 1.5, and has a kink there.
    exact = over_the_scale(lambda s: max(0, special.ndtr(s - 3) - special.ndtr(-s)), 5, [1.5])
    close(tm.pmvt(-1, 1, None, twice, 5, delta=[3, 0], log=True), math.log(exact), 1e-8)


def test_a_component_without_variance_and_with_delta():
    exact = np.diff(stats.chi(5, scale=5**-0.5).cdf([2 / 3.01, 2 / 3]))[0]
    close(tm.pmvt(3, 3.01, None, 0 * ONE, 5, delta=2, log=True), math.log(exact), 1e-8)
    with pytest.raises(ValueError, match="zero variance and a delta"):
        tm.pmvt(3, tensor(4.0, grad=True), None, 0 * ONE, 5, delta=2).backward()


@pytest.mark.parametrize("method", ["gassmann", "ghk", "ep", tm.GHK(rtol=1e-3)])
def test_every_method_keeps_its_error_bound(method):
    case = next(c for c in cases.load() if c["m"] == 6 and not c["delta"].any() and c["df"] > 5)
    sigma = case["loadings"] @ case["loadings"].T + np.diag(case["diag"])
    arguments = case["lower"], case["upper"], None, sigma, case["df"]
    value, error = tm.pmvt(*arguments, method=method, return_error=True)
    assert abs(value - math.exp(case["log_p"])) <= error < 0.05 * value


def test_the_rule_says_when_it_gives_up():
    """The scales that fit this interval lie within 1e-12 of each other."""
    limit, square = 3e12, (3.1 / 3) ** 2
    with pytest.warns(tm.AccuracyWarning, match="did not settle in 1 of 1 rows"):
        value, error = tm.pmvt(
            limit, limit + 1, None, ONE, 5, delta=3.1e12, log=True, return_error=True
        )
    expected = stats.chi2.logpdf(5 * square, 5) + math.log(10 * square / limit)
    assert 1e-6 < abs(value - expected) < error < 1e-2
