"""Without validation, a bad row that is left out of the loss spoils no shared gradient."""

import pytest
import torch

import torchmnorm as tm
from tests.helpers import INF, NAN, close, covariance, leaves, randn, tensor

MEMBERS = {
    "log_prob": lambda d, x: d.log_prob(x),
    "cdf": lambda d, x: d.cdf(x),
    "log_box_prob": lambda d, x: d.log_box_prob(x - 1, x),
    "censored_log_prob": lambda d, x: d.censored_log_prob(x, x.nan_to_num(0) + tensor([0, 1, INF])),
    "condition": lambda d, x: d.condition([0], x[:, :1]).log_cdf(x[:, 1:]),
    "rsample": lambda d, x: d.rsample(),
    "conditional rsample": lambda d, x: d.condition([0], x[:, :1]).rsample(),
}
# What is added to the last row of an argument.
FAULTS = {
    "x": ("x", tensor([NAN, NAN, 0])),
    "mean": ("loc", tensor([NAN, 0, 0])),
    "infinite mean": ("loc", tensor([INF, 0, 0])),
    "matrix": ("matrix", tensor([[NAN, 0, 0], [0, 0, 0], [0, 0, 0]])),
    "negative": ("matrix", tensor([[-99, 0, 0], [0, 0, 0], [0, 0, 0]])),
    "df": ("df", tensor(-9)),
}
CASES = [
    (member, fault, form)
    for member in MEMBERS
    for fault in FAULTS
    for form in ("covariance_matrix", "precision_matrix", "scale_tril", "copula", "low rank")
    if (fault != "df" or form == "copula") and (fault, member) != ("x", "rsample")
    if FAULTS[fault][0] == "matrix" or form in ("covariance_matrix", "copula", "low rank")
]


@pytest.mark.parametrize(("member", "fault", "form"), CASES)
def test_shared_gradients(member, fault, form):
    matrix = covariance(3).tril() if form == "scale_tril" else covariance(3)
    shared = leaves(randn(1, 3), randn(3), matrix, tensor(5))
    name, harm = FAULTS[fault]

    def evaluate(last_row):
        torch.manual_seed(1)
        a = dict(zip(("x", "loc", "matrix", "df"), shared, strict=True))
        a[name] = a[name] + torch.stack([torch.zeros_like(harm), last_row])
        options = {form: a["matrix"]}
        if form == "low rank":
            factor, diag = a["matrix"][..., 1:], a["matrix"].diagonal(0, -2, -1)
            options = {"covariance_matrix": tm.LowRank(factor, diag)}
        if form == "copula":
            marginal = [tm.marginals.StudentT(a["df"]), tm.marginals.Logistic(), None]
            options = {"covariance_matrix": a["matrix"], "marginal": marginal}
        d = tm.MultivariateNormalBox(a["loc"], validate_args=False, **options)
        x = a["x"]
        value = MEMBERS[member](d, x)
        return value, torch.autograd.grad(value[0].sum(), shared, materialize_grads=True)

    (value, found), (_, expected) = evaluate(harm), evaluate(torch.zeros_like(harm))
    assert not value[1].isfinite().all()
    for a, b in zip(found, expected, strict=True):
        close(a, b, 1e-9)


@pytest.mark.parametrize("given_ind", [None, [0], [1]])
@pytest.mark.parametrize("marginal", [None, [tm.marginals.Logistic()] * 3])
def test_a_density_that_is_not_a_logarithm(given_ind, marginal):
    x, shared = tensor([[0.1, 0.2, 0.3], [NAN, 0, 0]]), leaves(randn(3), covariance(3))
    options = {"given_ind": given_ind, "marginal": marginal, "validate": False}
    values = tm.dmnorm(x, *shared, **options)[0], tm.dmnorm(x[0], *shared, **options)
    for a, b in zip(*(torch.autograd.grad(v, shared) for v in values), strict=True):
        close(a, b)


def test_a_singular_row_has_no_gradient_of_its_draws_unless_it_is_left_out():
    (sigma,) = leaves(torch.stack([covariance(2), torch.ones(2, 2).double()]))
    draws = tm.MultivariateNormalBox(0, sigma, validate_args=False).rsample()
    assert torch.autograd.grad(draws[0].sum(), sigma, retain_graph=True)[0].isfinite().all()
    assert torch.autograd.grad(draws.sum(), sigma)[0][1].isnan().all()
