import math

import mpmath
import numpy as np
import pytest
import torch

import torchmnorm as tm
from oracles import truncated as oracle
from tests.helpers import INF, close, covariance, equicorrelated, leaves, mixed_box, randn, tensor

Cut = tm.TruncatedMultivariateNormal
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def exact_interval(lower, upper, variance=1):
    """The mean, variance and entropy of one component with mean 0."""
    sd = mpmath.sqrt(variance)
    a, b = mpmath.mpf(lower) / sd, mpmath.mpf(min(upper, 1e6)) / sd
    mass = mpmath.ncdf(-a) - mpmath.ncdf(-b)
    mean = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
    square = 1 + (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass
    entropy = mpmath.log(mass * sd * mpmath.sqrt(2 * mpmath.pi)) + square / 2
    return sd * mean, variance * (square - mean**2), entropy


@pytest.mark.parametrize(
    "limits",
    [(-1, 2), (5.9, INF), (100, INF), (500, INF), (1e4, INF), (1e3, 1e3 + 2e-3), (3, 3 + 1e-9)],
)
def test_one_component_against_mpmath(limits):
    (variance,) = leaves(tensor([[1]]))
    d = Cut([0], variance, *limits)
    with mpmath.workdps(80):
        exact, step = exact_interval(*limits), mpmath.mpf("1e-20")
        moved = exact_interval(*limits, 1 + step)
        slopes = [float((b - a) / step) for a, b in zip(exact, moved, strict=True)]
    mean, spread, entropy = map(float, exact)
    assert abs(d.mean - mean) <= 1e-8 * spread**0.5 + 3e-16 * abs(mean)
    close(d.variance / spread, 1, 1e-8)
    close(d.entropy(), entropy, 1e-9)
    for value, slope in zip((d.mean, d.variance), slopes, strict=False):
        close(torch.autograd.grad(value, variance)[0] / slope, 1, 1e-4)
    close(torch.autograd.grad(d.entropy(), variance)[0], slopes[2], 1e-6)


@pytest.mark.parametrize(
    ("m", "kind"),
    [
        *((2, kind) for kind in (70, 1e4, "narrow", "correlated")),
        *(pytest.param(3, kind, marks=pytest.mark.kernels) for kind in (0, 6, 1e4, "mixed")),
        *((5, kind) for kind in (0, 6, 1e4, "narrow", "correlated")),
        (6, 0),
    ],
)
def test_against_a_one_factor_oracle(m, kind):
    panels = 16 if kind == "correlated" else 5
    mean, spread, slopes = oracle.errors(Cut, oracle.problem(m, kind, seed=m), panels)
    assert max(mean, spread) < 1e-7 and slopes < 1e-4


@pytest.mark.kernels
@pytest.mark.parametrize("kind", [0, 6])
def test_above_five_components(kind):
    mean, spread, slopes = oracle.errors(Cut, oracle.problem(8, kind, seed=8), 4)
    assert mean < 1e-3 and spread < 1e-2 and slopes < 5e-2


def test_simulated_gradients_without_a_common_factor():
    """Independent blocks have the moments, and the gradients, that each has alone."""
    blocks, lower = [covariance(4), covariance(4)], 3 + randn(8) / 3
    loc, sigma, lower, upper = inputs = leaves(
        randn(8), torch.block_diag(*blocks), lower, lower + 1
    )
    parts = [Cut(loc[s], sigma[s, s], lower[s], upper[s]).mean for s in (slice(4), slice(4, 8))]
    found, wanted = (torch.autograd.grad(v.sum(), inputs) for v in (Cut(*inputs).mean, sum(parts)))
    within = [1, torch.block_diag(*[torch.ones(4, 4)] * 2), 1, 1]
    for ours, theirs, mask in zip(found, wanted, within, strict=True):
        assert (ours * mask - theirs).norm() < 1e-2 * theirs.norm()


@pytest.mark.parametrize("corner", [-1, 2.5])
def test_any_matrix_against_a_grid(corner):
    sigma, lower = covariance(4), corner + 0.3 * randn(4)
    nodes, weights = oracle.rule(14)
    x = lower + 1.5 * torch.cartesian_prod(*[nodes] * 4)
    logs = torch.cartesian_prod(*[weights] * 4).log().sum(1)
    shares = (logs - 0.5 * (x @ sigma.inverse() * x).sum(1)).softmax(0)
    d = Cut(0, sigma, lower, lower + 1.5)
    close(d.mean, shares @ x, 1e-8)
    close(d.covariance_matrix, x.T.cov(correction=0, aweights=shares), 1e-8)
    close(d.entropy(), -shares @ (shares.log() - logs - 4 * math.log(1.5)), 1e-8)


@pytest.mark.kernels
@pytest.mark.parametrize("rho", [-1 + 1e-6, -0.99, 0.999, 1 - 1e-6, 1 - 1e-9])
def test_an_orthant_near_a_singular_matrix(rho):
    """Its moments are known in closed form (Rosenbaum 1961)."""
    with mpmath.workdps(40):
        r = mpmath.mpf(rho)
        angle, root = mpmath.pi / 2 + mpmath.asin(r), mpmath.sqrt(1 - r * r)
        mean = mpmath.sqrt(mpmath.pi / 2) * (1 + r) / angle
        variance, product = 1 + r * root / angle - mean**2, r + root / angle - mean**2
    d = Cut(0, equicorrelated(2, rho), 0)
    close(d.mean / float(mean), 1, 1e-6)
    close(d.covariance_matrix[0] / float(variance), [1, float(product / variance)], 1e-6)


def test_a_tiny_covariance_has_its_own_digits():
    d, problem = Cut(0, equicorrelated(2, 0.5), 70), ([0, 0], [0.5**0.5] * 2, [0.5] * 2)
    wanted = oracle.moments(*map(tensor, (*problem, [70, 70], [INF, INF])))[1][0, 1]
    close(d.covariance_matrix[0, 1] / wanted, 1, 1e-5)


def test_each_row_has_its_own_free_components():
    loc, loading, noise, lower, upper = oracle.problem(12, 20)
    free = torch.stack([torch.arange(12) >= 3, torch.arange(12) != 7, torch.ones(12, dtype=bool)])
    lower, upper = lower.where(~free, -INF), upper.where(~free, INF)
    inputs = leaves(loc, loading, noise)
    d = Cut(inputs[0], oracle.covariance_of(*inputs[1:]), lower, upper)
    for row in range(3):
        found = d.mean[row], d.covariance_matrix[row]
        wanted = oracle.moments(*inputs, lower[row], upper[row], panels=5)
        for ours, theirs in zip(found, wanted, strict=True):
            close(ours, theirs, 1e-9)
            slopes = [
                torch.autograd.grad(v.sum(), inputs, retain_graph=True) for v in (ours, theirs)
            ]
            close(*map(torch.cat, slopes), 1e-7)


def test_huge_limits_are_no_limits():
    sigma, huge = covariance(3), np.finfo(float).max
    plain = Cut(0, sigma, [0, -INF, -INF], [INF, INF, 1])
    for far in (1e10, huge):
        d = Cut(0, sigma, [0, -far, -far], [far, far, 1])
        close(d.covariance_matrix, plain.covariance_matrix, 1e-8)
        close(d.entropy(), plain.entropy(), 1e-8)


def test_derivatives_of_both_modes_and_higher_orders():
    def members(loc, root, lower, upper):
        d = Cut(loc, scale_tril=root.tril(), lower=lower.where(keep, -INF), upper=upper)
        return torch.cat([d.mean, d.covariance_matrix.flatten(), d.entropy()[None]])

    keep, upper = torch.tensor([True, True, False]), tensor([1, INF, INF])
    inputs = leaves(randn(3), torch.linalg.cholesky(covariance(3)), -randn(3).abs(), upper)
    assert torch.autograd.gradcheck(members, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(members, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_a_row_has_the_same_bits_in_any_batch():
    loc, sigma, (lower, upper) = 3 * randn(40, 4), covariance(4, 40), mixed_box(40, 4)
    lower[::2, 1], upper[::2, 1] = -INF, INF
    whole = Cut(loc, sigma, lower, upper)
    mean, spread = whole.mean, whole.covariance_matrix
    for row in (0, 39):
        alone = Cut(loc[row], sigma[row], lower[row], upper[row])
        assert torch.equal(alone.mean, mean[row])
        assert torch.equal(alone.covariance_matrix, spread[row])


def test_values_do_not_warn_of_gradients():
    assert Cut(0, equicorrelated(21, 0.9995), 0).mean.min() > 0.8
