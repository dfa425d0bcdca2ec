"""The default method above five components, and the second derivatives that it takes there."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchmnorm as tm
from oracles import cases, families, likelihoods, oracle
from tests.helpers import INF, NAN, close, covariance, equicorrelated, leaves, mixed_box, randn


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("m", "median", "worst"), [(10, 2e-4, 3e-3), (25, 2e-4, 3e-3), (100, 1e-3, 1e-2)]
)
@pytest.mark.parametrize("levels", [2, 6])
def test_rows_of_a_likelihood(m, median, worst, levels):
    case = families.responses(2, m, 20, levels, "chain")
    found = tm.pmnorm_grad(
        case["lower"], case["upper"], None, case["sigma"], log=True, return_error=True
    )
    truths = [case["truth"](i) for i in range(20)]
    error = np.abs(found.value.numpy() - [truth["log_p"] for truth in truths])
    assert np.median(error) < median and error.max() < worst
    assert (error <= found.error.numpy()).mean() >= 0.95
    close(found.lower, np.array([truth["d_lower"] for truth in truths]), 2e-2)


@pytest.mark.parametrize("matrix", likelihoods.MATRICES)
@pytest.mark.parametrize("kind", likelihoods.BOXES)
def test_six_components_against_quadrature(matrix, kind):
    lower, upper, sigma = likelihoods.rows(1, 6, 24, matrix, kind)
    found, exact = (
        tm.pmnorm_grad(lower, upper, None, sigma, log=True, return_error=True, method=method)
        for method in ("auto", "gassmann")
    )
    error = (found.value - exact.value).abs()
    assert error.median() < 2e-4 and error.max() < 3e-3 and (error <= found.error).sum() >= 23
    size = exact.sigma.abs().amax((1, 2), keepdim=True).clamp(min=1)
    assert ((found.sigma - exact.sigma) / size).abs().max() < 2e-2


@pytest.mark.kernels
def test_rows_where_ep_is_weak_get_draws():
    close(tm.pmnorm(None, 0, None, equicorrelated(20, 0.5), log=True), -math.log(21), 1e-5)
    case = families.process(0, 100, 0.98, 0.1)
    value = tm.pmnorm(case["lower"], case["upper"], None, case["sigma"], log=True)
    assert abs(value - case["log_p"]) < 1e-2
    chain = cases.chain_case(np.random.default_rng(0), 20)
    assert (
        abs(tm.pmnorm(None, chain["upper"], None, chain["sigma"], log=True) - chain["log_p"]) < 1e-3
    )


@pytest.mark.kernels
@pytest.mark.parametrize("rho", [0.1, 0.6, 0.9, 0.99])
@pytest.mark.parametrize(("m", "limit"), [(6, 2), (6, 5), (12, 2.8), (12, 3.5), (30, 7)])
def test_one_minus_p_is_right_near_one(m, limit, rho):
    box = np.full(m, -INF), np.full(m, float(limit))
    expected = oracle.outside(*box, np.full((m, 1), rho**0.5), np.full(m, 1 - rho))
    found = tm.pmnorm_grad(*box, None, equicorrelated(m, rho), log=True, return_error=True)
    outside = math.exp(expected["log_q"])
    assert abs(-found.value.expm1() - outside) <= min(0.02 * outside, found.error)
    close(found.upper.sum() * (1 - outside) / outside / expected["d_upper"].sum(), -1, 5e-2)


def test_the_bound_covers_rare_exceedances():
    rng, covered = np.random.default_rng(0), []
    for row in range(120):
        m = rng.choice([6, 10, 20])
        loadings = (
            rng.uniform(0.3, 1, (m, 1))
            * rng.choice([0.5, 1, 3, 8])
            * rng.choice([-1, 1, 1], (m, 1))
        )
        limits = rng.uniform(2.5, 6) + 0.2 * rng.normal(size=m)
        if row % 2:
            limits[0] = rng.normal()  # beside a common event
        box = np.full(m, -INF), limits * np.sqrt(1 + loadings[:, 0] ** 2)
        expected = np.log1p(-np.exp(oracle.outside(*box, loadings, np.ones(m))["log_q"]))
        sigma = loadings @ loadings.T + np.eye(m)
        value, bound = tm.pmnorm(*box, None, sigma, log=True, return_error=True)
        assert abs(value / expected - 1) < 0.02
        covered.append(abs(value - expected) <= bound)
    assert np.mean(covered[::2]) >= 0.95 and np.mean(covered[1::2]) >= 0.95


def factor_hessian(lower, upper, loadings, diag):
    """In the mean, by differences of the oracle's gradient."""

    def slope(mean):
        found = oracle.factor(lower - mean, upper - mean, loadings, diag)
        return -found["d_lower"] - found["d_upper"]

    return np.array([(slope(1e-4 * e) - slope(-1e-4 * e)) / 2e-4 for e in np.eye(len(diag))])


