import pytest
import torch

import torchmnorm as tm
from tests.helpers import (
    INF,
    NAN,
    close,
    covariance,
    leaves,
    mixed_box,
    randn,
    some_marginals,
    tensor,
)


def partly_observed(n, m):
    (lower, upper), kind, x = mixed_box(n, m), torch.randint(3, (n, m)), randn(n, m)
    kind[0], kind[1], kind[2] = 0, 1, 2

    def choose(limit, missing):
        return torch.where(kind == 0, x, torch.where(kind == 1, missing, limit))

    return choose(lower, -INF), choose(upper, INF)


def row_by_row(lower, upper, mean, sigma, marginal):
    seen = (lower == upper).nonzero()[:, 0].tolist()
    rest, total = [i for i in range(len(lower)) if i not in seen], 0
    x = (lower[seen] + upper[seen]) / 2
    if seen:
        part = marginal and [marginal[i] for i in seen]
        total = tm.dmnorm(x, mean[seen], sigma[seen][:, seen], marginal=part, log=True)
    if rest:
        options = {"given_ind": seen, "given_x": x, "marginal": marginal, "log": True}
        total = total + tm.pmnorm(lower[rest], upper[rest], mean, sigma, **options)
    return total


@pytest.mark.parametrize(("m", "copula"), [(1, False), (4, False), (4, True), (30, False)])
@pytest.mark.parametrize("batch", [(), (2,), (12, 2)])
def test_each_row_has_its_own_pattern(m, copula, batch):
    limits = (t.view(12, 2, m) for t in partly_observed(24, m))
    lower, upper, mean, sigma = inputs = leaves(*limits, randn(m), covariance(m, *batch))
    marginal = some_marginals(m) if copula else None
    found = tm.MultivariateNormalBox(mean, sigma, marginal=marginal).censored_log_prob(lower, upper)
    rows = zip(
        lower.flatten(0, 1),
        upper.flatten(0, 1),
        sigma.expand(12, 2, m, m).flatten(0, 1),
        strict=True,
    )
    expected = torch.stack([row_by_row(a, b, mean, s, marginal) for a, b, s in rows]).view(12, 2)
    close(found, expected, 1e-9)
    assert found[0, 1] == 0
    for a, b in zip(
        *(torch.autograd.grad(v.sum(), inputs) for v in (found, expected)), strict=True
    ):
        close(a, b, 1e-7)


def test_tobit():
    normal, y = torch.distributions.Normal(tensor(0.3), tensor(2.0)), tensor([[0.0], [1.7]])
    found = tm.MultivariateNormalBox([0.3], [[4.0]]).censored_log_prob(
        torch.where(y > 0, y, -INF), y
    )
    close(found, [normal.cdf(y[0, 0]).log(), normal.log_prob(y[1, 0])])


def test_second_derivatives_and_vmap():
    lower, upper = partly_observed(6, 3)

    def f(mean, sigma, df, lower=lower, upper=upper):
        marginal = [tm.marginals.StudentT(df), None, None]
        return tm.MultivariateNormalBox(
            mean, (sigma + sigma.T) / 2, marginal=marginal
        ).censored_log_prob(lower, upper)

    inputs = leaves(randn(3), covariance(3), tensor(5.0))
    assert torch.autograd.gradgradcheck(f, inputs, fast_mode=True)
    assert torch.equal(torch.func.vmap(lambda a, b: f(*inputs, a, b))(lower, upper), f(*inputs))


def test_odd_rows():
    d = tm.MultivariateNormalBox([0, 0], torch.ones(2, 2).double())
    assert d.censored_log_prob(torch.zeros(0, 2), torch.zeros(0, 2)).shape == (0,)
    close(d.censored_log_prob([1, 0], [1, INF]), tm.dmnorm([1], None, [[1]], log=True))
    with pytest.raises(ValueError, match="row 1 have a singular covariance"):
        d.censored_log_prob([[0, 0], [1, 1]], [[0, 1], [1, 1]])
    with pytest.raises(ValueError, match="lower is NaN in row 0"):
        d.censored_log_prob([0, NAN], [0, 1])
