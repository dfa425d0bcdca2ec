import pytest
import torch
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal, kl_divergence

import torchmnorm as tm
from tests.helpers import NAN, close, covariance, leaves, mixed_box, randn, some_marginals, tensor

FORMS = {
    "covariance_matrix": lambda s: s,
    "precision_matrix": torch.linalg.inv,
    "scale_tril": torch.linalg.cholesky,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("m", "batches"), [(3, ((), ())), (3, ((4, 1), (2,))), (14, ((2,), ()))])
def test_it_does_what_torchs_does(form, m, batches):
    loc, sigma = inputs = leaves(randn(*batches[0], m), covariance(m, *batches[1]))
    ours, theirs = (
        kind(loc, **{form: FORMS[form](sigma)})
        for kind in (tm.MultivariateNormalBox, MultivariateNormal)
    )
    x, other = randn(5, 1, 1, m), MultivariateNormal(randn(m), covariance(m))

    def members(d):
        torch.manual_seed(1)
        wide = d.expand((3, *d.batch_shape))
        names = ("loc", "mean", "mode", "variance", "stddev", *FORMS)
        found = [
            d.log_prob(x),
            d.entropy(),
            d.rsample((2,)),
            wide.rsample(),
            wide.log_prob(x[0, 0, 0]),
        ]
        return [
            *found,
            kl_divergence(d, other),
            kl_divergence(other, d),
            *(getattr(wide, n) for n in names),
        ]

    assert (ours.batch_shape, ours.event_shape) == (theirs.batch_shape, theirs.event_shape)
    for a, b in zip(members(ours), members(theirs), strict=True):
        close(a, b, 1e-10)
        for g, h in zip(
            *(
                torch.autograd.grad(
                    v.square().sum(), inputs, retain_graph=True, materialize_grads=True
                )
                for v in (a, b)
            ),
            strict=True,
        ):
            close(g, h, 1e-8)
    assert not ours.sample().requires_grad


def test_kl_divergence_pairs():
    a, b = (tm.MultivariateNormalBox(randn(3), covariance(3)) for _ in range(2))
    plain = [MultivariateNormal(d.loc, d.covariance_matrix) for d in (a, b)]
    low_rank = LowRankMultivariateNormal(randn(3), randn(3, 1), torch.ones(3).double())
    close(kl_divergence(a, b), kl_divergence(*plain))
    close(kl_divergence(a, low_rank), kl_divergence(plain[0], low_rank))
    with pytest.raises(NotImplementedError, match="normal marginals"):
        kl_divergence(
            a, tm.MultivariateNormalBox(randn(3), covariance(3), marginal=some_marginals(3))
        )


def test_a_badly_conditioned_factor_keeps_its_density():
    factor, x = tensor([[1, 0], [1, 1e-10]]), tensor([1, 1])
    close(
        tm.MultivariateNormalBox([0, 0], scale_tril=factor).log_prob(x),
        MultivariateNormal(0 * x, scale_tril=factor).log_prob(x),
    )
    inputs = leaves(randn(2, 3), torch.linalg.cholesky(covariance(3)))
    assert torch.autograd.gradgradcheck(
        lambda x, f: tm.MultivariateNormalBox(0, scale_tril=f.tril()).log_prob(x), inputs
    )


@pytest.mark.parametrize("marginal", [None, some_marginals(4)])
def test_members_match_the_functions(marginal):
    loc, sigma, (lower, upper), x = randn(4), covariance(4), mixed_box(5, 4), randn(5, 4)
    d, options = tm.MultivariateNormalBox(loc, sigma, marginal=marginal), {"marginal": marginal}
    close(d.box_prob(lower, upper), tm.pmnorm(lower, upper, loc, sigma, **options))
    close(d.log_box_prob(lower, None), tm.pmnorm(lower, None, loc, sigma, log=True, **options))
    close(d.cdf(x).log(), d.log_cdf(x))
    close(d.mean, loc)

    twice = d.condition([3], x[:, 3:]).condition([0], x[:, :1])
    assert twice.batch_shape == (5,) and twice.sample((2,)).shape == (2, 5, 2)
    close(
        twice.log_prob(x[:, 1:3]), tm.dmnorm(x, loc, sigma, given_ind=[0, 3], log=True, **options)
    )
    given = {"given_ind": [0, 3], "given_x": x[:, [0, 3]]}
    close(twice.cdf(x[:, 1:3]), tm.pmnorm(None, x[:, 1:3], loc, sigma, **given, **options))

    part, wide = d.marginalize([2, 0]), x.index_fill(1, torch.tensor([1, 3]), torch.inf)
    close(part.cdf(x[:, [2, 0]]), d.cdf(wide))
    close(part.variance, sigma.diagonal()[[2, 0]])
    close(
        part.log_prob(x[:, [2, 0]]) + d.condition([2, 0], x[:, [2, 0]]).log_prob(x[:, [1, 3]]),
        d.log_prob(x),
    )


def test_what_a_copula_lacks_says_so():
    d = tm.MultivariateNormalBox(randn(3), covariance(3), marginal=some_marginals(3))
    for member in (
        d.entropy,
        lambda: d.mode,
        lambda: d.truncate(0, 1),
        lambda: d.condition([0], [1]).mean,
    ):
        with pytest.raises(NotImplementedError):
            member()


def test_it_follows_an_optimiser():
    loc, sigma = leaves(randn(2), covariance(2))
    d = tm.MultivariateNormalBox(loc, precision_matrix=sigma)
    optimiser, losses = torch.optim.SGD([loc, sigma], 0.01), []
    for _ in range(3):
        optimiser.zero_grad()
        losses.append(-d.log_cdf([0, 0]))
        losses[-1].backward()
        optimiser.step()
    assert losses[0] > losses[1] > losses[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"covariance_matrix": torch.eye(2), "scale_tril": torch.eye(2)}, "exactly one"),
        ({"covariance_matrix": [[1, 2], [2, 1]]}, "covariance_matrix is not positive semidefinite"),
        ({"precision_matrix": torch.ones(2, 2)}, "precision_matrix is singular"),
        ({"scale_tril": torch.ones(2, 2)}, "scale_tril must be lower triangular"),
        ({"covariance_matrix": torch.eye(3)}, "loc must have shape"),
        ({"covariance_matrix": torch.eye(2), "loc": [0, NAN]}, "loc is NaN"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tm.MultivariateNormalBox(**{"loc": [0, 0], **arguments})


def test_validation_can_be_turned_off():
    d = tm.MultivariateNormalBox([[0, 0], [0, NAN]], torch.eye(2), validate_args=False)
    for found in (d.cdf([0, 0]), d.log_prob([0, 0]), d.censored_log_prob([0, 0], [0, 1])):
        assert found.isnan().tolist() == [False, True]
    with pytest.raises(ValueError, match="value is NaN"):
        tm.MultivariateNormalBox([0, 0], torch.eye(2)).cdf([0, NAN])
