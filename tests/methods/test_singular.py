import itertools
import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchmnorm as tm
from tests.helpers import INF, close, covariance, leaves, randn, tensor

pytestmark = pytest.mark.kernels


def contrasts(groups):
    identity = torch.eye(groups, dtype=torch.float64)
    rows = torch.stack([a - b for a, b in itertools.combinations(identity, 2)])
    return rows @ rows.T


@pytest.mark.parametrize(("groups", "tolerance"), [(3, 1e-9), (4, 1e-3), (6, 2e-3)])
@pytest.mark.parametrize("q", [0.5, 3.5])
def test_all_pairwise_contrasts_give_the_range_distribution(groups, tolerance, q):
    q = tensor(q, grad=True)
    log_p = tm.pmnorm(-q, q, None, contrasts(groups), log=True)
    law = stats.studentized_range(groups, np.inf)
    close(log_p, law.logcdf(q.item()), tolerance)
    close(torch.autograd.grad(log_p, q)[0], law.pdf(q.item()) / law.cdf(q.item()), 10 * tolerance)


@pytest.mark.parametrize(
    "pairs",
    ["01 02 13 23", "01 02 13 23 03", "01 12 24 03 34", "01 12 02 23", "01 12 25 03 34 45"],
)
def test_contrasts_count_the_orders_that_they_allow(pairs):
    pairs = [(int(a), int(b)) for a, b in pairs.split()]
    identity = torch.eye(1 + np.max(pairs), dtype=torch.float64)
    rows = torch.stack([identity[a] - identity[b] for a, b in pairs])
    orders = itertools.permutations(range(len(identity)))
    share = np.mean([all(order[a] < order[b] for a, b in pairs) for order in orders])
    log_p = tm.pmnorm(None, 0, None, rows @ rows.T, log=True, method="gassmann")
    close(log_p, math.log(share), 1e-10)


@pytest.mark.parametrize("m", [2, 3, 4, 5, 9])
@pytest.mark.parametrize("shift", [0, 40])
def test_rank_one_is_an_interval(m, shift):
    loadings = randn(m)
    ends = torch.stack([shift - 0.5 - torch.rand(m), shift + 0.5 + torch.rand(m)]).double()
    lower, upper = (ends * loadings).aminmax(dim=0)
    law = stats.norm()
    a, b = law.logsf(ends[0].max()), law.logsf(ends[1].min())
    sigma = torch.outer(loadings, loadings)
    close(tm.pmnorm(lower, upper, None, sigma, log=True), a + math.log(-math.expm1(b - a)), 1e-9)


@pytest.mark.parametrize(("m", "tolerance"), [(2, 1e-10), (3, 1e-9), (4, 1e-6), (5, 2e-3)])
@pytest.mark.parametrize("shift", [0, -8])
def test_a_repeated_component_changes_nothing(m, tolerance, shift):
    sigma, upper = covariance(m), randn(m) + shift
    again = [*range(m), 0]
    wider = upper[again] + tensor([0] * m + [0.5])
    found = tm.pmnorm_grad(None, wider, None, sigma[again][:, again], log=True, wrt="upper")
    expected = tm.pmnorm_grad(None, upper, None, sigma, log=True)
    close(found.value, expected.value, tolerance)
    close(found.upper, torch.cat([expected.upper, tensor([0])]), 100 * tolerance)


@pytest.mark.parametrize(
    ("m", "jitter"),
    [
        (5, 0),
        pytest.param(5, 1e-12, marks=pytest.mark.slow),
        *itertools.product([12, 30], [0, 1e-12]),
    ],
)
def test_far_out_the_nearest_point_of_a_flat_box_decides(m, jitter):
    rng = np.random.default_rng(m)
    for _ in range(40):
        loadings, inside = rng.normal(size=(m, 3)), rng.normal(size=3)
        lower = loadings @ (300 * inside / np.linalg.norm(inside)) - rng.uniform(0.1, 2, m)
        # Lawson and Hanson's least-distance problem, by non-negative least squares.
        residual = optimize.nnls(np.vstack([loadings.T, lower / 300]), [0, 0, 0, 1])[1]
        squared_distance = 300**2 * (residual**-2 - 1)
        log_p = tm.pmnorm(lower, None, None, loadings @ loadings.T + jitter * np.eye(m), log=True)
        assert -0.1 < -0.5 * squared_distance - log_p < 35


