"""What follows from a probability under a LowRank: gradients, Hessians and the error bound."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, hvp, jacobian

import torchmnorm as tm
from oracles import families
from oracles.linked import linked

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
STILL = torch.zeros(3, dtype=torch.float64)


def moved(case, **options):
    """The function of `Linked.solve`."""
    sd, factor = torch.tensor(case.sd), torch.tensor(case.factor)

    def value(move):
        sigma = tm.LowRank(factor * move[1].exp(), (2 * move[2]).exp())
        return tm.pmnorm(case.lower, case.upper, move[0] * sd, sigma, **{"log": True} | options)

    return value


def relative(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def curvature_error(found, expected, slope):
    """Each entry is judged by the curvatures of its two parameters, or their slopes if larger."""
    size = np.sqrt(np.maximum(np.abs(expected.diagonal()), np.abs(slope)))
    return np.abs((found.numpy() - expected) / np.outer(size, size)).max()


@pytest.mark.parametrize(
    ("kind", "m", "rank", "strength"),
    [
        ("orthant", 7, 1, 2.4),
        ("orthant", 25, 1, 2.4),
        ("labels", 500, 1, 1),
        ("orthant", 2000, 1, 2.4),
        ("tail", 25, 1, 100),
        ("labels", 30, 2, 1.5),
        ("orthant", 10, 2, 30),
        ("rare", 20, 2, 3),
    ],
)
def test_quadrature_has_exact_second_derivatives(kind, m, rank, strength):
    case, rare = linked(kind, m, rank, strength, link=0.4 * (rank - 1)), kind == "rare"
    found = hessian(moved(case, complement=rare), STILL)
    np.testing.assert_allclose(found, case.hessian(complement=rare), rtol=1e-5, atol=1e-7)


def test_torchs_hessian_vector_product():
    case, direction = linked("orthant", 100, 1, 2), STILL + 1
    np.testing.assert_allclose(hvp(moved(case), STILL, direction)[1], case.hessian().sum(1), 1e-5)


def test_standard_errors_of_a_panel():
    units = [linked("labels", 25, 1, 2.4, seed=seed) for seed in range(12)]
    columns = zip(*((u.lower, u.upper, u.sd, u.factor) for u in units), strict=True)
    lower, upper, sd, factor = (torch.tensor(np.array(column)) for column in columns)

    def log_likelihood(move):
        sigma = tm.LowRank(factor * move[1].exp(), 1.0)
        return tm.pmnorm(lower, upper, move[0] * sd, sigma, log=True).sum()

    found = torch.linalg.inv(-torch.func.hessian(log_likelihood)(STILL[:2])).diagonal().sqrt()
    expected = np.linalg.inv(-sum(unit.hessian()[:2, :2] for unit in units)).diagonal() ** 0.5
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("kind", "m", "rank", "strength", "options"),
    [
        ("labels", 60, 4, 0.7, {}),
        ("labels", 60, 4, 0.7, {"method": "ep"}),
        ("orthant", 40, 4, 3, {}),
        ("orthant", 80, 4, 3, {"method": "ghk"}),
        ("tail", 40, 5, 10, {}),
        ("labels", 40, 3, 10, {}),
        ("likely", 24, 3, 5, {}),
        ("rare", 24, 3, 5, {}),
        ("rare", 24, 3, 5, {"complement": True}),
    ],
)
def test_other_rules_have_second_derivatives_to_2_percent(kind, m, rank, strength, options):
    case, side = linked(kind, m, rank, strength), {"complement": "complement" in options}
    found = hessian(moved(case, **options), STILL)
    assert curvature_error(found, case.hessian(**side), case.solve(**side)["d_move"]) < 0.02


@pytest.mark.parametrize(("kind", "complement"), [("orthant", False), ("rare", True)])
def test_second_derivatives_of_a_drawn_probability_itself(kind, complement):
    case = linked(kind, 30, 3, 4)
    exact = case.solve(complement=complement)
    slope = exact["d_move"]
    expected = case.hessian(complement=complement) + np.outer(slope, slope)
    found = hessian(moved(case, log=False, complement=complement), STILL) / np.exp(exact["value"])
    assert curvature_error(found, expected, slope) < 0.02


def test_draws_from_the_prior_have_the_derivatives_of_their_own_value():
    value = moved(linked("likely", 70, 3, 1), method=tm.GHK(n_sim=512, ordering="none", tilt=False))
    assert torch.autograd.gradcheck(value, STILL.clone().requires_grad_())
    assert torch.autograd.gradgradcheck(value, STILL.clone().requires_grad_())


def test_a_pair_at_the_border_between_two_rules_takes_one():
    """EP serves up to some strength, and above it the row goes to the dense rules."""

    def case(strength):
        return linked("orthant", 12, 3, strength)

    def by_factors(strength):
        sigma = tm.LowRank(case(strength).factor, 1.0)
        found, dense = (tm.pmnorm(None, 0.0, None, x, log=True) for x in (sigma, sigma.dense()))
        return abs(found - dense) > 1e-9

    weak, strong = 0.3, 3.0
    assert by_factors(weak) and not by_factors(strong)
    for _ in range(24):
        middle = (weak + strong) / 2
        weak, strong = (middle, strong) if by_factors(middle) else (weak, middle)
    found = hessian(moved(case(weak)), STILL)
    assert curvature_error(found, case(weak).hessian(), case(weak).solve()["d_move"]) < 0.02


@pytest.mark.parametrize(
    ("kind", "m", "rank", "strength", "link", "complement"),
    [
        ("orthant", 280, 7, 40, 0, False),
        ("orthant", 60, 5, 10, 0.3, False),
        ("tail", 280, 7, 10, 0, False),
        ("labels", 120, 6, 20, 0.3, False),
        ("likely", 60, 5, 10, 0.3, False),
        ("rare", 40, 4, 10, 0, False),
        ("likely", 40, 4, 10, 0.3, True),
        ("rare", 48, 4, 1, 0.3, True),
        ("rare", 48, 4, 30, 0.3, True),
        ("rare", 48, 1, 100, 0, True),
    ],
)
def test_gradients_under_strong_loadings(kind, m, rank, strength, link, complement):
    case = linked(kind, m, rank, strength, link)
    exact, sigma = case.solve(complement=complement), tm.LowRank(case.factor, np.ones(m))
    found = tm.pmnorm_grad(case.lower, case.upper, None, sigma, log=True, complement=complement)
    for name, gradient in zip(
        ("d_mean", "d_factor", "d_diag"),
        (found.mean, found.sigma.cov_factor, found.sigma.cov_diag),
        strict=True,
    ):
        assert relative(gradient, exact[name]) < 0.04, name
    slopes = jacobian(moved(case, complement=complement), STILL)
    np.testing.assert_allclose(slopes, exact["d_move"], rtol=0.02)


def test_gradients_where_sharp_limits_point_every_way():
    case = families.low_rank(1, 60, 4, strength=8)
    sigma = tm.LowRank(case["factor"], 1.0)
    found = tm.pmnorm_grad(case["lower"], case["upper"], None, sigma, log=True)
    assert relative(found.mean, -case["d_lower"] - case["d_upper"]) < 0.02
    assert relative(found.sigma.cov_factor, case["d_factor"]) < 0.02


def test_too_few_draws_for_a_gradient_warn_and_the_advice_works():
    case = linked("likely", 120, 12, 30)
    with pytest.warns(tm.AccuracyWarning, match="noisy"):
        jacobian(moved(case, method=tm.GHK(n_sim=256)), STILL)
    for method in (tm.GHK(n_sim=2**15), tm.GHK(n_sim=256, gradient="pathwise")):
        assert jacobian(moved(case, method=method), STILL).isfinite().all()


def test_a_tail_of_many_clusters():
    case = linked("tail", 400, 50, 5)
    sigma = tm.LowRank(case.factor, 1.0)
    found, bound = tm.pmnorm(None, case.upper, None, sigma, log=True, return_error=True)
    assert abs(found.item() - case.solve()["value"]) <= bound < 0.02


@pytest.mark.parametrize(("kind", "m"), [("tail", 264), ("orthant", 264), ("rare", 72)])
def test_the_bound_covers_each_family(kind, m):
    covered = []
    for seed in range(20):
        case = linked(kind, m, (3, 4, 6, 12)[seed % 4], 0.6 * 1.14**seed, seed=seed)
        sigma = tm.LowRank(case.factor, 1.0)
        found, bound = tm.pmnorm(case.lower, case.upper, None, sigma, log=True, return_error=True)
        assert bound < 0.015
        covered.append(abs(found.item() - case.solve()["value"]) <= bound)
    assert sum(covered) >= 19
