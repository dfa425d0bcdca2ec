"""Distributions that come from another, and the forms of the matrix."""

import pickle

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence

import torchmnorm as tm
from tests.helpers import INF, close, covariance, leaves, randn, some_marginals, tensor

Box = tm.MultivariateNormalBox
STEPS = {
    "leading": lambda d, given: d.marginalize([0, 1]),
    "scattered": lambda d, given: d.marginalize([3, 0]),
    "conditioned": lambda d, given: d.condition([2], given).marginalize([2, 1]),
    "expanded": lambda d, given: d.expand((2,)).marginalize([3, 1, 0]).condition([1], given),
    "truncated": lambda d, given: d.condition([2], given).marginalize([0, 2]).truncate(-3, None),
}
FORMS = ["covariance_matrix", "precision_matrix", "scale_tril"]


def members(d):
    x = tensor([0.3, -0.2])
    return [d.log_prob(x), d.cdf(x), d.mean, d.covariance_matrix, d.variance]


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("form", FORMS)
def test_it_follows_its_parents_arguments(step, form):
    def matrix():
        return covariance(4).tril() if form == "scale_tril" else covariance(4)

    def derive(loc, matrix, given):
        return STEPS[step](Box(loc, **{form: matrix}), given)

    arguments = leaves(randn(4), matrix(), randn(1))
    d = derive(*arguments)
    for _ in range(2):
        with torch.no_grad():
            for argument, value in zip(arguments, (randn(4), matrix(), randn(1)), strict=True):
                argument.copy_(value)
        found, expected = members(d), members(derive(*arguments))
        assert all(map(torch.equal, found, expected))
        close(*(torch.autograd.grad(v[0].sum(), arguments[1])[0] for v in (found, expected)))
    assert all(map(torch.equal, members(pickle.loads(pickle.dumps(d))), found))


def test_a_derived_copula_follows_its_marginals():
    df, sigma = tensor(5), covariance(3)
    marginal = [tm.marginals.StudentT(df), *some_marginals(3)[1:]]
    d = Box(0, sigma, marginal=marginal).condition([1], [0.5])
    df += 3
    options = {"given_ind": [1], "given_x": [0.5], "marginal": marginal}
    close(d.cdf([1, 0]), tm.pmnorm(None, [1, 0], None, sigma, **options))


def test_steps_in_any_order_match_the_formulas():
    loc, sigma, x = randn(7), covariance(7), randn(3, 7)
    d = Box(loc, sigma).marginalize([6, 1, 4, 0, 5, 2]).condition([4, 0], x[:, [5, 6]])
    d = d.marginalize([3, 0, 2]).condition([1], x[0, [1]])
    x[:, 1], keep, given = x[0, 1].item(), [2, 0], [5, 6, 1]
    slopes = sigma[keep][:, given] @ sigma[given][:, given].inverse()
    close(d.mean, loc[keep] + (x - loc)[:, given] @ slopes.T)
    close(d.covariance_matrix[0], sigma[keep][:, keep] - slopes @ sigma[given][:, keep])


def test_a_long_chain_of_steps():
    d = Box(torch.arange(3.0), torch.eye(3))
    for _ in range(1201):  # deeper than Python's stack
        d = d.marginalize([1, 2, 0])
    close(d.mean, [1, 2, 0])


def test_it_can_be_trained():
    (loc,) = leaves(torch.zeros(3))
    d, optimiser = Box(loc, torch.eye(3) + 0.3).marginalize([0, 2]), torch.optim.SGD([loc], 0.9)
    for _ in range(20):
        optimiser.zero_grad()
        (-d.log_prob([2, 2])).backward()
        optimiser.step()
    close(loc, [2, 0, 2], 1e-5)


def test_given_values_in_an_array_or_a_list_are_copied():
    for given in (np.ones(1), [1.0]):
        d = Box(0, tensor([[1, 0.5], [0.5, 1]])).condition([0], given)
        given[0] = 7
        close(d.mean, [0.5])


def test_nothing_between_the_steps_is_rounded():
    """In float32, the covariance of this root is singular."""
    root, x = torch.tensor([[1, 0, 0], [1, 2e-4, 0], [0, 0, 1]]), torch.tensor([0, 4e-4, 0])
    d, exact = Box(0, scale_tril=root), MultivariateNormal(0 * x[:2], scale_tril=root[:2, :2])
    for pair in (d.marginalize([0, 1]), d.condition([2], [1])):
        close(pair.log_prob(x[:2]), exact.log_prob(x[:2]), 1e-6)
        close(pair.truncate(None, None).log_prob(x[:2]), exact.log_prob(x[:2]), 1e-6)
        close(pair.entropy(), exact.entropy(), 1e-6)


ROOT_MEMBERS = {
    "log_prob": lambda d: d.log_prob([0, 0]),
    "cdf": lambda d: d.cdf([0, 0]),
    "censored_log_prob": lambda d: d.censored_log_prob([0, 0], [0, INF]),
    "entropy": lambda d: d.entropy(),
    "rsample": lambda d: d.rsample(),
    "variance": lambda d: d.variance,
    "precision_matrix": lambda d: d.precision_matrix,
    "scale_tril": lambda d: d.scale_tril,
    "kl_divergence": lambda d: kl_divergence(d, Box([0, 0], covariance(2))),
    "condition": lambda d: d.condition([0], [1]).mean,
    "truncate": lambda d: d.truncate(-1, None).log_prob([0, 0]),
}


@pytest.mark.parametrize("member", ROOT_MEMBERS)
def test_a_root_with_a_negative_diagonal_is_a_bad_row(member):
    root = covariance(2, 2).tril()
    checked, unchecked = (Box(0, scale_tril=root, validate_args=v) for v in (True, False))
    root[1, 1, 1] *= -1
    with pytest.raises(ValueError, match="positive diagonal, and row 1"):
        ROOT_MEMBERS[member](checked)
    found = ROOT_MEMBERS[member](unchecked)
    assert found[0].isfinite().all() and found[1].isnan().all()


@pytest.mark.parametrize("member", ROOT_MEMBERS)
def test_a_root_has_no_gradient_above_its_diagonal(member):
    (root,) = leaves(covariance(2).tril())
    ROOT_MEMBERS[member](Box(0, scale_tril=root)).sum().backward()
    assert root.grad.any() and not root.grad.triu(1).any()


def test_each_row_of_an_expanded_result_is_its_own():
    normal, x = tm.MultivariateNormalBox(0, torch.eye(2)), torch.ones(2)
    copula = tm.GaussianCopula(torch.eye(2), torch.distributions.Normal(0, 1))
    for result in (
        normal.expand([3]).sequential_log_prob(x, x),
        torch.distributions.kl_divergence(normal.truncate(0, None).expand([3]), normal),
        copula.expand([3]).impute(x),
    ):
        result[0] += 1
        close(result[0] - result[1], 1, 1e-6)
