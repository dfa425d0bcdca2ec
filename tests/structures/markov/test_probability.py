"""Box probabilities of a chain, against closed forms and independent filters."""

import math

import numpy as np
import pytest
import torch
from scipy import special

import torchmnorm as tm
from oracles import oracle
from oracles.markov import log_totals, series, torch_filter, written_out
from tests.helpers import INF, close, leaves, mixed_box, randn, tensor

pytestmark = pytest.mark.filterwarnings("error::torchmnorm.AccuracyWarning")
NAMES = "lower", "upper", "transition", "innovation", "noise"


def log_p(lower, upper, transition, innovation, noise, **options):
    sigma = tm.Markov(transition, innovation) + tm.Diagonal(noise)
    return tm.pmnorm(lower, upper, None, sigma, log=True, **options)


def check(case, expected):
    """To 1e-8 a step, and within the reported error."""
    found, error = log_p(**case, return_error=True)
    assert abs(found - expected) <= error <= 1.01e-8 * len(case["lower"]) + 1e-12 * abs(expected)


def chain(lower, upper, transition, innovation, noise=0.0):
    m = len(lower)
    arrays = (np.array(np.broadcast_to(x, m), float) for x in (lower, upper, innovation, noise))
    case = dict(zip(("lower", "upper", "innovation", "noise"), arrays, strict=True))
    return case | {"transition": np.array(np.broadcast_to(transition, m - 1), float)}


def stationary(lower, upper, rho, noise=0.0):
    return chain(lower, upper, rho, [1] + [1 - rho**2] * (len(lower) - 1), noise)


@pytest.mark.kernels
@pytest.mark.parametrize("rho", [0.5, 0.9, 0.99, -0.99])
@pytest.mark.parametrize(("noise", "levels"), [(0, 2), (0, 5), (0.05, 3), (1, 2)])
def test_levels_at_uneven_times(rho, noise, levels):
    case = series(levels, 16, rho, noise, levels)
    check(case, log_totals(**case, reach=7.5)[-1])


@pytest.mark.parametrize("n", [1, 2, 50, 3000])
def test_a_random_walk_stays_positive(n):
    expected = math.lgamma(2 * n + 1) - 2 * math.lgamma(n + 1) - n * math.log(4)
    check(chain([0] * n, INF, 1, 1), expected)


@pytest.mark.kernels
@pytest.mark.parametrize("rho", [0.9999, 1 - 1e-7, 1 - 1e-12, -0.99])
@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, -1), (1, 1, -1)])
def test_three_signs(rho, signs):
    """Sheppard's formula, in angles that keep their digits."""
    case = stationary(
        np.where(np.array(signs) > 0, 0, -INF), np.where(np.array(signs) > 0, INF, 0), rho
    )
    jump = math.sqrt(case["innovation"][1])
    near, far = math.atan2(jump, rho), math.atan2(jump * math.hypot(1, rho), rho * rho)
    pairs = zip((near, near, far), ((0, 1), (1, 2), (0, 2)), strict=True)
    angles = [a if signs[i] == signs[j] else math.pi - a for a, (i, j) in pairs]
    check(case, math.log(0.5 - sum(angles) / (4 * math.pi)))


HARD = {
    "outlier": (stationary([0, -INF, 40, -1, -INF], [INF, 0, INF, 1, 2], 0.5), 47, 8),
    "noisy outlier": (stationary([0, -INF, 40, -1], [INF, 0, INF, 1], 0.7, 1), 35, 1),
    "wall against an outlier": (stationary([0, -INF], [INF, -40], 0.9, [0, 1]), 9, 6),
    "explosive": (chain([-1, 0, 0, 2, -3, -INF], [INF, INF, INF, 9, 30, 9], 1.6, 1), 32, 2),
    "restart": (chain([0, 1, -INF, 0, -1], [INF, 2, 0, 1, 0], [0.9, 0, 0.9, 0], 0.5, 0.2), 9, 1),
    "narrow": (stationary([0.5, -INF, 1, -2], [0.5 + 1e-9, 0, 1 + 1e-6, INF], 0.9), 9, 2),
    "gaps": (chain([0, 0.3, -INF, -1], [0.6, 0.8, 0.5, 1], [1, 1, 0.2], [1, 1e-6, 1e-2, 1]), 7, 1),
    "high correlation": (stationary([0, 0.1, -1, 0.05], [1, 1, 0.2, 1], 0.9999), 7, 1),
}


