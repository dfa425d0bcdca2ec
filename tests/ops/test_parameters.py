"""Derivatives in the parameters behind a dense matrix, and the doubts about them."""

import itertools
import warnings

import numpy as np
import pytest
import torch

import torchmnorm as tm
from oracles import clusters, oracle, panels, serial
from tools import search_wild

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_right_to_two_percent(row, method):
    (gradient, hessian), exact = row.derivatives(method=method), row.exact_derivatives()
    assert panels.gradient_error(gradient, exact[0]) < 0.02
    assert panels.hessian_error(hessian, exact[1]) < 0.02


@pytest.mark.parametrize("method", ["auto", "ghk"])
@pytest.mark.parametrize("family", panels.ONE_DIMENSIONAL)
@pytest.mark.parametrize(("m", "rho"), [(7, 0.85), (12, 0.99), (25, 0.95)])
def test_hessians_of_panel_probits(m, rho, family, method):
    for seed in range(3):
        assert_right_to_two_percent(panels.panel(seed, family, m, rho), method)


@pytest.mark.parametrize("family", ["slope", "two factors"])
@pytest.mark.parametrize("seed", range(3))
def test_hessians_under_two_factors(seed, family):
    assert_right_to_two_percent(panels.panel(seed, family, 12, 0.85), "auto")


@pytest.mark.parametrize(
    ("seed", "family", "m"),
    [(35, "autoregressive", 8), (41, "autoregressive", 8), (37, "slope", 9)],
)
def test_a_common_shift_under_strong_correlations(seed, family, m):
    assert_right_to_two_percent(panels.panel(seed, family, m, 0.97), "auto")


@pytest.mark.kernels
@pytest.mark.parametrize("family", ["loadings", "clusters"])
def test_hessians_where_the_gradient_is_the_latent_one(family):
    assert_right_to_two_percent(panels.panel(3, family, 60, 0.95), "ghk")


@pytest.mark.parametrize("family", panels.ONE_DIMENSIONAL)
def test_hessians_of_ep_under_moderate_correlations(family):
    for seed in (1, 2):
        assert_right_to_two_percent(panels.panel(seed, family, 25, 0.5), "ep")


@pytest.mark.parametrize("method", [tm.EP(), tm.EP(pairs=False)], ids=repr)
@pytest.mark.parametrize(("m", "rho"), [(7, 0.6), (7, 0.95), (25, 0.85), (25, 0.95)])
def test_a_hessian_of_ep_is_right_or_warns(m, rho, method):
    for seed, family in itertools.product(range(3), ("intercept", "loadings", "autoregressive")):
        row = panels.panel(seed, family, m, rho)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            hessian = row.derivatives(method=method)[1]
        warned = any("second derivatives" in str(warning.message) for warning in caught)
        assert warned or panels.hessian_error(hessian, row.exact_derivatives()[1]) < 0.02


def test_a_hessian_of_the_complement_by_ep_warns_too():
    row, options = panels.cdf("autoregressive", 24, 0.92, 2), {"method": "ep", "complement": True}
    found = tm.pmnorm_info(None, 2.0, None, row.sigma(torch.tensor(0.0)), **options)
    assert found.method == tm.Rule.PROPAGATION
    with pytest.warns(tm.AccuracyWarning, match="second derivatives"):
        row.derivatives(**options)


@pytest.mark.parametrize(("rtol", "allowed"), [(0.1, 2e-2), (1e-2, 2e-2), (1e-3, 1e-2)])
@pytest.mark.parametrize("family", ["intercept", "loadings", "clusters"])
def test_a_hessian_under_a_tolerance(family, rtol, allowed):
    for seed, rho in ((1, 0.85), (2, 0.95), (3, 0.95), (4, 0.6)):
        row = panels.panel(seed, family, 12, rho)
        hessian = row.derivatives(method=tm.Auto(rtol))[1]
        assert panels.hessian_error(hessian, row.exact_derivatives()[1]) < allowed


INTERCEPTS = {
    "dense": lambda sd: sd**2 + torch.eye(7, dtype=sd.dtype),
    "low rank": lambda sd: tm.LowRank(sd.expand(7, 1), 1.0),
    "grouped": lambda sd: tm.Grouped(torch.zeros(7, dtype=torch.long), sd**2) + tm.Diagonal(1.0),
}
HESSIANS = {
    "autograd": lambda f: lambda x: torch.autograd.functional.hessian(f, x),
    "forward over reverse": torch.func.hessian,
    "reverse over reverse": lambda f: torch.func.jacrev(torch.func.grad(f)),
    "reverse over forward": lambda f: torch.func.jacrev(torch.func.jacfwd(f)),
}


def rough_intercept(form):
    row = panels.panel(6, "intercept", 7, 0.95)

    def log_p(parameters):
        mean, sd = torch.tensor(row.design) @ parameters[:2], 19**0.5 * parameters[2].exp()
        return tm.pmnorm(*row.limits(), mean, INTERCEPTS[form](sd), log=True, method=tm.Auto(0.1))

    return row, log_p


