import dataclasses

import numpy as np
import pytest
import torch
from scipy.stats import truncnorm

import torchmnorm as tm
from oracles import cases, errors, exact, gradient_error, oracle
from tests.helpers import INF, close, covariance, equicorrelated, leaves, mixed_box, randn

pytestmark = pytest.mark.kernels
CASE = cases.factor_case(np.random.default_rng(0), 7, "bulk")


@pytest.mark.parametrize("ordering", ["none", "mean", "variance"])
@pytest.mark.parametrize("tilt", [False, True])
@pytest.mark.parametrize("gradient", ["closed_form", "pathwise"])
def test_every_option_finds_the_answer(ordering, tilt, gradient):
    value, slope, _ = errors(CASE, method=tm.GHK(8192, ordering, tilt, gradient=gradient))
    assert value < 1e-3 and slope < 1e-2


@pytest.mark.parametrize(
    "points", [tm.halton(5000, 6), tm.halton(5000, 7, scramble=False), tm.richtmyer(5000, 9)]
)
def test_own_points(points):
    assert errors(CASE, method=tm.GHK(points=points))[0] < 3e-3


def plain_ghk(points, lower, upper, mean, sigma):
    """The textbook's simulator, with the components in their own order."""
    root, draws, weights = np.linalg.cholesky(sigma), np.zeros((len(points), len(mean))), 1
    for i, u in enumerate(np.c_[points, np.full(len(points), 0.5)].T):
        a, b = ((limit[i] - mean[i] - draws @ root[i]) / root[i, i] for limit in (lower, upper))
        weights = weights * np.exp(oracle.log_interval(a, b))
        draws[:, i] = np.where(u < 0.5, truncnorm.ppf(u, a, b), -truncnorm.ppf(1 - u, -b, -a))
    return np.log(weights.mean())


@pytest.mark.parametrize("edges", [[0, 1, 0.5], [0], [1]])
def test_points_on_the_edge_count_as_the_nearest_inside(edges):
    points = np.outer(edges, np.ones(6))
    method = tm.GHK(points=points, ordering="none", tilt=False, gradient="pathwise")
    lower, upper, mean, sigma = (CASE[name] for name in ("lower", "upper", "mean", "sigma"))
    found = tm.pmnorm_grad(lower, upper, mean, sigma, log=True, method=method)

    def expected(shift):
        return plain_ghk(points.clip(2**-53, 1 - 2**-53), lower, upper, mean + shift, sigma)

    close(found.value, expected(0), 1e-9)
    close(found.mean, [(expected(h) - expected(-h)) / 2e-5 for h in 1e-5 * np.eye(7)], 1e-6)
    assert np.isfinite(errors(CASE, method=tm.GHK(points=points))).all()


@pytest.mark.parametrize("n_sim", [20, 100, 1000, 4096])
def test_error_bound_covers_over_seeds(n_sim):
    value, _, bound = np.array([errors(CASE, method=tm.GHK(n_sim, seed=s)) for s in range(100)]).T
    assert len(set(value)) == 100
    assert np.mean(value <= bound) >= 0.95 and np.median(bound / value) < 20


def test_return_error_leaves_the_value_alone():
    box, sigma = mixed_box(5, 8), covariance(8)
    value, error = tm.pmnorm(*box, None, sigma, return_error=True)
    log_value, log_error = tm.pmnorm(*box, None, sigma, return_error=True, log=True)
    assert torch.equal(value, tm.pmnorm(*box, None, sigma))
    close(error / value / log_error, 1, 1e-2)
    close(log_value.exp(), value)


@pytest.mark.parametrize("rtol", [1e-3, 2e-5])
def test_rtol_is_met(rtol):
    value, _, bound = errors(CASE, method=tm.GHK(rtol=rtol))
    assert value <= rtol and bound <= rtol


def test_rtol_warns_at_the_cap():
    with pytest.warns(RuntimeWarning, match="cap of 4194304 draws"):
        tm.pmnorm(None, [0, 1], None, equicorrelated(2, 0.5), method=tm.GHK(rtol=1e-15))
    with pytest.warns(RuntimeWarning, match="cap of 50 draws"):
        errors(CASE, method=tm.GHK(points=tm.halton(50, 7), rtol=1e-6))