@pytest.mark.kernels
@pytest.mark.parametrize("name", HARD)
def test_what_suits_it_least(name):
    case, reach, fineness = HARD[name]
    check(case, log_totals(**case, reach=reach, fineness=fineness)[-1])


@pytest.mark.parametrize("z", [8, 1e3, 1e6, 1e12, 1e100])
def test_tails_however_far(z):
    """The other limits hold, given the one that is far out."""
    lower = tensor([-INF, 0.0, z, -1.0, -INF] if z > 8 else [-INF, -20, z, -20, -INF], grad=True)
    found = tm.pmnorm(lower, None, None, tm.Markov.ar1(5, 0.8), log=True)
    assert found.item() == pytest.approx(special.log_ndtr(-z), rel=1e-9)
    hazard = math.sqrt(2 / math.pi) / special.erfcx(z / math.sqrt(2))
    close(torch.autograd.grad(found, lower)[0] / hazard, [0, 0, -1, 0, 0], 1e-6)


@pytest.mark.parametrize("noise", [1e-6, 1e-10, 1e-20])
def test_tiny_noise(noise):
    lower, upper = mixed_box(4)
    case = stationary(lower.numpy(), upper.numpy(), 0.9, noise)
    sigma = written_out(tensor(case["transition"]), tensor(case["innovation"]))
    check(case, tm.pmnorm(lower, upper, None, sigma + noise * torch.eye(4).double(), log=True))


@pytest.mark.parametrize("m", [60, 200])
def test_an_explosive_chain_stays_positive(m):
    """Its state outgrows the digits of an innovation, and from 12 on it never comes back."""
    exits = [chain([0] * t + [-INF], [INF] * t + [0], 2, 1) for t in range(22)]
    lost = sum(math.exp(log_totals(**case, reach=12)[-1]) for case in exits)
    check(chain([0] * m, INF, 2, 1), math.log1p(-lost))


def test_a_state_that_overflows_is_an_error():
    with pytest.raises(ValueError, match="infinite entry"):
        log_p(**chain([0] * 2000, INF, 2, 1))


@pytest.mark.parametrize("tiny", [1e-14, 1e-19, 1e-24, 1e-40, 1e-200])
@pytest.mark.parametrize("name", ["innovation", "noise"])
def test_a_variance_below_the_digits_of_the_limits_is_as_good_as_none(name, tiny):
    def at(variance):
        case = chain([1, -INF, 0], [INF, 2, 1], [1, 0.5], 1)
        case[name][1] = variance
        return torch.cat(
            [x.flatten() for x in gradients(log_p, *(tensor(case[x]) for x in NAMES))[:3]]
        )

    close(at(tiny), at(0), 1e-6)


def test_a_tiny_innovation_between_limits_that_touch():
    """P is the density at the limit times the mean of the innovation's positive part."""
    check(chain([0, -INF], [INF, 0], 1, [1, 1e-200]), math.log(1e-100 / (2 * math.pi)))
    with pytest.warns(tm.AccuracyWarning, match="dwarf an innovation"):
        log_p(**chain([1, -INF], [INF, 1], 1, [1, 1e-40]))