def test_no_overlap_is_zero():
    for m in (4, 5):
        centring = torch.eye(m, dtype=torch.float64) - 1 / m
        assert tm.pmnorm(0.1, None, None, centring, log=True) == -INF
    assert tm.pmnorm(None, [-1, -1], None, [[1, -1], [-1, 1]]) == 0
    assert tm.pmnorm(None, -0.1, None, 1.5 * torch.eye(3).double() - 0.5, log=True) == -INF
    assert tm.pmnorm([1, -INF] * 4, [INF, 0] * 4, None, torch.ones(8, 8), log=True) == -INF


def test_zero_variance_is_a_point_mass():
    sigma = [[1, 0], [0, 0]]
    close(
        tm.pmnorm([[-INF, 0], [-INF, 2], [-INF, 1]], [[0, 2], [0, 3], [0, 1]], [0, 1], sigma),
        [0.5, 0, 0.5],
    )
    assert tm.pmnorm(-1, 1, None, torch.zeros(3, 3)) == 1
    marginal = [tm.marginals.Logistic(), tm.marginals.PGN([0.5])]
    close(tm.pmnorm(None, [[0, 1.01], [0, 0.99]], [0, 1], sigma, marginal=marginal), [0.5, 0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_rounded_low_rank_product_is_accepted(dtype):
    for m in (3, 4, 8):
        loadings = torch.randn(m, 2, dtype=dtype)
        draws = torch.randn(200_000, 2, dtype=dtype) @ loadings.T
        close(
            tm.pmnorm(-1, 1.5, None, loadings @ loadings.T),
            ((draws > -1) & (draws < 1.5)).all(1).double().mean(),
            5e-3,
        )


def test_conditioning_may_leave_nothing_random():
    sigma = tensor([[2, 1, 0.2], [1, 0.5, 0.1], [0.2, 0.1, 1]])
    found = tm.pmnorm(None, [[0.6, 0.1], [0.4, 0.1]], None, sigma, given_ind=[0], given_x=[1.0])
    close(found, [0.5, 0])


def test_samples_stay_in_the_subspace():
    sigma = torch.block_diag(contrasts(3), torch.zeros(1, 1))
    draws = tm.rmnorm(50_000, [0, 0, 0, 7], sigma)
    close(draws[:, 0] - draws[:, 1] + draws[:, 2], 0)
    close(draws.T.cov(), sigma, 0.03)
    assert (draws[:, 3] == 7).all()


def test_what_does_not_exist_says_so():
    ones = torch.ones(2, 2, dtype=torch.float64)
    with pytest.raises(ValueError, match=r"singular .* no density"):
        tm.dmnorm([0, 0], None, ones)
    with pytest.raises(ValueError, match="given components is singular"):
        tm.pmnorm(
            None, 0, None, contrasts(3)[[0, 0, 1]][:, [0, 0, 1]], given_ind=[0, 1], given_x=[0, 0]
        )
    with pytest.raises(ValueError, match=r"gradient .* does not exist"):
        tm.pmnorm(None, [0, 1], None, *leaves(ones)).backward()
    with pytest.raises(ValueError, match=r"kink .* does not exist"):
        tm.pmnorm(None, *leaves(tensor([1, 1])), None, ones).backward()
    with pytest.raises(ValueError, match="does not exist"):
        tm.rmnorm(3, None, *leaves(ones)).sum().backward()


@pytest.mark.parametrize("groups", [3, 4])
@pytest.mark.parametrize("q", [5, 9, 20, 45])
def test_a_rare_range_keeps_its_digits(groups, q):
    # The least of the groups is x, and not all of the others are below x + q.
    x = np.arange(-q / 2 - 9, 9, 0.05)
    beyond = np.exp(stats.norm.logsf(x + q) - stats.norm.logsf(x))
    some_beyond = beyond * sum((1 - beyond) ** k for k in range(groups - 1))
    expected = 0.05 * groups * (stats.norm.pdf(x) * stats.norm.sf(x) ** (groups - 1)) @ some_beyond
    log_p = tm.pmnorm(-q, q, None, contrasts(groups), log=True, method="gassmann")
    close(-log_p.expm1() / expected, 1, 1e-4)
