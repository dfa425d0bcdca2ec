"""Where the rules meet, and where floating point ends."""

import math

import mpmath as mp
import numpy as np
import pytest
import torch

import torchmnorm as tm
from oracles import cases, errors, oracle
from tests.helpers import INF, close, covariance, equicorrelated, leaves, randn, tensor

pytestmark = pytest.mark.kernels
mp.mp.dps = 50


@pytest.mark.parametrize("gap", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, -1, 1), (-0.5, -0.5, -0.5)])
@pytest.mark.parametrize("sd", [(1, 1, 1), (0.3, 7.1, 1.9)])
def test_orthants_near_singular(gap, signs, sd):
    a, b, c = (sign * (1 - gap) for sign in signs)
    sigma = tensor([[1, a, b], [a, 1, c], [b, c, 1]]) * torch.outer(tensor(sd), tensor(sd))
    s = mp.matrix(sigma.tolist())
    angles = [mp.asin(s[i, j] / mp.sqrt(s[i, i] * s[j, j])) for i, j in ((0, 1), (0, 2), (1, 2))]
    close(
        tm.pmnorm(None, 0, None, sigma, log=True),
        float(mp.log(0.125 + sum(angles) / 4 / mp.pi)),
        1e-10,
    )
    close(
        tm.pmnorm(None, 0, None, sigma[:2, :2], log=True),
        float(mp.log(0.25 + angles[0] / 2 / mp.pi)),
        1e-10,
    )


@pytest.mark.parametrize("seed", range(12))
def test_triples_that_pull_against_their_correlations(seed):
    rng = np.random.default_rng(seed)
    loadings, diag = cases.factor_model(rng, 3)
    upper = rng.normal(size=3) * [1, 2, 4] - rng.choice([2, 5, 12])
    case = {"lower": np.full(3, -INF), "upper": upper, "mean": np.zeros(3)}
    case["sigma"] = loadings @ loadings.T + np.diag(diag)
    case |= oracle.factor(case["lower"], upper, loadings, diag)
    value, gradient, bound = errors(case)
    assert value <= min(1e-11 * max(1, -case["log_p"]), bound) and gradient < 1e-8


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("others", [[[1.0]], [[1, 1 - 2**-20], [1 - 2**-20, 1]]])
def test_nearly_singular_orthants_of_four_and_five(gap, others):
    a, b = -0.6, 0.3
    c = a * b + math.sqrt((1 - a * a) * (1 - b * b)) - gap
    triple, others = tensor([[1, a, b], [a, 1, c], [b, c, 1]]), tensor(others)
    expected = 0.125 + sum(map(math.asin, (a, b, c))) / 4 / math.pi
    expected *= 0.25 + math.asin(others[0, -1]) / 2 / math.pi
    order = torch.randperm(3 + len(others))
    sigma = torch.block_diag(triple, others)[order][:, order]
    close(tm.pmnorm(None, 0, None, sigma, log=True), math.log(expected), 1e-10)


@pytest.mark.parametrize("m", [4, 5])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_holds_near_a_singular_matrix(m, seed):
    case = cases.one_factor_case(np.random.default_rng(seed), m, "nearly singular")
    value, gradient, bound = errors(case)
    assert value <= min(1e-5 * max(1, -case["log_p"]), bound) and gradient < 1e-3


@pytest.mark.parametrize(("m", "rho"), [(2, -0.6), (2, 0.5), (2, 0.995), (3, -0.3), (3, 0.7)])
def test_no_jump_between_rules(m, rho):
    step = 1e-3
    upper = torch.arange(-9, 1, step, dtype=torch.float64)[:, None] + 0.3 * torch.arange(m)
    found = tm.pmnorm_grad(None, upper, None, equicorrelated(m, rho), log=True, wrt="upper")
    assert found.value.diff(n=6).abs().max() < 1e-9 * found.value.abs().max()
    close(found.upper.diff(n=6, dim=0), 0, 1e-7)


@pytest.mark.parametrize("m", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("distance", [1e3, 1e6, 1e12, 1e60, 1e140])
def test_far_out_the_corner_decides(m, distance):
    sigma = equicorrelated(m, 0.3)
    corner = -distance * (1 + 0.02 * torch.arange(m, dtype=torch.float64))
    pull = -torch.linalg.solve(sigma, corner)
    # Savage's asymptote: the density at the corner over the product of its slopes.
    expected = (
        torch.distributions.MultivariateNormal(0 * corner, sigma).log_prob(corner)
        - pull.log().sum()
    )
    found = tm.pmnorm_grad(None, corner, None, sigma, log=True)
    close(found.value, expected, 1e-9)
    close(found.upper / distance, pull / distance, 1e-4)
    close(found.sigma / distance**2, 0.5 * torch.outer(pull, pull) / distance**2, 1e-4)


@pytest.mark.parametrize("m", [1, 2, 3, 4, 7])
def test_a_tiny_box_is_the_density(m):
    mean, sigma = leaves(randn(m), covariance(m))
    log_p = tm.pmnorm(0, 1e-20, mean, sigma, log=True)
    expected = torch.distributions.MultivariateNormal(mean, sigma).log_prob(0 * mean.detach())
    close(log_p, expected + m * math.log(1e-20), 1e-10)
    for a, b in zip(
        *(torch.autograd.grad(v, (mean, sigma)) for v in (log_p, expected)), strict=True
    ):
        close(a, b, 1e-8)


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_log_p_near_zero_keeps_its_digits(m):
    log_p = tm.pmnorm(None, 20.0, None, equicorrelated(m, 0.2), log=True)
    close(log_p / float(-m * mp.ncdf(-20)), 1, 1e-10)


@pytest.mark.parametrize("m", [1, 2, 3, 5, 8])
def test_huge_limits_and_scales(m):
    sigma, upper = equicorrelated(m, 0.4), randn(m)
    expected = tm.pmnorm(None, upper, None, sigma, log=True)
    for far in (1e10, 1e100, 1.7e308):
        close(tm.pmnorm(-far, upper, None, sigma, log=True), expected, 1e-10)
    for scale in (2.0**-500, 2.0**500):
        close(tm.pmnorm(None, upper * scale, None, sigma * scale**2, log=True), expected)
    assert tm.pmnorm(None, -1e200, None, sigma, log=True) == -INF


@pytest.mark.parametrize("m", [2, 3, 4, 5])
@pytest.mark.parametrize("gap", [0.1, 2**-7, 2**-10, 2**-20])
@pytest.mark.parametrize("two_sided", [False, True])
def test_one_minus_p_keeps_its_digits(m, gap, two_sided):
    loadings, diag = np.sqrt(1 - gap) * np.array([1, 1, -1, 1, 1])[:m, None], np.full(m, gap)
    sigma = loadings @ loadings.T + np.diag(diag)
    for limit in (3, 4.2, 7, 12):
        upper = limit + np.sqrt(gap) * np.arange(m) / m
        lower = -upper[::-1] if two_sided else np.full(m, -INF)
        expected = oracle.outside(lower, upper, loadings, diag)
        found = tm.pmnorm_grad(lower, upper, None, sigma, log=True, return_error=True)
        q = math.exp(expected["log_q"])
        close(-found.value.expm1() / q, 1, 1e-5)
        assert abs(found.value - math.log1p(-q)) <= found.error
        close(-found.upper * (1 - q) / q, expected["d_upper"], 1e-5)