def gradients(function, *inputs):
    inputs = leaves(*inputs)
    value = function(*inputs)
    return value, *torch.autograd.grad(value.sum(), inputs)


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("innovation", "noise"),
    [
        ([1, 0.3, 0.2, 0.5], [0, 0, 0, 0]),
        ([1, 1e-4, 0.2, 0.5], [0.3, 1e-6, 0, 2]),
        ([1, 0, 0, 0.5], [0, 0.4, 0.2, 0]),
        ([1, 0, 0.3, 0], [0.2, 0, 0.3, 0.1]),
        ([0, 0, 0.3, 0], [0.2, 0.5, 0, 0.1]),
    ],
)
@pytest.mark.parametrize("transition", [[0.9, -1.2, 0.7], [0.5, 0, -0.4]])
def test_every_gradient_with_zeros_among_the_parameters(transition, innovation, noise):
    def dense(lower, upper, a, q, r):
        return tm.pmnorm(lower, upper, None, written_out(a, q) + r.diag_embed(), log=True)

    inputs = *mixed_box(6, 4), tensor(transition), tensor(innovation), tensor(noise)
    for found, expected in zip(gradients(log_p, *inputs), gradients(dense, *inputs), strict=True):
        close(found, expected, 1e-6)


def test_one_variable_under_several_hard_limits():
    sigma = tm.Markov([1.0, -2.0, 1.0], [1.0, 0, 0, 0])
    lower = tensor([[-1, 0.2, -3, -INF], [-1, 0.2, 0, -INF]], grad=True)
    p = tm.pmnorm(lower, [5, INF, 4, 7], None, sigma)
    close(p, [special.ndtr(1.5) - special.ndtr(0.2), 0], 1e-10)
    density = np.exp(-0.5 * np.array([0.2, 1.5]) ** 2) / math.sqrt(2 * math.pi)
    close(torch.autograd.grad(p[0], lower)[0][0], [0, -density[0], -density[1] / 2, 0], 1e-9)


def test_gradients_and_hessian_of_long_rows():
    mean, labels = 0.3 * randn(3, 40), (randn(3, 40).cumsum(1) > 0)

    def limits(shift):
        return torch.where(labels, -mean - shift, -INF), torch.where(labels, INF, -mean - shift)

    def ours(x):
        return tm.pmnorm(*limits(x[0]), None, tm.Markov.ar1(40, x[1]), log=True).sum()

    def plain(x):
        return torch_filter(*limits(x[0]), x[1], nodes=48).sum()

    x = tensor([0.1, 0.9])
    close(torch.func.grad(ours)(x), torch.func.grad(plain)(x), 1e-7)
    close(torch.func.hessian(ours)(x), torch.autograd.functional.hessian(plain, x), 1e-5)


def test_a_row_longer_than_the_tape_is_its_packed_sequences():
    """Padding and all, since a transition of 0 starts a new sequence."""
    lower, upper = mixed_box(400, 50)
    lower[::3, 40:], upper[::3, 40:] = -INF, INF
    inputs = lower, upper, torch.full((400, 49), 0.95).double(), 0.1 + 0.1 * randn(400, 50).abs()

    def packed(lower, upper, transition, innovation):
        transition = torch.nn.functional.pad(transition, (1, 0)).flatten()[1:]
        return log_p(lower.flatten(), upper.flatten(), transition, innovation.flatten(), 0.0)

    apart = gradients(lambda *x: log_p(*x, 0.0).sum(), *inputs)
    for found, expected in zip(gradients(packed, *inputs), apart, strict=True):
        close(found, expected, 1e-6)


@pytest.mark.kernels
@pytest.mark.parametrize("z", [1, 3, 6, 12])
def test_the_complement(z):
    """The sum over the first step to leave, by symmetry twice that of leaving upwards."""
    m, rho = 5, 0.9
    exits = [stationary([-z] * t + [z], [z] * t + [INF], rho) for t in range(m)]
    terms = [log_totals(**case, reach=z + 7, fineness=2)[-1] for case in exits]
    expected = math.log(2) + special.logsumexp(terms)
    case = stationary([-z] * m, z, rho)
    close(log_p(**case, complement=True), expected, 1e-8)
    assert log_p(**case).item() == pytest.approx(math.log1p(-math.exp(expected)), rel=1e-6, abs=0)


