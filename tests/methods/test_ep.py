"""Expectation propagation, against the oracles and against its own definition."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchmnorm as tm
from oracles import cases, errors, families, gradient_error, oracle
from tests.helpers import INF, NAN, close, covariance, equicorrelated, leaves, mixed_box, randn

pytestmark = pytest.mark.kernels
METHODS = [tm.EP(pairs=False), tm.EP()]
SIZES = [7, 51]  # lanes across rows, and along one


def log_p(*arguments, method="ep", **options):
    return tm.pmnorm(*arguments, log=True, method=method, **options)


def by_the_book(lower, upper, sigma):
    """Plain EP with explicit inverses, and its correction with each pair's exact probability."""
    m = len(sigma)
    tau, nu = np.zeros(m), np.zeros(m)

    def cavity(members):
        v = np.linalg.inv(np.linalg.inv(sigma) + np.diag(tau))
        block, mu = v[np.ix_(members, members)], (v @ nu)[members]
        own = np.linalg.inv(np.linalg.inv(block) - np.diag(tau[members]))
        centre = own @ (np.linalg.solve(block, mu) - nu[members])
        # At 0 every site is 1, so the densities there give the sites' normaliser.
        ratio = [
            stats.multivariate_normal(*law).logpdf(0 * mu) for law in ((mu, block), (centre, own))
        ]
        return centre, own, ratio[0] - ratio[1]

    for _, i in itertools.product(range(12), range(m)):
        (centre,), ((variance,),), _ = cavity([i])
        ends = (np.array([lower[i], upper[i]]) - centre) / variance**0.5
        mean, shrunk = stats.truncnorm.stats(*ends, centre, variance**0.5)
        tau[i], nu[i] = 1 / shrunk - 1 / variance, mean / shrunk - centre / variance

    def term(*members):
        members = list(members)
        centre, own, normaliser = cavity(members)
        return (
            log_p(lower[members], upper[members], centre, own, method="gassmann").item()
            + normaliser
        )

    singles = [term(i) for i in range(m)]
    plain = sum(singles) - cavity(list(range(m)))[2]
    pairs = itertools.combinations(range(m), 2)
    return plain, plain + sum(term(i, j) - singles[i] - singles[j] for i, j in pairs)


@pytest.mark.parametrize("levels", [2, 6])
def test_it_is_the_published_method(levels):
    case = families.responses(0, 7, 1, levels, "chain")
    box = case["lower"][0], case["upper"][0]
    for method, expected in zip(METHODS, by_the_book(*box, case["sigma"]), strict=True):
        close(log_p(*box, None, case["sigma"], method=method), expected, 1e-7)


