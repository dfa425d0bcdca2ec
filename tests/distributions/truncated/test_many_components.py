import math

import pytest
import torch

import torchmnorm as tm
from oracles import large_truncated as large

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def distribution(case):
    return tm.TruncatedMultivariateNormal(case.loc, case.sigma, case.lower, case.upper)


FAMILIES = {
    "equicorrelated": lambda: large.clusters(1, 80, 0.4),
    "joint tail": lambda: large.clusters(1, 100, 0.9, lower=2.0),
    "two factors": lambda: large.factors(150),
    "strong chain": lambda: large.chain(120, 0.97, 0.2),
    "many clusters": lambda: large.clusters(30, 4, 0.9),
    "narrow": lambda: large.clusters(3, 20, 0.8, width=1e-3),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_no_single_moment_is_far_off(family):
    case = FAMILIES[family]()
    d = distribution(case)
    mean, covariance = case.errors(d.mean, d.covariance_matrix)
    assert mean < 0.04 and covariance < 0.03


@pytest.mark.parametrize(
    ("count", "size", "rho", "width"),
    [(1, 60, 0.4, math.inf), (40, 3, 0.99, 1.0), (33, 4, 0.9, math.inf)],
    ids=["tilted", "guided", "chained"],
)
def test_the_gradient_of_the_mean(count, size, rho, width):
    loc = torch.linspace(-0.05, 0.05, size, dtype=torch.float64, requires_grad=True)
    case = large.clusters(count, size, rho, width=width, loc=loc)
    found, wanted = (
        torch.autograd.grad(mean.square().sum(), loc, retain_graph=True)[0]
        for mean in (distribution(case).mean, case.mean)
    )
    assert (found - wanted).abs().max() < 0.02 * wanted.abs().max()


@pytest.mark.kernels
def test_the_entropy_of_independent_clusters_is_their_sum():
    one, many = (distribution(large.clusters(count, 4, 0.9)) for count in (1, 30))
    assert math.isclose(many.entropy(), 30 * one.entropy(), abs_tol=0.15)