@pytest.mark.kernels
@pytest.mark.parametrize("method", ["auto", "ep", "ghk"])
@pytest.mark.parametrize("strength", [0.6, 2.5])
def test_the_hessian_in_the_mean(method, strength):
    loadings, diag = strength * np.linspace(0.6, 1.2, 8)[:, None], np.linspace(0.7, 1.3, 8)
    lower, upper = np.full(8, -INF), np.linspace(-0.5, 1, 8)
    sigma = loadings @ loadings.T + np.diag(diag)
    hessian = torch.func.hessian(
        lambda mean: tm.pmnorm(lower, upper, mean, sigma, log=True, method=method)
    )
    close(hessian(torch.zeros(8).double()), factor_hessian(lower, upper, loadings, diag), 2e-2)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("complement", [False, True])
def test_second_derivatives_are_those_of_the_gradient(log, complement):
    lower, upper = mixed_box(3, 6)
    lower[0], upper[0] = lower[0] - 2, upper[0] + 2
    lower[1, :3], upper[1, :3] = -INF, INF

    def f(lower, upper, mean, sigma):
        sigma = (sigma + sigma.mT) / 2
        return tm.pmnorm(lower, upper, mean, sigma, log=log, complement=complement, method="ep")

    inputs = leaves(lower, upper, 0.3 * randn(6), covariance(6))
    assert torch.autograd.gradgradcheck(
        f, inputs, check_fwd_over_rev=True, fast_mode=True, atol=1e-4
    )


def test_rows_with_few_bounded_components_keep_an_exact_hessian():
    upper, sigma = randn(8), covariance(8)
    upper[3:] = INF
    hessian = torch.func.hessian(lambda s, b: tm.pmnorm(None, b, None, s, log=True))
    close(hessian(sigma, upper)[:3, :3, :3, :3], hessian(sigma[:3, :3], upper[:3]), 1e-6)


def test_third_derivatives():
    (lower, upper), sigma, direction = mixed_box(6), covariance(6), randn(6)

    def bend(t):
        along = lambda s: tm.pmnorm(lower, upper, s * direction, sigma, log=True, method="ep")  # noqa: E731
        return torch.func.grad(torch.func.grad(along))(t)

    t = torch.zeros((), dtype=torch.float64)
    expected = (bend(t + 1e-2) - bend(t - 1e-2)) / 2e-2
    close(torch.func.grad(bend)(t), expected, 5e-3)
    close(torch.func.jacfwd(bend)(t), expected, 5e-3)


def test_hessians_take_any_dimension_and_spare_shared_arguments_a_bad_row():
    lower, upper = mixed_box(2, 70)
    lower[1, 0] = NAN
    mean, sigma = leaves(torch.zeros(70).double())[0], torch.eye(70).double()
    value = tm.pmnorm(lower, upper, mean, sigma, log=True, validate=False)[0]
    (slope,) = torch.autograd.grad(value, mean, create_graph=True)
    variance = stats.truncnorm.var(lower[0].numpy(), upper[0].numpy())
    close(torch.autograd.grad(slope.sum(), mean)[0], variance - 1, 1e-6)