@pytest.mark.parametrize("m", [10, 25, 60])
@pytest.mark.parametrize("levels", [2, 6])
def test_rows_of_a_likelihood(m, levels):
    case = families.responses(1, m, 12, levels, "chain")
    box = case["lower"], case["upper"], None, case["sigma"]
    truths = [case["truth"](i) for i in range(12)]
    for method, allowed in zip(METHODS, (1e-1, 3e-3), strict=True):
        found = tm.pmnorm_grad(*box, log=True, method=method, return_error=True)
        error = np.abs(found.value.numpy() - [truth["log_p"] for truth in truths])
        assert error.max() < allowed and (error <= found.error.numpy()).sum() >= 11
    close(found.upper, np.array([truth["d_upper"] for truth in truths]), 5e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("m", SIZES)
def test_independent_components_are_exact(method, m):
    lower, upper = mixed_box(m)
    lower[:4] = torch.tensor([1e6, -INF, 30, 0.5])
    upper[:4] = torch.tensor([INF, -45, 30.01, 0.5 + 2**-20])
    sigma = torch.eye(m, dtype=torch.float64)
    found = tm.pmnorm_grad(lower, upper, None, sigma, log=True, method=method)
    alone = tm.pmnorm_grad(lower[:, None], upper[:, None], None, sigma[:1, :1], log=True)
    close(found.value, alone.value.sum(), 1e-14)
    close(found.mean, alone.mean[:, 0], 1e-9)
    close(found.sigma.diagonal(), alone.sigma[:, 0, 0], 1e-9)


@pytest.mark.parametrize("regime", ["far tail", "narrow"])
def test_far_tails_and_narrow_boxes(regime):
    case = cases.one_factor_case(np.random.default_rng(0), 8, regime)
    value, gradient, bound = errors(case, method="ep")
    assert value <= bound + 1e-12 * abs(case["log_p"])
    assert value < 3e-3 + 1e-12 * abs(case["log_p"]) and gradient < 2e-2


@pytest.mark.parametrize("distance", [5, 30, 1e3, 1e6])
@pytest.mark.parametrize("width", [INF, 1, 1e-2, 1e-9])
def test_tails_and_widths_against_quadrature(distance, width):
    lower, sigma = distance * randn(4, 4), covariance(4)
    upper = lower + torch.tensor([width, INF, width, INF])
    found, exact = (
        tm.pmnorm_grad(lower, upper, None, sigma, log=True, method=m) for m in ("ep", "gassmann")
    )
    assert ((found.value - exact.value).abs() < 3e-3 + 1e-9 * exact.value.abs()).all()
    for a, b in ((found.mean, exact.mean), (found.sigma, exact.sigma)):
        assert (a - b).abs().max() < 2e-3 * b.abs().max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("m", SIZES)
@pytest.mark.parametrize("complement", [False, True])
def test_the_gradient_is_the_derivative_of_the_value(method, m, complement):
    lower, upper = mixed_box(3, m)
    if complement:
        # One row each from P alone, from the exits alone, and from their blend.
        widths = {7: [0.5, 2.5, 1.2], 51: [1.0, 3.5, 2.15]}[m]
        upper = torch.tensor(widths)[:, None] + 0.05 * randn(3, m)
        lower = -upper + 0.05 * randn(3, m)
    else:
        lower[0, 0], upper[0, 0], lower[1, 1], upper[1, 1] = 0.1, 0.15, 7, INF
    inputs = leaves(
        lower, upper, 0.1 * randn(m), equicorrelated(m, 0.2) if complement else covariance(m)
    )

    def f(lower, upper, mean, sigma):
        return log_p(lower, upper, mean, sigma, method=method, complement=complement).sum()

    for k, gradient in enumerate(torch.autograd.grad(f(*inputs), inputs)):
        step = randn(*gradient.shape) / gradient.numel() ** 0.5
        step = step + step.mT if k == 3 else step
        ends = [f(*inputs[:k], inputs[k] + h * step, *inputs[k + 1 :]) for h in (1e-6, -1e-6)]
        close((gradient * step).sum(), (ends[0] - ends[1]) / 2e-6, 3e-5)


def test_it_is_smooth_along_a_line():
    case = families.responses(0, 10, 1, 2, "chain")
    mean = torch.linspace(-2, 2, 2001, dtype=torch.float64)[:, None] * randn(10)
    values = log_p(case["lower"], case["upper"], mean, case["sigma"])
    assert values.diff(n=4).abs().max() < 1e-6


def test_a_line_search_reaches_the_optimum():
    case = families.responses(0, 8, 200, 2, "factor")
    sd = np.sqrt(np.diag(case["sigma"]))
    mean, correlation = leaves(torch.zeros(8).double())[0], tm.nn.Correlation(8).double()
    parameters = [mean, *correlation.parameters()]
    optimiser = torch.optim.LBFGS(
        parameters, max_iter=200, line_search_fn="strong_wolfe", tolerance_change=1e-13
    )

    def loss():
        optimiser.zero_grad()
        value = -log_p(case["lower"] / sd, case["upper"] / sd, mean, correlation()).mean()
        value.backward()
        return value

    optimiser.step(loss)
    loss()
    assert max(parameter.grad.abs().max() for parameter in parameters) < 1e-5


@pytest.mark.parametrize("method", ["ep", "auto"])
@pytest.mark.parametrize("m", SIZES)
def test_a_row_has_the_same_bits_in_any_batch(method, m):
    (lower, upper), sigma = mixed_box(19, m), covariance(m)
    lower[3, :1], upper[3, :1], lower[5, 2], upper[5, 2], lower[7, 0] = -INF, INF, 9, INF, NAN
    options = {"log": True, "method": method, "validate": False, "return_error": True}
    together = tm.pmnorm_grad(lower, upper, None, sigma, **options)
    assert together.value.isnan().nonzero().tolist() == [[7]]
    for row in (0, 3, 5, 18):
        alone = tm.pmnorm_grad(lower[row], upper[row], None, sigma, **options)
        for field in ("value", "lower", "mean", "sigma", "error"):
            assert torch.equal(getattr(together, field)[row], getattr(alone, field)), field


def test_the_bound_covers_wild_rows():
    rows = [families.wild(seed, 3) for seed in range(200)]
    box = [np.array([row[key] for row in rows]) for key in ("lower", "upper", "mean", "sigma")]
    value, bound = log_p(*box, return_error=True)
    assert ((value - log_p(*box, method="gassmann")).abs() <= bound).double().mean() >= 0.95


def test_a_pair_is_exact():
    case = oracle.bivariate(np.array([-INF, 0.3]), np.array([-1.0, 2.0]), 0.95)
    close(log_p([-INF, 0.3], [-1, 2], None, equicorrelated(2, 0.95)), case["log_p"], 1e-10)


def test_the_bound_shows_where_it_is_weak():
    case = families.process(0, 100, 0.98, 0.1)
    value, bound = log_p(case["lower"], case["upper"], None, case["sigma"], return_error=True)
    assert 1e-2 < abs(value - case["log_p"]) < bound


@pytest.mark.parametrize("method", METHODS)
def test_it_says_when_it_does_not_converge(method):
    # The components are equal, and their intervals do not meet.
    lower, upper = [1, -INF, -INF, -INF], [INF, -1, 0, 0]
    with pytest.warns(RuntimeWarning, match="did not converge in 1 of 1 rows"):
        _, bound = log_p(lower, upper, None, torch.ones(4, 4), method=method, return_error=True)
    assert not bound < INF


def test_it_is_a_frozen_value():
    assert pickle.loads(pickle.dumps(tm.EP())) == tm.EP(pairs=True) != tm.EP(pairs=False)
    with pytest.raises(TypeError, match="pairs must be True or False"):
        tm.EP(pairs="yes")


def test_rare_exits_keep_their_digits():
    loadings, diag = np.full((8, 1), 0.5**0.5), np.full(8, 0.5)
    lower, upper = np.full(8, -6.0), np.full(8, 5.0)
    expected = oracle.outside(lower, upper, loadings, diag)["log_q"]
    close(log_p(lower, upper, None, equicorrelated(8, 0.5), complement=True) - expected, 0, 5e-3)


def test_the_sigma_gradient_is_right():
    loadings, diag = np.linspace(-0.8, 0.9, 9), np.linspace(0.5, 1, 9)
    lower, upper = (limit.numpy() for limit in mixed_box(9))
    case = {"sigma": np.outer(loadings, loadings) + np.diag(diag)}
    case |= oracle.factor(lower, upper, loadings[:, None], diag)
    found = tm.pmnorm_grad(lower, upper, None, case["sigma"], log=True, method="ep")
    assert (
        gradient_error(case, *(t.numpy() for t in (found.lower, found.upper, found.sigma))) < 1e-3
    )
