"""Losses of simulated moments have the right derivatives, and an entropy meets its tolerance."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch.distributions import kl_divergence

import torchmnorm as tm
from oracles import moment_losses as losses
from oracles import truncated as one_factor
from tests.helpers import close, randn

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
Cut = tm.TruncatedMultivariateNormal

FAMILIES = {
    "factors by EP": lambda: losses.factors(100, 2, 0.1),
    "a chain by EP": lambda: losses.chain(60, -0.8, 0.1, 0.0),
    "weighted draws": lambda: losses.clusters(20, 20, 0.5, 0.0),
    "EP's values alone": lambda: losses.clusters(40, 10, 0.7, 1.5),
    "narrow": lambda: losses.narrow(8),
}


@pytest.mark.parametrize(
    "family",
    [pytest.param(name, marks=[pytest.mark.kernels] * (name == "narrow")) for name in FAMILIES],
)
def test_gradients_of_losses(family):
    mean, variance, slopes = losses.errors(Cut, FAMILIES[family]())
    assert mean < 0.04 and variance < 0.03
    assert max(slopes.values()) < 0.02, slopes


@pytest.mark.parametrize(("m", "kind"), [(12, 1e4), (24, "mixed")])
def test_far_tails(m, kind):
    """The far end of an interval moves nothing, and a free component has no gradient."""
    assert one_factor.errors(Cut, one_factor.problem(m, kind, 1), panels=4)[2] < 0.02


def test_forward_mode():
    model, direction = losses.clusters(20, 5, 0.9), randn(20)
    loc, *limits = (model.parameters[name] for name in ("loc", "lower", "upper"))
    exact = torch.stack(model.exact(direction)[1:3])
    weights = torch.zeros_like(exact, requires_grad=True)
    (pulled,) = torch.autograd.grad(exact, loc, weights, create_graph=True)
    (wanted,) = torch.autograd.grad(pulled, weights, direction)

    def moments(loc):
        d = Cut(loc, model.sigma.detach(), *(limit.detach() for limit in limits))
        return torch.stack([d.mean, d.variance])

    found = torch.func.jvp(moments, (loc.detach(),), (direction,))[1]
    assert ((found - wanted).abs().amax(1) < 0.02 * wanted.abs().amax(1)).all()


@pytest.mark.kernels
@pytest.mark.parametrize("model", [losses.clusters(30, 30, 0.9, 2.0), losses.chain(30, 0.95, 0.05)])
def test_an_entropy_meets_its_tolerance(model):
    with torch.no_grad():
        found = model.truncated(partial(Cut, method=tm.Auto(0.02))).entropy()
    close(found, losses.entropy(model), 0.02)


def test_an_entropy_warns_of_a_tolerance_that_only_the_moments_meet():
    d = losses.clusters(26, 26, 0.9, 2.0).truncated(partial(Cut, method=tm.Auto(1e-3)))
    assert d.mean.isfinite().all()
    with pytest.warns(tm.AccuracyWarning, match="entropy"):
        d.entropy()


def test_a_divergence_meets_its_tolerance():
    """Between two means, it is a linear function of the first one's truncated mean."""
    model, shift = losses.clusters(30, 5, 0.9), 0.1 * randn(2, 30)
    p, values = model.parameters, []
    with torch.no_grad():
        first = model.truncated(partial(Cut, method=tm.Auto(0.02)))
        log_p, mean = model.exact(shift[0])[:2]
        loc = p["loc"].clone()
        for other in loc + shift:
            p["loc"] = other
            slope = torch.linalg.solve(model.sigma, loc - other)
            values.append(model.exact(other)[0] - log_p + slope @ (mean - (loc + other) / 2))
        second = Cut(loc + shift, model.sigma, p["lower"], p["upper"], method=tm.Auto(0.02))
        close(kl_divergence(first, second), torch.stack(values), 0.02)


def posterior_of(matrix):
    def make(loc, sigma, lower, upper):
        found = tm.MultivariateNormalBox(loc, matrix or sigma).posterior(lower, upper)
        return SimpleNamespace(mean=found.mean, covariance_matrix=found.variance.diag())

    return make


def test_the_gradient_of_a_posterior_variance_from_ep():
    model = losses.clusters(30, 10, 0.7, 1.5)
    assert max(losses.errors(posterior_of(None), model, ["variance"])[2].values()) < 0.02


@pytest.mark.parametrize("width", [0.002, 0.1])
@pytest.mark.parametrize(("rank", "is_dense"), [(1, True), (3, False)])
def test_a_posterior_in_narrow_intervals(rank, is_dense, width):
    model = losses.factors(8, rank, 0.3, "mixed")
    p = model.parameters
    matrix = model.sigma if is_dense else tm.LowRank(p["loadings"], p["noise"].expand(8))
    with torch.no_grad():
        p["upper"][2::3] = p["lower"][2::3] + width
        _, mean, variance, _ = model.exact(p["loc"])
        found = tm.MultivariateNormalBox(p["loc"], matrix).posterior(p["lower"], p["upper"])
        close((found.mean - mean) / variance.sqrt(), 0, 0.01)
        close(found.variance / variance, 1, 0.01)


def test_the_gradients_of_a_posterior_in_narrow_intervals():
    model = losses.narrow(8)
    matrix = tm.LowRank(model.parameters["loadings"][:, None], model.parameters["noise"])
    assert max(losses.errors(posterior_of(matrix), model, losses.LOSSES[:2])[2].values()) < 0.01


def test_a_noisy_gradient_in_a_polytope_warns():
    loc, linear = torch.zeros(11, requires_grad=True), torch.eye(11)[[0, *range(11)]]
    variance = Cut(loc, torch.eye(11), -1, None, linear=linear).variance
    with pytest.warns(tm.AccuracyWarning, match="dependent rows"):
        variance.sum().backward()