@pytest.mark.kernels
@pytest.mark.parametrize("z", [50, 1e30, 1e300])
def test_limits_that_stand_for_infinity(z):
    found = tm.pmnorm_grad(-z, z, None, tm.Markov.ar1(7, 0.5), log=True)
    assert found.value == 0 and not found.upper.any()


@pytest.mark.parametrize("z", [40, 1e4, 1e9])
def test_a_far_complement(z):
    upper = tensor([z] * 7, grad=True)
    found = tm.pmnorm(None, upper, None, tm.Markov.ar1(7, 0.5), log=True, complement=True)
    assert found.item() == pytest.approx(math.log(7) + special.log_ndtr(-z), rel=1e-9)
    close(torch.autograd.grad(found, upper)[0] / (z + 1 / z), -1 / 7, 1e-6)


@pytest.mark.kernels
@pytest.mark.parametrize("strength", [0.5, 5])
@pytest.mark.parametrize("shift", [0, 12])
def test_a_factor_beside_independent_steps(strength, shift):
    lower, upper = (x + shift for x in mixed_box(12))
    factor, variance = strength * (1 + 0.3 * randn(12, 1)), 0.5 + torch.rand(12).double()
    expected = oracle.factor(lower.numpy(), upper.numpy(), factor.numpy(), variance.numpy())
    sigma = tm.Markov(0.0, variance) + tm.LowRank(factor, 0.0)
    found = tm.pmnorm_grad(lower, upper, None, sigma, log=True, return_error=True)
    assert abs(found.value - expected["log_p"]) < found.error < 1e-6
    close(found.lower, expected["d_lower"], 1e-6)
    close(found.sigma.terms[1].cov_factor, 2 * expected["d_sigma"] @ factor.numpy(), 1e-6)


def test_a_factor_that_moves_close_steps_apart():
    """The integrand then has a kink, wherever the limits put it."""
    sigma, lower = tm.Markov.ar1(2, 0.999) + tm.LowRank([[2.0], [-1.0]], 0.0), randn(100, 2)
    close(*(tm.pmnorm(lower, None, None, x, log=True) for x in (sigma, sigma.dense())), 1e-7)


def test_a_panel_with_a_random_intercept():
    case, nodes = series(1, 10, 0.7, 0), np.arange(-7, 7.1, 0.25)
    moved = [case | {x: case[x] - 1.2 * u for x in ("lower", "upper")} for u in nodes]
    terms = [
        log_totals(**each, reach=16)[-1] - u * u / 2 for each, u in zip(moved, nodes, strict=True)
    ]
    sigma = tm.Markov(case["transition"], case["innovation"]) + tm.LowRank([[1.2]] * 10, 0.0)
    expected = special.logsumexp(terms) + math.log(0.25 / math.sqrt(2 * math.pi))
    close(tm.pmnorm(case["lower"], case["upper"], None, sigma, log=True), expected, 1e-8)


def test_a_factor_that_dwarfs_the_chain_warns():
    sigma = tm.Markov.ar1(6, 0.5, 1e-12) + tm.LowRank(torch.ones(6, 1).double(), 0.0)
    with pytest.warns(tm.AccuracyWarning, match="filter of a Markov"):
        tm.pmnorm(0.3, None, None, sigma)


def test_student_and_quantiles():
    """The signs of a t are the normal's, and a quantile inverts the probability."""
    walk = tm.Markov.brownian(np.arange(1.0, 21))
    close(tm.pmvt(0.0, None, None, walk, 3.5), math.comb(40, 20) / 4**20, 1e-8)
    q = tm.qmnorm(0.95, None, tm.Markov.ar1(20, 0.8), tail="both").item()
    close(log_totals(**stationary([-q] * 20, q, 0.8))[-1], math.log(0.95), 1e-7)
