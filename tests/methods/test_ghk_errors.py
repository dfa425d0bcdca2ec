"""GHK's error bound and its warnings, where the draws may miss what matters."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest

import torchmnorm as tm
from oracles import gradient_error, oracle
from tests.helpers import INF, equicorrelated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def rare_rows(count):
    """Limits 3 to 6 sd out, loadings and variances."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        m, factors = rng.integers(6, 16), rng.integers(1, 3)
        rho = rng.choice([0.3, 0.7, 0.9, 0.99] if factors == 1 else [0.3, 0.7, 0.9])
        loadings = rng.normal(size=(m, factors))
        loadings *= math.sqrt(rho) / np.linalg.norm(loadings, axis=1, keepdims=True)
        upper = rng.uniform(3, 6) + rng.choice([0, 0.3]) * rng.random(m)
        lower, diag = -upper if rng.random() < 0.5 else np.full(m, -INF), np.full(m, 1 - rho)
        yield lower, upper, loadings, diag


@pytest.fixture(scope="module")
def rare():
    """The file holds oracle.outside's log(1 - P) for each row."""
    stored = json.loads(Path(__file__).with_name("rare.json").read_text())
    rows = list(rare_rows(len(stored)))
    assert oracle.outside(*rows[0])["log_q"] == pytest.approx(stored[0])
    return [
        (lower, upper, loadings @ loadings.T + np.diag(diag), math.exp(log_q))
        for (lower, upper, loadings, diag), log_q in zip(rows, stored, strict=True)
    ]


@pytest.mark.parametrize(
    "method",
    [tm.GHK(), tm.GHK(128), tm.GHK(tilt=False), tm.GHK(rtol=1e-4)],
    ids=["default", "few", "untilted", "rtol"],
)
def test_bound_covers_rare_exceedances(rare, method):
    covered = []
    for lower, upper, sigma, outside in rare:
        log_p, bound = tm.pmnorm(
            lower, upper, None, sigma, log=True, return_error=True, method=method
        )
        covered.append(abs(log_p - math.log1p(-outside)) <= bound)
        assert bound < 300 * outside + 1e-11
    assert np.mean(covered) >= 0.95


@pytest.mark.kernels
@pytest.mark.parametrize("common", [False, True])
def test_rtol_is_met_beside_a_rare_exceedance(common):
    sigma = np.eye(7)
    sigma[:6, :6] = equicorrelated(6, 0.99)
    upper = np.array([3.8] * 6 + [0 if common else INF])
    truth = oracle.outside(
        np.full(6, -INF), upper[:6], np.full((6, 1), 0.99**0.5), np.full(6, 0.01)
    )
    found = tm.pmnorm(None, upper, None, sigma, method=tm.GHK(rtol=1e-5)) * (2 if common else 1)
    assert abs(1 - found - math.exp(truth["log_q"])) < 1e-5


@pytest.mark.kernels
def test_an_estimate_from_a_few_draws_warns():
    arguments = None, -5, None, equicorrelated(30, 0.5)
    with pytest.warns(RuntimeWarning, match="few draws"):
        poor, bound = tm.pmnorm(*arguments, log=True, return_error=True, method=tm.GHK(tilt=False))
    truth = oracle.factor(
        np.full(30, -INF), np.full(30, -5.0), np.full((30, 1), 0.5**0.5), np.full(30, 0.5)
    )["log_p"]
    assert abs(poor - truth) < bound
    assert abs(tm.pmnorm(*arguments, log=True, method=tm.GHK()) - truth) < 1e-4


@pytest.mark.parametrize("m", [7, 24])
@pytest.mark.parametrize("least", [2.0**-4, 2.0**-7])
def test_gradient_near_a_singular_matrix_is_right_or_warns(m, least):
    rng = np.random.default_rng(m)
    for _ in range(4):
        loadings = rng.integers(8, 40, m) / 32 * rng.choice([-1, 1], m)
        lower, upper = np.full(m, -INF), 0.3 * loadings + rng.uniform(0.2, 1, m)
        diag = np.full(m, least)
        case = {"sigma": np.outer(loadings, loadings) + np.diag(diag)}
        case.update(oracle.factor(lower, upper, loadings[:, None], diag))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = tm.pmnorm_grad(lower, upper, None, case["sigma"], log=True, method=tm.GHK())
        error = gradient_error(case, *(t.numpy() for t in (found.lower, found.upper, found.sigma)))
        if caught:
            assert m > 20 and error > 4e-3 and "noisy" in str(caught[0].message)
        else:
            assert error < 2e-2


@pytest.mark.parametrize("draws", [32, 64])
def test_a_large_bound_warns_whether_or_not_it_is_asked_for(draws):
    sigma = tm.ARMA(40 * draws // 32, [0.5], [0.2]).dense()
    for asked in (True, False):
        with pytest.warns(tm.AccuracyWarning, match="own bound"):
            tm.pmnorm(None, 0.0, None, sigma, log=True, method=tm.GHK(draws), return_error=asked)
