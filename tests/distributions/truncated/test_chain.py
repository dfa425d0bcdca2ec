"""Markov chains, and exact draws under kernel matrices."""

import pytest
import torch

import torchmnorm as tm
from oracles import families
from tests.helpers import INF, NAN, close, covariance, equicorrelated, mixed_box, randn, tensor

pytestmark = pytest.mark.filterwarnings("error::torchmnorm.AccuracyWarning")
Truncated = tm.TruncatedMultivariateNormal


def misses(draws, mean):
    return (draws.mean(0) - mean) / draws.std(0)


@pytest.mark.parametrize(("rho", "noise"), [(0.95, 0.5), (0.98, 0.1)])
def test_the_posterior_of_a_large_classifier(rho, noise):
    case = families.process(0, 600, rho, noise)
    sigma, lower, upper = (tensor(case[name]) for name in ("sigma", "lower", "upper"))
    draws = Truncated(0, sigma, lower, upper).sample_chain([1000])
    assert ((draws >= lower) & (draws <= upper)).all()
    exact = -sigma @ tensor(case["d_lower"] + case["d_upper"])
    assert misses(draws, exact).square().mean().sqrt() < 0.05


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("lower", "upper", "rho"),
    [
        ([-1, 0, -INF, -INF], [0.5, INF, 0, INF], 0.6),
        ([0.5, 0, -1, -INF], [0.5 + 1e-9, INF, -0.999, INF], 0.6),
        ([1000, 1000, 0, -INF], [INF] * 4, 0.3),
        ([0, -INF, -INF, -INF], [INF, 0, INF, INF], 1 - 1e-11),
        ([-INF] * 4, [INF] * 4, 0.5),
    ],
)
def test_chains_have_the_moments_of_quadrature(lower, upper, rho):
    d = Truncated(0, equicorrelated(4, rho), lower, upper)
    draws = d.sample_chain([8000])
    assert misses(draws, d.mean).abs().max() < 0.06
    assert (draws.std(0) / d.stddev - 1).abs().max() < 0.07


def test_shapes_seeds_and_bad_rows():
    lower, upper = (limit.float() for limit in mixed_box(3, 1, 5))
    d = Truncated(randn(5).float().requires_grad_(), covariance(5, 2).float(), lower, upper)
    torch.manual_seed(1)
    draws = d.sample_chain([7, 2], warmup=20, thin=2)
    assert (draws.shape, draws.dtype, draws.requires_grad) == (
        (7, 2, 3, 2, 5),
        torch.float32,
        False,
    )
    assert d.support.check(draws).all()
    torch.manual_seed(1)
    assert torch.equal(draws, d.sample_chain([7, 2], warmup=20, thin=2))
    assert d.sample_chain().shape == (3, 2, 5)
    assert d.sample_chain([0]).shape == (0, 3, 2, 5)
    spoilt = Truncated([[0, 0], [0, NAN]], torch.eye(2), 0, validate_args=False)
    assert spoilt.sample_chain().isnan().tolist() == [[False] * 2, [True] * 2]
    for options in ({"thin": 0}, {"warmup": -1}):
        with pytest.raises(ValueError, match="must be from"):
            d.sample_chain(**options)


def test_a_slow_chain_warns():
    # So small a polytope leaves only Gibbs steps, which its many faces cut short.
    slow = Truncated(0, torch.eye(80).double(), None, 1e-4, linear=randn(400, 80))
    with pytest.warns(tm.AccuracyWarning, match="mixes slowly"):
        slow.sample_chain([100])


@pytest.mark.parametrize(
    ("seed", "axes", "length", "signal"), [(4, 1, 0.3, 400), (0, 2, 0.3, 1e6), (0, 1, 0.05, 1e6)]
)
def test_exact_draws_under_a_strong_signal(seed, axes, length, signal):
    torch.manual_seed(seed)
    points = torch.rand(100, axes, dtype=torch.float64)
    sigma = signal * (-0.5 * (torch.cdist(points, points) / length) ** 2).exp() + torch.eye(100)
    labels = torch.linalg.cholesky(sigma) @ randn(100) > 0
    d = Truncated(0, sigma, torch.where(labels, 0, -INF), torch.where(labels, INF, 0))
    exact, chained = d.sample([1000]), d.sample_chain([1000])
    assert misses(exact, chained.mean(0)).abs().max() < 0.2
    close(exact.std(0) / chained.std(0), 1, 0.15)