@pytest.mark.parametrize("transform", HESSIANS)
@pytest.mark.parametrize("form", INTERCEPTS)
def test_a_rough_tolerance_spares_the_hessian(form, transform):
    row, log_p = rough_intercept(form)
    hessian = HESSIANS[transform](log_p)(torch.tensor(row.start)).numpy()
    assert panels.hessian_error(hessian, row.exact_derivatives()[1]) < 0.02


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("form", INTERCEPTS)
def test_a_first_derivative_keeps_the_rough_tolerance(form, transform):
    row, log_p = rough_intercept(form)
    parameters = torch.tensor(row.start, requires_grad=True)
    log_p(parameters).backward()
    np.testing.assert_allclose(transform(log_p)(parameters).detach(), parameters.grad, rtol=1e-9)


def test_a_direction_has_the_same_product_alone_and_among_others():
    row = panels.panel(1, "loadings", 8, 0.9)
    together = torch.func.hessian(lambda p: row.log_p(p, method="ghk"))(torch.tensor(row.start))
    np.testing.assert_allclose(together.T, row.derivatives(method="ghk")[1], rtol=1e-5, atol=1e-7)


def test_gradient_for_loadings_under_a_strong_factor():
    m, rho = 20, 0.99
    loadings = torch.full((m,), rho**0.5, dtype=torch.float64, requires_grad=True)
    sigma = loadings.outer(loadings) + (1 - rho) * torch.eye(m, dtype=torch.float64)
    tm.pmnorm(None, 0, None, sigma, log=True).backward()
    column = np.full((m, 1), rho**0.5)
    exact = oracle.factor(np.full(m, -np.inf), np.zeros(m), column, np.full(m, 1 - rho))
    np.testing.assert_allclose(loadings.grad, 2 * exact["d_sigma"] @ column[:, 0], rtol=0.05)


@pytest.mark.parametrize(
    ("count", "size", "rho"),
    [pytest.param(4, 15, 0.95, marks=pytest.mark.kernels), (4, 75, 0.95), (1, 300, 0.95)],
)
def test_gradients_in_the_joint_tail_of_large_clusters(count, size, rho):
    assert clusters.clusters(0, count, size, rho, "lower tail").errors().max() < 0.04


def test_a_large_gradient_that_stays_noisy_warns():
    with pytest.warns(RuntimeWarning, match="noisy"):
        errors = clusters.clusters(0, 60, 5, 0.95, "lower tail").errors()
    assert 0.02 < errors.max() < 0.5


@pytest.mark.kernels
def test_a_closed_form_whose_corners_cancel_warns():
    with pytest.warns(RuntimeWarning, match="noisy"):
        search_wild.solve(search_wild.wild_rows([52905], 9), "auto")


def test_a_deep_tail_takes_the_gradient_of_ep_where_few_draws_count():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert list(search_wild.search([50583], 9)) == []


@pytest.mark.kernels
@pytest.mark.parametrize("method", ["auto", "ghk", tm.Auto(1e-3)], ids=str)
@pytest.mark.parametrize(("family", "m"), [("two factors", 25), ("loadings", 60)])
def test_a_curvature_along_the_factors_is_exact(family, m, method):
    row = panels.panel(3, family, m, 0.95)
    hessian = row.derivatives(method=method)[1]
    assert panels.hessian_error(hessian, row.exact_derivatives()[1]) < 1e-3


class Uncorrelated(panels.Panel):
    """The matrix is one factor and noise, and its parameter leads away from those."""

    def _serial(self, theta):
        return self._loadings(0 * theta)[
            :, 0
        ], theta + 1e-12  # the second derivative of 0**k is NaN


@pytest.mark.kernels
@pytest.mark.parametrize("method", ["auto", "ghk"])
def test_a_curvature_away_from_the_factors(method):
    row = Uncorrelated(**vars(panels.panel(3, "chain, intercept", 24, 0.9)))
    assert_right_to_two_percent(row, method)


@pytest.mark.parametrize("method", ["auto", "ghk"])
@pytest.mark.parametrize("family", panels.SERIAL)
def test_hessians_of_an_intercept_with_serial_errors(family, method):
    for seed in (2, 5):
        assert_right_to_two_percent(panels.panel(seed, family, 14, 0.95), method)


@pytest.mark.parametrize("limit", [-3, 2])
@pytest.mark.parametrize("family", ["autoregressive", "loadings", "intercept, chain"])
def test_hessians_in_tails(family, limit):
    assert_right_to_two_percent(panels.cdf(family, 8, 0.6, limit), "auto")


@pytest.mark.parametrize(
    ("m", "rho", "box"),
    [
        pytest.param(30, 0.6, "upper tail", marks=pytest.mark.kernels),
        (100, 0.6, "upper tail"),
        (100, 0.95, "orthant"),
    ],
)
def test_gradients_for_the_loadings_beside_serial_errors(m, rho, box):
    assert (serial.row(1, m, rho, box).errors() < [0.04, 0.05, 0.02, 0.02]).all()


@pytest.mark.parametrize(("count", "size"), [(20, 5), (20, 20)])
def test_gradients_in_the_upper_tail_of_many_clusters(count, size):
    assert clusters.clusters(1, count, size, 0.9, "upper tail").errors().max() < 0.02