@pytest.mark.parametrize("m", [2, 7, 13])
@pytest.mark.parametrize("shift", [0, 30])
def test_pathwise_is_the_derivative_of_the_smooth_estimate(m, shift):
    method = tm.GHK(100, "none", False, gradient="pathwise")
    lower, upper = mixed_box(2, m)
    upper[0, 0], lower[0, 0] = 0.1005, 0.1

    def log_p(lower, upper, mean, sigma):
        return tm.pmnorm(lower, upper, mean, (sigma + sigma.mT) / 2, log=True, method=method)

    assert torch.autograd.gradcheck(
        log_p, leaves(lower, upper, randn(m) + shift, covariance(m)), eps=1e-7, atol=1e-4
    )


def test_pathwise_agrees_with_the_closed_form():
    arguments = (*mixed_box(3, 9), randn(9), covariance(9))
    a, b = (
        tm.pmnorm_grad(*arguments, log=True, method=tm.GHK(16384, gradient=g))
        for g in ("pathwise", "closed_form")
    )
    for name in ("lower", "upper", "mean", "sigma"):
        close(getattr(a, name), getattr(b, name), 3e-3)


@pytest.mark.parametrize("log", [False, True])
def test_auto_leaves_the_pathwise_gradient_near_a_singular_matrix(log):
    rng = np.random.default_rng(0)
    loadings = rng.integers(8, 40, 7) / 32 * rng.choice([-1, 1], 7)
    diag = np.stack([np.full(7, 2.0**-12), np.full(7, 0.5)])
    sigma = np.outer(loadings, loadings) + diag[:, None] * np.eye(7)
    lower, upper = np.full(7, -INF), 0.3 * loadings + 0.2
    drawn, pathwise = (
        tm.pmnorm_grad(lower, upper, None, sigma, log=log, method=tm.GHK(gradient=gradient))
        for gradient in ("auto", "pathwise")
    )
    case = {"sigma": sigma[0], **exact.one_factor(lower, upper, loadings, diag[0])}
    scale = 1 if log else np.exp(case["log_p"])
    for found in (tm.pmnorm_grad(lower, upper, None, sigma, log=log), drawn):
        scores = (t[0].numpy() for t in (found.lower, found.upper, found.sigma))
        assert gradient_error(case, *(score / scale for score in scores)) < 2e-3
    assert torch.equal(drawn.sigma[1], pathwise.sigma[1])


def test_auto_warns_where_the_closed_form_would_be_too_slow():
    with pytest.warns(RuntimeWarning, match="nearly singular"):
        tm.pmnorm_grad(None, 0, None, equicorrelated(21, 1 - 1e-7))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rho", [0.999, 0.9999])
def test_auto_takes_more_draws_before_it_warns(rho):
    loadings, diag = np.full((21, 1), rho**0.5), np.full(21, 1 - rho)
    expected = oracle.factor(np.full(21, -INF), np.zeros(21), loadings, diag)["d_sigma"]
    found = tm.pmnorm_grad(None, 0, None, equicorrelated(21, rho), log=True).sigma.numpy()
    assert abs(found - expected).max() < 2e-2 * abs(expected).max()


def test_auto_drops_unbounded_components_row_by_row():
    sigma, upper = covariance(9), randn(3, 9)
    upper[0, 3:], upper[1, :2] = INF, INF
    found = tm.pmnorm_grad(None, upper, None, sigma, log=True)
    for row, keep in ((0, slice(0, 3)), (1, slice(2, 9))):
        alone = tm.pmnorm_grad(None, upper[row, keep], None, sigma[keep, keep], log=True)
        assert found.value[row] == alone.value
        assert torch.equal(found.sigma[row, keep, keep], alone.sigma)
        assert found.sigma[row].count_nonzero() == alone.sigma.numel()


def test_methods_are_frozen_values():
    assert tm.GHK(ordering="MEAN") == tm.GHK() != tm.GHK(seed=1)
    assert tm.GHK(points=tm.halton(8, 2)) == tm.GHK(points=tm.halton(8, 2)) != tm.GHK()
    assert len({tm.GHK(), tm.GHK(), tm.Gassmann(), tm.Gassmann()}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        tm.GHK().seed = 1
